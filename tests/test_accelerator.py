"""experiments/accelerator.sh, on CPU devices."""

import json
import os
import subprocess
import sys

import pytest

import support
from accelerator import parts


def script(*arguments, **flags):
    command = [support.ROOT / "experiments/accelerator.sh", *support.argv(*arguments, **flags)]
    env = os.environ | {"PYTHON": sys.executable, "XLA_FLAGS": support.xla_flags(devices=2)}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    return support.Result(done.returncode, done.stdout, done.stderr)


@pytest.mark.slow
def test_every_part_runs_and_a_second_call_resumes(photos, tmp_path):
    flags = {"size": "tiny", "methods": "adaptive", "output": tmp_path / "report.json"}
    script(photos, "speed", **flags).ok()
    assert "speed" not in script(photos, **flags).ok().out
    report = json.loads(flags["output"].read_text())
    assert all(report[part]["adaptive"]["passed"] for part in parts.ALL if part != "compressai")
    errors, speed = report["gradients"]["adaptive"], report["speed"]["adaptive"]["float32"]
    assert errors["float32"]["gradient_error"] < 1e-4 < errors["bfloat16"]["gradient_error"]
    assert speed["devices_used"] == 2 and 0 < speed["share_of_matmul_rate"] < 1
    assert report["files"]["adaptive"]["written_on_device"]["psnr"] > 10


@pytest.mark.parametrize("error", [0.2, None])
def test_a_wrong_or_infinite_gradient_fails_the_check(error):
    close = {"loss_error": 1e-4, "gradient_error": 1e-3}
    assert parts.within_tolerance({"float32": close, "bfloat16": close})
    assert not parts.within_tolerance(
        {"float32": close, "bfloat16": close | {"gradient_error": error}}
    )


def test_an_unknown_part_gets_one_line(photos):
    script(photos, "sped").fails("did you mean speed")
