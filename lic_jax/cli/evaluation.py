"""The commands that measure: evaluate and compare."""

from __future__ import annotations

import json
from typing import Any

from lic_jax.cli import command as c
from lic_jax.cli.compression import CODER_FLAGS, EFFORT, METHOD
from lic_jax.errors import LicError, log
from lic_jax.evaluation.axes import AXES
from lic_jax.evaluation.published import IMAGE_SETS


def _evaluate(flags: Any) -> None:
    from lic_jax.evaluation import evaluate, points, scorers, tables

    if flags.codec and (flags.model or flags.method or flags.tfc_python or flags.effort):
        raise LicError(
            "--codec excludes --model, --method, --effort and --tfc_python: "
            "evaluate one curve at a time"
        )
    qualities = c.numbers("quality", flags.quality) if flags.quality else None
    extras = scorers.get(flags.metrics or (), flags.lpips_backbone)
    if flags.codec:
        curve = points.classical_curve(flags.codec, qualities)
    else:
        curve = points.learned_curve(
            flags.model,
            qualities,
            flags.range_coder,
            flags.max_pixels,
            flags.tfc_python,
            flags.effort,
            flags.method,
        )
    result = evaluate.run(curve, flags.data, flags.output, flags.name, flags.max_pixels, extras)
    print(tables.render(tables.of_points(result), ".txt"), end="")


def _compare(flags: Any, *names: str) -> None:
    from lic_jax.evaluation import compare, outputs, tables

    outputs.check(flags.output or ())
    comparison = compare.compare(names, flags.anchor, flags.metric, flags.published)
    for path in flags.output or ():
        outputs.write(comparison, path)
    if flags.json:
        print(json.dumps(comparison.to_dict(), indent=1))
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
            c.items(
                "metrics", "Beside PSNR and MS-SSIM, with commas: lpips, ssimulacra2, psnr_yuv."
            ),
            c.text(
                "lpips_backbone",
                "torchvision's AlexNet, as .pth or .safetensors, in place of its download.",
            ),
            c.text(
                "tfc_python", "A Python with tensorflow-compression 2.14.1, to add its estimate."
            ),
            METHOD,
            EFFORT,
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
            c.choice("published", IMAGE_SETS, "The images of published curves; kodak by default."),
            c.items(
                "output", "Files to write, with commas: .html .png .pdf .svg .csv .md .tex .txt"
            ),
            c.switch("json", "Prints JSON in place of the table."),
        ),
        "CURVE...",
    ),
)
