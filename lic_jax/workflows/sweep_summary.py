"""The end of a sweep: exported models, their real rates, and a plot."""

from __future__ import annotations

from pathlib import Path

from lic_jax import files
from lic_jax.errors import log
from lic_jax.evaluation import curves, evaluate, plots, points, tables
from lic_jax.evaluation.results import Result
from lic_jax.training import export, outputs
from lic_jax.training.workdir import Workdir


def table(result: Result, metric: str) -> tables.Table:
    """A row for each λ, flagged unless both its rate and its quality exceed the last one's."""
    columns = result.columns()
    bpp, psnr, ms_ssim = columns["bpp"], columns["psnr-rgb"], columns.get("ms-ssim-rgb")
    quality = ms_ssim if ms_ssim and metric == "ms_ssim" else psnr
    lmbdas = [point.facts["lmbda"] for point in result.points]
    rows, last = [], None
    for i in sorted(range(len(lmbdas)), key=lmbdas.__getitem__):
        in_order = last is None or (bpp[i] > bpp[last] and quality[i] > quality[last])
        scores = f"{bpp[i]:.4f}", f"{psnr[i]:.3f}", f"{ms_ssim[i]:.5f}" if ms_ssim else ""
        rows.append([f"{lmbdas[i]:g}", *scores, "ok" if in_order else "out of order"])
        last = i
    note = f"From real files, over {len(result.images)} images."
    return tables.Table(["lmbda", "bpp", "PSNR", "MS-SSIM", "Order"], rows, note)


def check_outputs(runs: list[Workdir], root: Path) -> None:
    """Refuses a folder in which `summarise` would overwrite what it has not written."""
    begun = [run.checkpoints for run in Workdir(root).sweep_runs() if run.newest_step()]
    trained = begun[0] if begun else runs[0].checkpoints  # No summary comes before a checkpoint.
    for run in runs:
        outputs.check(export.model_path(run, root / "models"), outputs.MODEL, run.checkpoints)
    outputs.check_result(root / "results.json", trained)
    outputs.check(root / "summary.txt", rb"lmbda +bpp +PSNR +MS-SSIM +Order", trained)
    outputs.check(root / "rd.png", outputs.PNG, root / "summary.txt")


def summarise(runs: list[Workdir], workdir: files.PathLike, data: str) -> str:
    """Writes models/, results.json, summary.txt and rd.png into the workdir. Returns the table."""
    root, experiment = files.locate(workdir), runs[0].record().experiment
    metric = experiment.config.to_dict()["distortion"]
    check_outputs(runs, root)
    models = export.export_sweep(runs, root / "models")
    result = evaluate.run(
        points.learned_codec([str(path) for path in models], method=experiment.code),
        data,
        root / "results.json",
    )
    text = tables.render(table(result, metric), ".txt")
    files.write_bytes(root / "summary.txt", text.encode())
    (curve,) = curves.load(str(root / "results.json"))
    shown = metric if metric in curve.scores else "psnr"
    files.write_bytes(
        root / "rd.png", plots.rate_distortion([curve], shown, curve.image_set, ".png")
    )
    log.info(f"wrote models/, results.json, summary.txt and rd.png in {root}")
    return text.rstrip()
