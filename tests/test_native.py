"""Compiling kernels, their cache, and the versions of Numba that they are held to."""

import configparser
import importlib.metadata
import sys

import numpy as np
import pytest
from packaging.requirements import Requirement

import support
from lic_jax.bitstream import builtin_engine
from support import ROOT

KERNEL = """
import sys
from typing import NamedTuple
import numpy as np
from lic_jax.native.compiler import Int16s, Kernel
from lic_jax.pyramid import design

design.BANDS = int(sys.argv[1])

class Row(NamedTuple):
    values: Int16s
    length: int

def _last(row):
    return row.values[row.length - 1]

@Kernel
def weigh(row: Row, more: int) -> int:
    return design.BANDS * _last(row) + more

print(weigh(Row(np.int16([1, 2, 30000]), 3), 1), "numba" in sys.modules)
"""
ROUND_TRIP = """
import numpy as np
from lic_jax.bitstream import range_coder
bank, rows = range_coder.Bank.from_counts([np.array([1, 65535])], [True]), np.zeros(2, np.int32)
encoder = range_coder.encoder("builtin", bank)
encoder.write(rows, np.int32([0, -70000]))
print(*range_coder.decoder("builtin", bank, encoder.finish()).read(rows))
"""


def test_a_kernel_is_compiled_again_only_when_a_constant_that_it_reads_changes(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)

    def run(bands):
        env = {"LIC_JAX_CACHE": str(tmp_path / "cache")}
        return support.run(sys.executable, tmp_path / "kernel.py", str(bands), env=env).split()

    assert run(9) == ["270001", "True"]
    assert run(9) == ["270001", "False"]
    assert run(2) == ["60001", "True"]


def test_coding_works_with_numbas_jit_disabled_and_an_empty_cache(tmp_path):
    env = {"NUMBA_DISABLE_JIT": "1", "LIC_JAX_CACHE": str(tmp_path)}
    assert support.run(sys.executable, "-c", ROUND_TRIP, env=env).split() == ["0", "-70000"]


@pytest.mark.parametrize("words", [np.zeros(4, np.int16), np.zeros(8, np.int32)[::2]])
def test_a_kernel_refuses_an_array_that_it_would_misread(words):
    with pytest.raises(TypeError, match="contiguous"):
        builtin_engine._carry(words, 4)


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_ci_runs_on_both_ends_of_the_allowed_versions(name):
    """Its Python 3.11 has the pins of requirements.txt, and its newer one the newest allowed."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    lines = setup["options"]["install_requires"].splitlines()
    (allowed,) = (Requirement(line).specifier for line in lines if line.startswith(name))
    bounds = {bound.operator: bound.version for bound in allowed}
    assert bounds.keys() == {">=", "<"}
    assert f"{name}=={bounds['>=']};" in (ROOT / "requirements.txt").read_text()
    assert importlib.metadata.version(name) in allowed
