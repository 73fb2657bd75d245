"""Finds the held-out images among the training data."""

from __future__ import annotations

from collections.abc import Sequence

from lic_jax import files
from lic_jax.data import sources
from lic_jax.data.sources import Folder, Prepared, Source
from lic_jax.errors import LicError, log


def _shared(source: Source, other: Source) -> set[int]:
    """The indices of the images of `source` that `other` has too."""
    if isinstance(source, Folder) and isinstance(other, Folder):
        file_ids = set(other.file_ids)
        return {index for index, file_id in enumerate(source.file_ids) if file_id in file_ids}
    places = {other.place(index) for index in range(len(other))}
    return {index for index in range(len(source)) if source.place(index) in places}


def _was_cut_from(patches: Prepared, held_out: Source) -> bool:
    """For a set that names only its sources: whether one, as it was then, overlaps `held_out`."""
    for spec, digest in patches.data:
        try:
            source = sources.open_source(spec, training=True)
        except LicError:  # The set needs its sources no longer.
            continue
        if sources.describe(spec, source)["digest"] == digest and _shared(source, held_out):
            return True
    return False


def held_out_images(
    specs: Sequence[str], training: Sequence[Source], held_out: str | None
) -> list[set[int]]:
    """For each training source, the indices to leave out. Says so, and refuses to leave none."""
    try:
        other = sources.open_source(held_out, training=False) if held_out else None
    except files.Missing:  # Only the first host needs these images, and it reports their absence.
        other = None
    if other is None:
        return [set() for _ in training]
    left_out = [_shared(source, other) for source in training]
    if sum(map(len, left_out)) == sum(map(len, training)) > 0:
        raise LicError(
            f"nothing is left to train on: every image of {', '.join(specs)} "
            f"is also in the held-out {held_out}"
        )
    for spec, source, indices in zip(specs, training, left_out, strict=True):
        if isinstance(source, Prepared) and not source.origins and _was_cut_from(source, other):
            raise LicError(
                f"{spec} holds patches of the held-out {held_out}, and does not record which: "
                "prepare it again in a new folder"
            )
        if indices:
            kind = "patches" if isinstance(source, Prepared) else "images"
            log.info(
                f"leaving {len(indices)} of the {len(source)} {kind} of {spec} out of training: "
                f"they are held out in {held_out}"
            )
    return left_out
