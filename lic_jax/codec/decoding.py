"""From the bytes of a .lic file to a picture, with a given model."""

from __future__ import annotations

import numpy as np

from lic_jax import methods
from lic_jax.bitstream import container, range_coder, side_parts
from lic_jax.bitstream.container import Container
from lic_jax.errors import LicError
from lic_jax.pictures import images
from lic_jax.pictures.picture import Picture
from lic_jax.runtime import tiles
from lic_jax.runtime.coder import CodedPicture, PictureCoder
from lic_jax.runtime.model import ExportedModel


def _check_model(model: ExportedModel, file: Container) -> None:
    numbers = model.number, methods.number(model.method, portable=False)
    if file.method in numbers and file.fingerprint == model.fingerprint:
        return
    message = (
        f"wrong model: the file was made with the {methods.by_number(file.method)} model "
        f"{file.fingerprint.hex()}, and {model.name} is {model.fingerprint.hex()}"
    )
    if methods.is_outside(file.method) and model.method in methods.NAMES:
        message += f": name that model with --model, and its code with {methods.HOW_TO_NAME}"
    raise LicError(message)


def open_file(coder: PictureCoder, data: bytes, max_pixels: int | None) -> Container:
    """Checks all that can be checked before anything is allocated or compiled."""
    file = container.unpack(data)
    _check_model(coder.model, file)
    images.check_size(file.height, file.width, max_pixels)
    if not tiles.usable((file.height, file.width), file.tile) or file.setting not in coder.settings:
        raise LicError("the file is damaged: its tile shape or rate setting is impossible")
    return file


def read_streams(coder: PictureCoder, file: Container) -> CodedPicture:
    """Decodes the latents, and holds them to the encoder's checksum."""
    hint = "" if methods.is_portable(file.method) else f"; {methods.MACHINE_BOUND}"
    try:
        coded = coder.decode(file)
    except range_coder.StreamTooShort as error:
        raise LicError(f"{error}{hint}") from None
    if coded.crc != file.latent_crc:
        cause = "the decoded latents differ from the encoder's: their checksum does not match"
        raise LicError(cause + hint)
    return coded


def colour(coded: CodedPicture, channels: int, grey: bool) -> np.ndarray:
    """uint8 [H, W, 3], or [H, W] for one or two channels. `grey` makes the three equal."""
    rgb = coded.pixels()
    if channels > 2 and not grey:
        return rgb
    mean = ((rgb.sum(axis=-1, dtype=np.uint16) + 1) // 3).astype(np.uint8)
    return np.dstack([mean] * 3) if channels > 2 else mean


def picture(coder: PictureCoder, file: Container) -> Picture:
    """All of a file that `open_file` has passed."""
    # The cheap parts come first, so that their damage is found at once.
    metadata, alpha = side_parts.unpack_metadata(file), None
    if file.channels in (2, 4):
        alpha = side_parts.unpack_alpha(file.alpha, file.height, file.width)
    pixels = colour(read_streams(coder, file), file.channels, side_parts.is_grey(file))
    if alpha is not None:
        pixels = np.dstack([pixels, alpha])
    return Picture(np.ascontiguousarray(pixels), metadata)
