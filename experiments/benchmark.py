"""Measures speed and memory. docs/performance.md has the results.

python experiments/benchmark.py --data=KODAK_FOLDER [PART ...]
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from benchmarks import efficiency, inputs, parts, pictures, processes, race, saving
from benchmarks.common import Setup
from lic_jax import LicError
from lic_jax.cli import process
from lic_jax.evaluation.evaluate import environment
from lic_jax.pictures import images

PARTS = {
    "race": race.run,
    "parts": parts.run,
    "efficiency": efficiency.run,
    "startup": processes.startup,
    "large": processes.large,
    "sizes": processes.sizes,
    "sweep": processes.sweep,
    "pictures": pictures.run,
    "input": inputs.run,
    "saving": saving.run,
}
DATA = flags.DEFINE_string("data", None, "The folder of the Kodak images.", required=True)
IMAGES = flags.DEFINE_integer("images", 5, "How many of them the race takes.", lower_bound=1)
PEER = flags.DEFINE_string(
    "compressai_python", ".venv-peer-compressai/bin/python", "`make peers` creates the default."
)
ONLY = flags.DEFINE_list("only", [], "Rows of race, parts and efficiency, such as mbt2018.")
MODEL = flags.DEFINE_string(
    "model", None, "For whole commands. By default, an untrained small one."
)
REUSE = flags.DEFINE_bool(
    "reuse_memory", True, "Both libraries keep freed memory, as the lic-jax commands do."
)


def main(argv: Sequence[str]) -> None:
    if unknown := set(argv[1:]) - set(PARTS):
        raise SystemExit(f"error: unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    if REUSE.value:
        process.reuse_freed_memory()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            paths = images.find(DATA.value)[: IMAGES.value]
            setup = Setup(paths, Path(scratch), PEER.value, ONLY.value, MODEL.value, REUSE.value)
            print(environment())
            for name in argv[1:] or PARTS:
                print(f"\n## {name}\n")
                for line in PARTS[name](setup):
                    print(line, flush=True)
    except (LicError, OSError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    app.run(main)
