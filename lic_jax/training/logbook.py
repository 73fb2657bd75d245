"""What a run reports: metrics.jsonl and TensorBoard's events."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from lic_jax import files
from lic_jax.errors import LicError, reason


def summarise(window: list[dict[str, float]]) -> dict[str, Any]:
    """One log line from the statistics of the steps since the line before."""
    good = [stats for stats in window if not stats["bad_steps"]]
    last, line = window[-1], dict[str, Any]()
    for name in ("loss", "bpp", "mse", "grad_norm"):
        line[name] = sum(s[name] for s in good) / len(good) if good and name in last else None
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
    def __init__(self, folder: Path, step: int):
        """Continues from `step`, dropping what a killed run logged after its last checkpoint."""
        self._path = folder / "metrics.jsonl"
        lines = files.read_bytes(self._path).splitlines(True) if self._path.exists() else []
        files.write_bytes(self._path, b"".join(line for line in lines if _logged_by(line, step)))
        self._events = folder / "tensorboard"
        self._first_step = step + 1
        self._board: Any = None

    def write(self, step: int, values: dict[str, Any], pictures: dict[str, np.ndarray]) -> None:
        """Pictures are [H, W, 3] in [0, 1]."""
        from tensorboardX import SummaryWriter

        values = {name: _significant(value) for name, value in values.items()}
        try:
            with open(self._path, "a") as file:
                file.write(json.dumps({"step": step, **values}) + "\n")
            self._board = self._board or SummaryWriter(
                str(self._events), purge_step=self._first_step
            )
        except OSError as error:
            raise LicError(f"cannot write {self._path}: {reason(error)}") from None
        for name, value in values.items():
            if value is not None:
                self._board.add_scalar(name, value, step)
        for name, picture in pictures.items():
            self._board.add_image(name, np.nan_to_num(picture).clip(0, 1), step, dataformats="HWC")

    def close(self) -> None:
        if self._board:
            self._board.close()
