"""WebP and GIF, which need little more than their decoders."""

from __future__ import annotations

from lic_jax.pictures import exif, picture, vips
from lic_jax.pictures.picture import Metadata
from lic_jax.pictures.stored import Stored


def read_webp(data: bytes, max_pixels: int | None) -> Stored:
    names = "icc-profile-data", "exif-data", "xmp-data"
    samples, fields = vips.decode("webp", data, max_pixels, (*names, "n-pages"))
    icc, tags, xmp = (fields.get(name, b"") for name in names)
    metadata = Metadata(icc, exif=exif.bare(tags), xmp=xmp)
    return Stored(samples, metadata, frames=fields.get("n-pages", 1))


def read_gif(data: bytes, max_pixels: int | None) -> Stored:
    samples, fields = vips.decode("gif", data, max_pixels, ("n-pages",), fail_on="truncated")
    if samples.shape[2] == 4 and samples[..., 3].min() == 255:  # Only later frames have alpha.
        samples = samples[..., :3]
    # A pixel is (byte + 15) / 64 times as wide as it is high.
    aspect = picture.resolution(64, data[12] + 15, None) if data[12] else None
    metadata = Metadata(_gif_profile(data), resolution=aspect)
    return Stored(samples, metadata, frames=fields.get("n-pages", 1))


def _gif_profile(data: bytes) -> bytes:
    _, _, blocks = data.partition(b"!\xff\x0bICCRGBG1012")
    at, pieces = 0, []
    while at < len(blocks) and blocks[at]:
        pieces.append(blocks[at + 1 : at + 1 + blocks[at]])
        at += 1 + blocks[at]
    return b"".join(pieces)
