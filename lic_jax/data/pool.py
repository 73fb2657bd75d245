"""The images of several sources as one set, which outlives bad files and short outages."""

from __future__ import annotations

import bisect
import itertools
import threading
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from lic_jax import files
from lic_jax.data import sources
from lic_jax.data.sources import Folder, ImageSource, Prepared, SourceSummary
from lic_jax.errors import LicError, log

RETRY_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0)
_SURVEY = 32  # The random images that are tried when one stays away.
_LARGE_SHARE = 0.25  # If more than this share of them is gone too, that is an outage.
_AWAITED = 4  # The lost images that are waited for in vain, and those between later surveys.
_SUBSTITUTES = 1000  # The images to try in place of an unusable one.
_NAMED = 50  # The unusable images to name.


class Outage(LicError):
    """The storage keeps failing, or too much of the data is gone to go on."""


def _shared(source: ImageSource, other: ImageSource) -> set[int]:
    """The indices of the images of `source` that `other` has too."""
    if isinstance(source, Folder) and isinstance(other, Folder):
        file_ids = set(other.file_ids)
        return {index for index, file_id in enumerate(source.file_ids) if file_id in file_ids}
    places = {other.place(index) for index in range(len(other))}
    return {index for index in range(len(source)) if source.place(index) in places}


def _was_cut_from(patches: Prepared, held_out: ImageSource) -> bool:
    """For a set that names only its sources: whether one, as it was then, overlaps `held_out`."""
    for recorded in patches.cut_from:
        try:
            source = sources.open_source(recorded.name, training=True)
        except LicError:  # The set needs its sources no longer.
            continue
        unchanged = sources.summarise(recorded.name, source).digest == recorded.digest
        if unchanged and _shared(source, held_out):
            return True
    return False


def _held_out_indices(
    specs: Sequence[str], training: Sequence[ImageSource], held_out: str | None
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


class Pool:
    """The images of several sources under one index, without those of the source `held_out`.

    It is safe across threads. Only a small image is passed over for good: others are tried again.
    """

    def __init__(
        self,
        specs: Sequence[str],
        cache_mb: int = 0,
        training: bool = True,
        max_images: int = 0,
        held_out: str | None = None,
    ):
        self.label, self._specs = ", ".join(specs), specs
        self._sources = [sources.open_source(spec, training=training) for spec in specs]
        self._starts = [0, *itertools.accumulate(map(len, self._sources))]
        self._left_out = _held_out_indices(specs, self._sources, held_out)
        self._kept = self._choose(max_images)  # Indices into all sources, end to end.
        self._cache: dict[int, np.ndarray] = {}
        self._cache_room = cache_mb << 20
        self._sides = np.zeros(len(self), np.int32)  # The shorter side of each image once read.
        self._gone: set[int] = set()  # Those that are no longer waited for.
        self._last_read = 0  # An image that shows whether the storage still answers.
        self._skipped: set[int] = set()
        self._notices: set[str] = set()
        self._outage, self._cause = threading.Event(), ""
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._kept)

    def _choose(self, most: int) -> Sequence[int]:
        """Thins the images evenly, so that each folder keeps its share. Patches are not thinned."""
        if not most and not any(self._left_out):
            return range(self._starts[-1])
        usable = np.ones(self._starts[-1], bool)
        for start, left_out in zip(self._starts, self._left_out, strict=False):
            usable[[start + index for index in left_out]] = False
        is_prepared = [isinstance(source, Prepared) for source in self._sources]
        is_patch = np.repeat(is_prepared, np.diff(self._starts))
        images = np.flatnonzero(usable & ~is_patch)
        if 0 < most < len(images):
            images = images[np.arange(most) * len(images) // most]
        return np.union1d(images, np.flatnonzero(usable & is_patch)).tolist()

    def summaries(self) -> list[SourceSummary]:
        """What a workdir records of each source."""
        return list(map(sources.summarise, self._specs, self._sources, self._left_out))

    def place(self, index: int) -> str:
        """Where the image is stored."""
        source, position = self._locate(index)
        return source.place(position)

    def _locate(self, index: int) -> tuple[ImageSource, int]:
        index = self._kept[index]
        which = bisect.bisect_right(self._starts, index) - 1
        return self._sources[which], index - self._starts[which]

    def is_patch(self, index: int) -> bool:
        """Whether it is from `lic-jax prepare`, and so no whole image."""
        return isinstance(self._locate(index)[0], Prepared)

    def is_scaled(self, index: int) -> bool:
        """Whether `lic-jax prepare` has already applied a recipe's random scaling."""
        source = self._locate(index)[0]
        return isinstance(source, Prepared) and source.scaled

    def check_side(self, side: int) -> None:
        """Refuses prepared patches that are smaller than a crop."""
        for spec, source in zip(self._specs, self._sources, strict=True):
            if isinstance(source, Prepared) and source.side < side:
                raise LicError(
                    f"{spec} holds patches of {source.side}, too small for crops of {side}: "
                    f"prepare it with --crop_size={side}"
                )

    def warn_of_unapplied(self, settings: dict[str, int]) -> None:
        """Warns of patches that were not made with these settings, which only images can take."""
        for spec, source in zip(self._specs, self._sources, strict=True):
            if not isinstance(source, Prepared):
                continue
            for name, value in settings.items():
                if value and source.preparation.get(name) != value:
                    log.warning(
                        f"{name}={value} does not apply to the patches of {spec}: "
                        f"prepare them with --set={name}={value}"
                    )

    def _decode(self, index: int) -> np.ndarray:
        source, position = self._locate(index)
        try:
            picture = source.read(position)
        except files.StorageError:
            raise
        except LicError as error:
            if self._sides[index]:  # It was read before, so it has changed, and may change back.
                raise files.Missing(str(error)) from None
            raise
        pixels = picture.rgb
        dropped = [] if picture.alpha is None else ["alpha is dropped"]
        with self._lock:
            self._sides[index] = min(pixels.shape[:2])
            self._gone.discard(index)
            self._last_read = index
            for notice in {*picture.notices, *dropped} - self._notices:
                self._notices.add(notice)
                log.warning(f"{source.name(position)}, and any image like it: {notice}")
        return pixels

    def _decode_patiently(self, index: int) -> np.ndarray:
        """Decodes, and waits out a short outage, so that the run stays what it would have been."""
        pauses = list(RETRY_SECONDS)
        while True:
            try:
                return self._decode(index)
            except files.Missing as error:
                if index in self._gone:
                    raise
                # Once some are lost for good, waiting for each further one would stall the run.
                hasty = len(self._gone) >= _AWAITED and not self._is_unreachable(self._last_read)
                if hasty and len(self._gone) % _AWAITED:
                    self._gone.add(index)
                    raise
                if hasty or not pauses:
                    self._give_up(index, error)
                    raise
            except files.StorageError as error:
                if not pauses:  # The image may well be there, so no other stands in for it.
                    self._stop(str(error))
            if self._outage.wait(pauses.pop(0)):
                raise Outage(self._cause)

    def _stop(self, cause: str) -> NoReturn:
        """Raises an `Outage`, here and in the threads that are waiting."""
        self._cause = cause
        self._outage.set()
        raise Outage(cause) from None

    def _give_up(self, index: int, cause: LicError) -> None:
        """Lets the run go on without one image, unless a large share of them is gone."""
        sample = np.random.default_rng(index).choice(len(self), min(len(self), _SURVEY), False)
        missing = sum(map(self._is_unreachable, sample.tolist()))
        if missing > _LARGE_SHARE * len(sample):
            self._stop(
                f"{missing} of {len(sample)} images tried in {self.label} stay unreadable ({cause})"
            )
        self._gone.add(index)

    def _is_unreachable(self, index: int) -> bool:
        try:
            self._decode(index)
        except LicError as error:
            return isinstance(error, files.StorageError)
        return False

    def _skip(self, index: int, why: object) -> None:
        with self._lock:
            if index in self._skipped or len(self._skipped) > _NAMED:
                return
            self._skipped.add(index)
            more = len(self._skipped) > _NAMED
            log.warning("skipping more images, unnamed" if more else f"skipping an image: {why}")

    def read(self, index: int, min_side: int) -> np.ndarray | None:
        """An image as uint8 [H, W, 3], or None if it is unreadable or too small."""
        if 0 < self._sides[index] < min_side:
            return None
        try:
            pixels = self._cache[index] if index in self._cache else self._decode_patiently(index)
        except Outage:
            raise
        except LicError as error:
            self._skip(index, error)
            return None
        if min(pixels.shape[:2]) < min_side:
            source, position = self._locate(index)
            size = f"{pixels.shape[1]}x{pixels.shape[0]}"
            self._skip(
                index, f"{source.name(position)} is too small ({size}) for crops of {min_side}"
            )
            return None
        with self._lock:
            if index not in self._cache and pixels.nbytes <= self._cache_room:
                self._cache[index] = pixels
                self._cache_room -= pixels.nbytes
        return pixels

    def read_any(self, index: int, min_side: int, seed: Sequence[int]) -> tuple[int, np.ndarray]:
        """The index and pixels of this image or, if it is unusable, of a random other one."""
        if (pixels := self.read(index, min_side)) is not None:
            return index, pixels
        tries = min(len(self), _SUBSTITUTES)
        for other in np.random.default_rng([*seed, index]).choice(len(self), tries, False).tolist():
            if (pixels := self.read(other, min_side)) is not None:
                return other, pixels
        raise LicError(
            f"{self.label} has no readable image of at least {min_side}x{min_side} pixels"
            + (f" among {tries} tried" if tries < len(self) else "")
        )
