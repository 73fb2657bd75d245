"""Which of a picture's metadata is kept: what `--metadata` chooses."""

from __future__ import annotations

import dataclasses

from lic_jax.errors import LicError, unknown
from lic_jax.pictures.picture import Metadata, Picture

CHOICES = ("colour", "all", "none")


def apply(picture: Picture, choice: str) -> Picture:
    """The picture with the chosen metadata, and notices of what that leaves out."""
    if choice not in CHOICES:
        raise unknown("choice of metadata", choice, CHOICES)
    metadata, notices = picture.metadata, list(picture.notices)
    if choice == "none":
        metadata = Metadata()
    elif choice == "colour":  # EXIF, XMP and text can hold a location.
        if private := [name for name in metadata.names if name in ("EXIF", "XMP")]:
            notices.append(f"its {' and '.join(private)} data is dropped: --metadata=all keeps it")
        if metadata.text:
            notices.append("its PNG text is dropped: --metadata=all keeps it")
        metadata = dataclasses.replace(metadata, exif=b"", xmp=b"", text=b"")
    if metadata.has_comments:
        notices.append("its comments, IPTC data or extended XMP data are dropped")
    return dataclasses.replace(picture, metadata=metadata, notices=tuple(notices))


def check_lossless(picture: Picture) -> None:
    """Refuses a picture whose file holds more than a lossless .lic file would."""
    if picture.lost:
        raise LicError(f"--lossless cannot keep all that it holds: {'; '.join(picture.lost)}")
