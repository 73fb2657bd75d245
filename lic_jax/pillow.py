"""Importing this teaches Pillow to open and save .lic files, with the shipped model.

`Image.save` takes the options of `Codec.compress`, and `icc_profile`, `dpi`, `exif` and `xmp`.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import IO, TYPE_CHECKING

from PIL import Image, ImageFile

import lic_jax
from lic_jax.bitstream import container, side_parts
from lic_jax.errors import log
from lic_jax.pictures import exif, images, pil
from lic_jax.pictures.picture import Metadata, Picture

if TYPE_CHECKING:
    from lic_jax.codec.codec import Codec

__all__: list[str] = []

_OPTIONS = (
    "quality",
    "target_bpp",
    "target_bytes",
    "target_psnr",
    "effort",
    "tune",
    "lossless",
    "metadata",
)
# The options of `save` that replace a field of Metadata.
_FIELDS = {"icc_profile": "icc", "dpi": "resolution", "exif": "exif", "xmp": "xmp"}


class _PillowError(lic_jax.LicError, OSError):
    """Programs that use Pillow expect an OSError from a bad file."""


@functools.cache
def _codec() -> Codec:
    return lic_jax.load(range_coder="builtin")


class _File(ImageFile.ImageFile):
    """Reads the header only, so that `Image.open` loads no model."""

    format, format_description = "LIC", "Learned image compression"

    def _open(self) -> None:
        assert self.fp
        try:
            file = container.unpack(self.fp.read())
            self.info.update(pil.info(side_parts.unpack_metadata(file)))
        except lic_jax.LicError as error:
            raise _PillowError(str(error)) from None
        self._size = file.width, file.height
        self._mode = ("L", "LA", "RGB", "RGBA")[file.channels - 1]
        self.tile = [ImageFile._Tile("lic", (0, 0, *self._size), 0, None)]


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: object) -> tuple[int, int]:
        assert self.fd
        try:
            samples = _codec().decompress(self.fd.read())
        except lic_jax.LicError as error:
            raise _PillowError(str(error)) from None
        picture = Picture.of(samples, Metadata())
        for notice in picture.notices:
            log.warning(notice)
        self.set_as_raw(picture.pixels.tobytes())
        return -1, 0


def _save(image: Image.Image, stream: IO[bytes], name: str | bytes) -> None:
    given, picture = image.encoderinfo, images.as_picture(image)
    options = {name: given[name] for name in _OPTIONS if name in given}
    asked = pil.metadata(given)
    changes = {field: getattr(asked, field) for key, field in _FIELDS.items() if key in given}
    metadata = dataclasses.replace(picture.metadata, **changes)
    if changes.keys() & {"exif", "xmp"}:
        options.setdefault("metadata", "all")
        # As in Pillow's own formats, only what is passed is written. The picture is upright now.
        metadata = dataclasses.replace(
            metadata, exif=asked.exif, xmp=asked.xmp, text=b"", has_comments=False
        )
        metadata = exif.upright(metadata, transposed=False)
    stream.write(_codec().compress(dataclasses.replace(picture, metadata=metadata), **options))


Image.register_open(_File.format, _File, lambda start: start.startswith(container.MAGIC))
Image.register_decoder("lic", _Decoder)
Image.register_save(_File.format, _save)
Image.register_extension(_File.format, ".lic")
