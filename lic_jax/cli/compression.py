"""The commands that use a model on files: compress, decompress and info."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

from lic_jax import files
from lic_jax.bitstream import container, range_coder
from lic_jax.cli import command as c
from lic_jax.errors import LicError, one_line
from lic_jax.pictures import keeping
from lic_jax.pictures.picture import MAX_PIXELS
from lic_jax.runtime.coder import TUNINGS

if TYPE_CHECKING:
    from lic_jax.codec.codec import Codec
    from lic_jax.codec.describe import Facts

CODER_FLAGS = (
    c.choice("range_coder", range_coder.ENGINES, "The engine; all write the same bytes.", "auto"),
    c.integer("max_pixels", "The largest image to accept.", MAX_PIXELS),
)
EFFORT = c.integer("effort", "0 to 10: spends time on better latents for each image.", 0, low=0)
METHOD = c.text("method", "The code of a method of your own: FILE.py:Class or module:Class.")
_FILE_FLAGS = (
    c.text("model", "An exported model, or a shipped one that `lic-jax models` lists."),
    METHOD,
    c.switch("force", "Replaces outputs that exist."),
    c.switch("skip_existing", "Leaves outputs that exist, to finish an interrupted job."),
    *CODER_FLAGS,
)


def _codec(flags: c.Flags) -> Codec:
    from lic_jax.codec import model_file
    from lic_jax.codec.codec import Codec

    model = model_file.read(flags.model, flags.method)
    return Codec(model, flags.range_coder, flags.max_pixels)


def _compress(flags: c.Flags, source: str, target: str) -> None:
    from lic_jax.codec import batch, jobs, rate_control

    request = rate_control.Request(
        flags.quality,
        flags.target_bpp,
        flags.target_bytes,
        flags.target_psnr,
        flags.effort,
        flags.tune,
    )
    existing = batch.Existing(flags.force, flags.skip_existing)
    plan = jobs.plan(source, target, jobs.COMPRESS)
    convert = batch.compressor(_codec(flags), request, flags.lossless, flags.metadata)
    for line in batch.run(convert, plan, existing):
        print(one_line(line))


def _decompress(flags: c.Flags, source: str, target: str) -> None:
    from lic_jax.codec import batch, jobs

    existing = batch.Existing(flags.force, flags.skip_existing)
    suffix = f".{flags.format}" if flags.format else None
    plan = jobs.plan(source, target, jobs.DECOMPRESS._replace(suffix=suffix or ".png"))
    for line in batch.run(batch.decompressor(_codec(flags), suffix), plan, existing):
        print(one_line(line))


def _is_lic_file(path: str) -> bool:
    return path == "-" or path.lower().endswith(".lic") or files.starts_with(path, container.MAGIC)


def _facts(flags: c.Flags, path: str | None) -> Facts:
    """What `info` prints of a .lic file, a model, or with no path a method."""
    from lic_jax.codec import batch, describe, model_file
    from lic_jax.methods.experiment import configure

    if path is None and flags.method is None:
        raise LicError("info takes a .lic file, a model, or --method")
    if path is None or not _is_lic_file(path):
        if flags.plot:
            raise LicError("--plot needs a .lic file")
        if path is None:
            return describe.experiment(
                configure(flags.method, flags.size, flags.lmbda, **c.settings(flags.set))
            )
        return describe.model(model_file.read(path, flags.method))
    data = batch.read_input(None if path == "-" else path)
    codec = _codec(flags) if flags.model or flags.plot else None
    try:
        codec = codec and codec.for_file(data)
        facts = describe.file(data, codec)
    except LicError as error:
        raise LicError(f"{path}: {error}") from None
    if flags.plot and facts["form"] == "lossless":
        raise LicError(f"--plot shows a model's bits, and {path} is lossless")
    if flags.plot and codec:
        from lic_jax.evaluation import bit_map

        bit_map.plot(codec, data, facts["streams"], flags.plot)
    return facts


def _info(flags: c.Flags, path: str | None = None) -> None:
    facts = _facts(flags, path)
    if flags.json:
        print(json.dumps(facts, indent=1))
        return
    for name, value in facts.items():
        if isinstance(value, dict):
            print(f"{name}:", *(f"  {key}: {item}" for key, item in value.items()), sep="\n")
        elif value is not None:
            print(f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}")


COMMANDS = (
    c.Command(
        "compress",
        "Compresses an image, or a folder of images, to .lic. - is standard input or output.",
        _compress,
        (
            *_FILE_FLAGS,
            c.number("quality", "1 to 100, for a variable-rate model; 50 by default."),
            c.number("target_bpp", "Bits per pixel not to exceed, in place of --quality."),
            c.integer("target_bytes", "A file size not to exceed, in place of --quality."),
            c.number("target_psnr", "A PSNR in dB to reach, in place of --quality."),
            EFFORT,
            c.choice(
                "tune",
                TUNINGS,
                "What to spend bits on: by default look, or with --target_psnr psnr.",
            ),
            c.switch("lossless", "Stores the pixels exactly, 16-bit ones too."),
            c.choice(
                "metadata",
                keeping.CHOICES,
                "What to keep: colour is what decides how it looks; all adds EXIF, XMP and text.",
                "colour",
            ),
        ),
        "IN OUT",
    ),
    c.Command(
        "decompress",
        "Decodes a .lic file, or a folder of them. - is standard input or output.",
        _decompress,
        (
            *_FILE_FLAGS,
            c.choice(
                "format",
                ("png", "webp", "jpeg", "tiff"),
                "What to write where OUT's name does not say; png by default.",
            ),
        ),
        "IN OUT",
    ),
    c.Command(
        "info",
        "Describes a .lic file, a model, or a method at a size.",
        _info,
        (
            c.text("method", "A method to describe, or the code of a model's own."),
            c.text("size", "Its size: tiny, small or paper.", "small"),
            c.number("lmbda", "Its λ, on which the width at size paper can depend."),
            c.SET,
            c.text("model", "The model of a .lic file: names its streams and checks its latents."),
            c.text("plot", "A .png, .pdf or .svg that shows where a file's bits went."),
            c.switch("json", "Prints JSON."),
            *CODER_FLAGS,
        ),
        "[FILE]",
    ),
)
