"""Asks tensorflow-compression, in an interpreter of its own, for its rate estimates."""

from __future__ import annotations

import contextlib
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lic_jax.errors import LicError, reason

if TYPE_CHECKING:
    from lic_jax.nn.estimate import Estimate


class Oracle:
    """A process of `python` that runs tfc_oracle.py until it is closed."""

    def __init__(self, python: str):
        self._python, self._folder = python, tempfile.TemporaryDirectory()
        self._errors = Path(self._folder.name, "errors")
        command = [python, "-I", str(Path(__file__).with_name("tfc_oracle.py"))]
        try:
            with open(self._errors, "wb") as errors:
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True
                )
        except OSError as error:
            self._folder.cleanup()
            raise LicError(f"cannot run --tfc_python={python}: {reason(error)}") from None
        self._expect("ready")

    def _expect(self, word: str) -> None:
        if not any(line.strip() == word for line in self._process.stdout or ()):
            complaints = self._errors.read_text(errors="replace").strip().splitlines()
            last = complaints[-1] if complaints else "no output"
            self.close()
            raise LicError(
                f"--tfc_python={self._python} needs tensorflow-compression 2.14.1: {last}"
            )

    def ask(self, inputs: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """The bits of some values, and their gradients. tfc_oracle.py names the arrays."""
        path = Path(self._folder.name, "exchange.npz")
        arrays: dict[str, Any] = {
            name: np.asarray(value, np.float32) for name, value in inputs.items()
        }
        np.savez(path, **arrays)
        with contextlib.suppress(BrokenPipeError):
            print(path, file=self._process.stdin, flush=True)
        self._expect("done")
        with np.load(path) as answer:
            return dict(answer)

    def total_bits(self, estimate: Estimate, prior: Mapping[str, ArrayLike]) -> float:
        """TFC's count for what `estimate` counted. Unlike ours, it puts no floor on likelihoods."""
        total = float(np.sum(estimate.bits.get("flags", 0)))
        for term in estimate.terms.values():
            inputs = {
                name: value for name, value in term.items() if name not in ("counted", "bits")
            }
            bits = self.ask(inputs if len(inputs) > 1 else {**prior, **inputs})["bits"]
            total += float(bits[term["counted"]].sum(dtype=np.float64))
        return total

    def close(self) -> None:
        """Ends the process."""
        self._process.kill()
        with contextlib.suppress(ValueError, OSError):
            self._process.communicate()
        self._folder.cleanup()
