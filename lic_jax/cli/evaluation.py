"""The commands that measure: evaluate and compare."""

from __future__ import annotations

import json
import math

from lic_jax.cli import command as c
from lic_jax.cli.compression import CODER_FLAGS, EFFORT, METHOD
from lic_jax.errors import LicError, log
from lic_jax.evaluation.axes import AXES, EXTRAS
from lic_jax.evaluation.published import IMAGE_SETS
from lic_jax.runtime.coder import TUNINGS

_INCHES = (2, 50)  # Of a figure's sides: room for the labels, and a picture that fits in memory.


def _evaluate(flags: c.Flags) -> None:
    from lic_jax.evaluation import evaluate, points, scorers, tables

    if flags.codec and (flags.model or flags.method or flags.tfc_python or flags.effort):
        raise LicError(
            "--codec excludes --model, --method, --effort and --tfc_python: "
            "evaluate one curve at a time"
        )
    qualities = c.numbers("quality", flags.quality) if flags.quality else None
    extras = scorers.get(flags.metrics or (), flags.lpips_backbone)
    if flags.codec:
        codec = points.classical_codec(flags.codec, qualities, flags.tune)
    else:
        options = points.CodingOptions(
            flags.effort, flags.tune, flags.range_coder, flags.max_pixels, flags.tfc_python
        )
        codec = points.learned_codec(flags.model, qualities, options, flags.method)
    result = evaluate.run(codec, flags.data, flags.output, flags.name, flags.max_pixels, extras)
    print(tables.render(tables.of_points(result), ".txt"), end="")


def _span(flags: c.Flags, name: str) -> tuple[float, float] | None:
    if (given := getattr(flags, name)) is None:
        return None
    ends = c.numbers(name, given)
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise LicError(f"--{name} takes LOW,HIGH with LOW below HIGH, got {','.join(given)}")
    return ends[0], ends[1]


def _figure_size(given: list[str] | None) -> tuple[float, float] | None:
    if given is None:
        return None
    sides, (least, most) = c.numbers("figure_size", given), _INCHES
    if len(sides) != 2 or not all(least <= side <= most for side in sides):
        raise LicError(
            f"--figure_size takes WIDTH,HEIGHT, of {least} to {most} inches, got {','.join(given)}"
        )
    return sides[0], sides[1]


def _compare(flags: c.Flags, *names: str) -> None:
    from lic_jax.evaluation import compare, outputs, plots, tables

    outputs.check(flags.output or ())
    view = plots.View(_span(flags, "xlim"), _span(flags, "ylim"), _figure_size(flags.figure_size))
    bd_range = _span(flags, "bd_range")
    comparison = compare.compare(names, flags.anchor, flags.metric, flags.published, bd_range)
    for path in flags.output or ():
        outputs.write(comparison, path, view)
    if flags.json:
        print(json.dumps(comparison.to_json(), indent=1))
        for caveat in comparison.caveats:
            log.info(caveat)
    else:
        print(tables.render(tables.of_comparison(comparison), ".txt"), end="")
    comparison.raise_failures()


COMMANDS = (
    c.Command(
        "evaluate",
        "Measures a rate-distortion curve from real files.",
        _evaluate,
        (
            c.text("data", "An image folder, or tfds:NAME[:SPLIT].", required=True),
            c.text("output", "The result, as JSON. An interrupted run resumes.", required=True),
            c.items("model", "Exported models, folders of them, or a sweep's folder, with commas."),
            c.text("codec", "In place of --model: jpeg, jpeg2000, webp, avif, jxl or hevc."),
            c.items(
                "quality", "Qualities from 1 to 100, with commas. The default spans the range."
            ),
            c.text("name", "The curve's name in tables and plots."),
            c.items("metrics", f"Beside PSNR and MS-SSIM, with commas: {', '.join(EXTRAS)}."),
            c.text(
                "lpips_backbone",
                "torchvision's AlexNet, as .pth or .safetensors, in place of its download.",
            ),
            c.text(
                "tfc_python", "A Python with tensorflow-compression 2.14.1, to add its estimate."
            ),
            METHOD,
            EFFORT,
            c.choice("tune", TUNINGS, "What the encoder spends its bits on.", "psnr"),
            *CODER_FLAGS,
        ),
    ),
    c.Command(
        "compare",
        "Gives BD-rates and plots of results, sweeps, CSV curves and published curves.",
        _compare,
        (
            c.text(
                "anchor",
                "A file, the name of an input's curve, or a published one such as VTM. "
                "By default, the first.",
            ),
            c.choice("metric", tuple(AXES), "The quality axis.", "psnr"),
            c.choice(
                "published",
                IMAGE_SETS,
                "The images of published curves; kodak by default, but a table needs it named.",
            ),
            c.items(
                "bd_range", "LOW,HIGH: the qualities that every BD-rate is over, such as 28,36."
            ),
            c.items("xlim", "LOW,HIGH: the limits of a figure's rate axis, in bits per pixel."),
            c.items("ylim", "LOW,HIGH: the limits of its quality axis."),
            c.items(
                "figure_size", "WIDTH,HEIGHT: its size in inches, such as 3.4,2.8 for a column."
            ),
            c.items(
                "output", "Files to write, with commas: .html .png .pdf .svg .csv .md .tex .txt"
            ),
            c.switch("json", "Prints JSON in place of the table."),
        ),
        "CURVE...",
    ),
)
