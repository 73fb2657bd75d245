"""experiments/accelerator.sh and the notebook, on CPU devices."""

import importlib.util
import json
import os
import subprocess
import sys

import nbclient
import nbformat
import pytest

import support
from accelerator import parts
from lic_jax.evaluation import curves


def script(*arguments, platforms="cpu", **flags):
    command = [support.ROOT / "experiments/accelerator.sh", *support.argv(*arguments, **flags)]
    env = os.environ | {"PYTHON": sys.executable, "XLA_FLAGS": support.xla_flags(devices=2)}
    env["JAX_PLATFORMS"] = platforms
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    return support.Result(done.returncode, done.stdout, done.stderr)


@pytest.mark.slow
def test_every_part_runs_and_a_second_call_resumes(photos, tmp_path):
    flags = {"size": "tiny", "methods": "adaptive", "output": tmp_path / "report.json"}
    script(photos, "speed", **flags).ok()
    printed = script(photos, **flags).ok().out
    assert "speed" not in printed and "soap mbt2018 ok on cpu" in printed
    report = json.loads(flags["output"].read_text())
    for part in parts.ALL.keys() - {"compressai"}:
        assert [result["passed"] for result in report[part].values()] == [True]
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


@pytest.mark.parametrize("fault", [{"last_loss": 3.0}, {"last_loss": None}, {"skipped": 1}])
def test_soap_must_learn_as_on_the_cpu(fault):
    cpu = {"first_loss": 90.0, "last_loss": 2.0, "skipped": 0}
    assert parts.soap_agrees(cpu | {"last_loss": 2.1}, cpu)
    assert not parts.soap_agrees(cpu | fault, cpu)


@pytest.mark.slow
@pytest.mark.skipif(
    any(map(importlib.util.find_spec, ("libtpu", "jax_plugins"))), reason="JAX has an accelerator"
)
def test_a_cpu_that_nobody_asked_for_is_refused(photos, tmp_path):
    result = script(photos, platforms="", size="tiny", output=tmp_path / "report.json")
    assert not result.fails("JAX_PLATFORMS=cpu").out and not (tmp_path / "report.json").exists()


@pytest.mark.slow
def test_the_quickstart_notebook_ends_with_a_plot(photos, tmp_path, monkeypatch):
    notebook = nbformat.read(support.ROOT / "experiments/quickstart.ipynb", 4)
    nbformat.validate(notebook)
    settings = next(
        cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())
    )
    held_out = support.write_photos(tmp_path / "held_out", count=1)
    exec(settings.source, defaults := {})
    assert all(map(curves.find_published, defaults["PUBLISHED"]))
    settings.source += f"""
INSTALL, SIZE, STEPS, LMBDAS, PUBLISHED = False, "tiny", 4, "0.002,0.02", []
TRAIN_DATA, TEST_DATA = {str(photos)!r}, {str(held_out)!r}"""
    monkeypatch.setenv("XLA_FLAGS", support.xla_flags(devices=1))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    (result,) = tmp_path.glob("runs/*/ours.json")
    assert {point["lmbda"] for point in json.loads(result.read_text())["points"]} == {0.002, 0.02}
    assert "image/png" in notebook.cells[-1].outputs[-1].data


def test_an_unknown_part_gets_one_line(photos):
    script(photos, "sped").fails("did you mean speed")
