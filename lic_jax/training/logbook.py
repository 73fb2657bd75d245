"""What a run reports: metrics.jsonl and TensorBoard's events."""

from __future__ import annotations

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import SummaryWriter

from lic_jax import files
from lic_jax.training.step import TERM
from lic_jax.training.workdir import METRICS


def summarise(window: list[dict[str, float]]) -> dict[str, Any]:
    """One log line from the statistics of the steps since the line before."""
    good = [stats for stats in window if not stats["bad_steps"]]
    last, line = window[-1], dict[str, Any]()
    for name in ("loss", "bpp", "mse", "grad_norm", *(k for k in last if k.startswith(TERM))):
        values = [s[name] for s in good if name in s]  # A term may belong to one phase.
        line[name] = sum(values) / len(values) if values and name in last else None
    mse = line.pop("mse")
    line["psnr"] = -10 * math.log10(mse) if mse else None
    if "bpp" in last:  # These two are of one batch, so that they can be compared.
        line["bpp_noisy"], line["bpp_rounded"] = last["bpp"], last["bpp_rounded"]
    return {**line, "learning_rate": last["learning_rate"], "skipped": len(window) - len(good)}


def _significant(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.7g}") if math.isfinite(value) else None


def _logged_by(line: bytes, step: int) -> bool:
    try:
        return line.endswith(b"\n") and json.loads(line)["step"] <= step
    except (ValueError, KeyError, TypeError):
        return False


class Logbook:
    """For a bucket, which cannot append, it writes to a temporary folder until `publish`."""

    def __init__(self, folder: Path, step: int, check_owner: Callable[[], None]):
        """Continues from `step`, dropping what a killed run logged after its last checkpoint."""
        self._folder, self._check_owner = folder, check_owner
        self._scratch = tempfile.TemporaryDirectory() if files.in_bucket(folder) else None
        self._local = Path(self._scratch.name) if self._scratch else folder
        self._path, self.events = self._local / METRICS, self._local / "tensorboard"
        stored = folder / METRICS
        lines = files.read_bytes(stored).splitlines(True) if stored.exists() else []
        files.write_bytes(self._path, b"".join(line for line in lines if _logged_by(line, step)))
        self._first_step = step + 1
        self._board: Any = None

    def write(self, step: int, values: dict[str, Any], pictures: dict[str, np.ndarray]) -> None:
        """Pictures are [H, W, 3] in [0, 1]."""
        if not self._scratch:
            self._check_owner()
        values = {name: _significant(value) for name, value in values.items()}
        with files.reporting("write", self._path):
            with open(self._path, "a") as file:
                file.write(json.dumps({"step": step, **values}) + "\n")
            self._board = self._board or SummaryWriter(
                str(self.events), purge_step=self._first_step, filename_suffix=f".{step:010d}"
            )
        self._first_step = step + 1
        for name, value in values.items():
            if value is not None:
                self._board.add_scalar(name, value, step)
        for name, picture in pictures.items():
            self._board.add_image(name, np.nan_to_num(picture).clip(0, 1), step, dataformats="HWC")

    def _close_board(self) -> None:
        if self._board:
            self._board.close()
        self._board = None

    def publish(self) -> None:
        """Uploads the logs. Each upload ends a file of events, so that none is sent twice."""
        if not self._scratch:
            return
        self._check_owner()
        self._close_board()
        for path in list(files.below(self._local)):
            files.copy(path, self._folder.joinpath(*path.relative_to(self._local).parts))
            if path != self._path:
                path.unlink()

    def close(self) -> None:
        self._close_board()
        if self._scratch:
            with self._scratch:
                if any(files.below(self.events)):  # Lines or a trace since the last checkpoint.
                    self.publish()
