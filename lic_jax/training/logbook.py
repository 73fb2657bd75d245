"""What a run reports: metrics.jsonl and TensorBoard's events."""

from __future__ import annotations

import json
import math
import struct
import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import summary
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.record_writer import masked_crc32c

from lic_jax import files
from lic_jax.training.step import TERM
from lic_jax.training.workdir import EVENTS, METRICS, Workdir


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


def _event(**fields: Any) -> bytes:
    """As a TFRecord. tensorboardX's writer has a thread that dies, and hangs, on a full disk."""
    data = Event(wall_time=time.time(), **fields).SerializeToString()
    parts = struct.pack("<Q", len(data)), data
    return b"".join(part + struct.pack("<I", masked_crc32c(part)) for part in parts)


class Logbook:
    """A disk gets each line at once. A bucket cannot append, so there they wait for `publish`."""

    def __init__(self, workdir: Workdir, step: int):
        """Continues from `step`, dropping what a killed run logged after its last checkpoint."""
        self._workdir, self._path = workdir, workdir.path / METRICS
        self._in_bucket = files.in_bucket(workdir.path)
        stored = files.read_if_present(self._path)
        kept = (line for line in (stored or b"").splitlines(True) if _logged_by(line, step))
        self._lines = bytearray().join(kept)
        if self._lines != stored:
            files.write_bytes(self._path, bytes(self._lines))
        self._next_step = step + 1
        self._events_path: Path | None = None
        self._unsent, self._events_size = bytearray(), 0

    def write(self, step: int, values: dict[str, Any], pictures: dict[str, np.ndarray]) -> None:
        """Pictures are [H, W, 3] in [0, 1]."""
        values = {name: _significant(value) for name, value in values.items()}
        line = (json.dumps({"step": step, **values}) + "\n").encode()
        summaries = [summary.scalar(name, v) for name, v in values.items() if v is not None]
        for name, picture in pictures.items():
            pixels = np.nan_to_num(picture).clip(0, 1)
            summaries.append(summary.image(name, pixels, dataformats="HWC"))
        events = _event(step=step, summary={"value": [v for s in summaries for v in s.value]})

        if self._events_path is None:
            name = f"events.out.tfevents.{int(time.time()):010d}.{step:010d}"
            self._events_path, self._events_size = self._workdir.path / EVENTS / name, 0
            # This makes TensorBoard drop what a killed run has logged from there on.
            restart = _event(step=self._next_step, session_log=SessionLog(status=SessionLog.START))
            events = _event(file_version="brain.Event:2") + restart + events
        if self._in_bucket:
            self._unsent += events
        else:
            self._workdir.check_owner()
            files.append(self._path, line, len(self._lines))
            files.append(self._events_path, events, self._events_size)
        self._lines += line
        self._events_size += len(events)
        self._next_step = step + 1

    def publish(self) -> None:
        """Uploads the logs. Each upload ends a file of events, so that none is sent twice."""
        if self._unsent and self._events_path:
            self._workdir.check_owner()
            files.write_bytes(self._path, bytes(self._lines))
            files.write_bytes(self._events_path, bytes(self._unsent))
            self._events_path, self._unsent = None, bytearray()

    def add_trace(self, folder: Path) -> None:
        """Copies what JAX's profiler has written into a local folder."""
        for path in files.below(folder):
            files.copy(path, self._workdir.path.joinpath(EVENTS, *path.relative_to(folder).parts))
