"""What a run reports: metrics.jsonl and TensorBoard's events."""

from __future__ import annotations

import json
import math
import struct
import time
from pathlib import Path

import numpy as np
from tensorboardX import summary
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.record_writer import masked_crc32c

from lic_jax import files
from lic_jax.training.step import TERM, StepStats
from lic_jax.training.workdir import EVENTS, METRICS, Workdir

LogLine = dict[str, float | None]  # A line of metrics.jsonl, without its step.


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def summarise(window: list[StepStats]) -> LogLine:
    """One log line from the statistics of the steps since the line before."""
    good, last = [stats for stats in window if not stats.bad_steps], window[-1]
    line = {
        "loss": _mean([stats.loss for stats in good]),
        "bpp": None if last.bpp is None else _mean([stats.bpp for stats in good]),
        "grad_norm": _mean([stats.grad_norm for stats in good]),
    }
    for name in last.terms:  # A term may belong to one phase.
        line[TERM + name] = _mean([stats.terms.get(name) for stats in good])
    mse = _mean([stats.mse for stats in good])
    line["psnr"] = -10 * math.log10(mse) if mse else None
    if last.bpp is not None:  # These two are of one batch, so that they can be compared.
        line["bpp_noisy"], line["bpp_rounded"] = last.bpp, last.bpp_rounded
    return line | {"learning_rate": last.learning_rate, "skipped": len(window) - len(good)}


def _significant(value: float | None) -> float | None:
    """Seven digits, or None for what JSON cannot hold."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.7g}") if math.isfinite(value) else None


def _logged_by(line: bytes, step: int) -> bool:
    """Whether a line is whole, and of a step up to `step`."""
    try:
        return line.endswith(b"\n") and json.loads(line)["step"] <= step
    except (ValueError, KeyError, TypeError):
        return False


def _event(**fields: object) -> bytes:
    """One TFRecord. tensorboardX's own writer has a thread that hangs on a full disk."""
    data = Event(wall_time=time.time(), **fields).SerializeToString()
    parts = struct.pack("<Q", len(data)), data
    return b"".join(part + struct.pack("<I", masked_crc32c(part)) for part in parts)


class Logbook:
    """Writes a run's logs.

    A disk gets each line at once. A bucket cannot append, so there they wait for `publish`.
    """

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
        self._events_size = 0
        self._unsent = bytearray()  # The events that wait for `publish`.

    def write(self, step: int, values: LogLine, pictures: dict[str, np.ndarray]) -> None:
        """Logs a line, and pictures [H, W, 3] in [0, 1] for TensorBoard."""
        values = {name: _significant(value) for name, value in values.items()}
        line = (json.dumps({"step": step, **values}) + "\n").encode()
        summaries = [summary.scalar(name, v) for name, v in values.items() if v is not None]
        for name, picture in pictures.items():
            pixels = np.nan_to_num(picture).clip(0, 1)
            summaries.append(summary.image(name, pixels, dataformats="HWC"))
        entries = [entry for part in summaries for entry in part.value]
        events = _event(step=step, summary={"value": entries})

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
        files.copy_folder(folder, self._workdir.path / EVENTS)
