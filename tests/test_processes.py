"""Real processes that are killed, starved of disk, or joined over loopback."""

import resource
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from lic_jax.training import checkpoints
from support import finish, metrics_of, relative, start, weights_of

pytestmark = pytest.mark.slow


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.001)


@pytest.fixture
def flags(photos):
    return {"method": "mbt2018", "size": "tiny", "train_data": photos, "batch_size": 4}


@pytest.mark.parametrize(
    ("command", "more", "runs"),
    [
        ("sweep", {"lmbdas": "0.01,0.02", "set": ["ema=0.9", "optimizer=soap"]}, "lmbda_*"),
        ("train", {"method": "backproj", "set": ["phase2_start=50", "down_block=plain"]}, "."),
    ],
)
def test_a_run_stopped_in_every_way_ends_like_an_unbroken_one(command, more, runs, flags, tmp_path):
    flags |= {"steps": 80, "checkpoint_every": 20, "log_every": 2, **more}
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    finish(start(command, workdir=whole, **flags)).ok()
    names = [path.relative_to(whole) for path in sorted(whole.glob(runs))] if runs != "." else ["."]
    last = broken / names[-1]

    def logged():
        log = last / "metrics.jsonl"
        return 2 * log.read_text().count("\n") if log.exists() else 0

    for number, due in [
        (signal.SIGTERM, lambda: logged() >= 4),
        (signal.SIGKILL, lambda: any(last.glob("checkpoints/40*"))),  # During a save.
        (signal.SIGINT, lambda: logged() >= 46),
    ]:
        wait_for(due, process := start(command, workdir=broken, **flags))
        process.send_signal(number)
        result = finish(process)
        if number != signal.SIGKILL:
            assert result.fails("after saving").code == 128 + number
            assert checkpoints.steps(last / "checkpoints")[0] == metrics_of(last)[-1]["step"]
    finish(start(command, workdir=broken, **flags)).ok()
    for name in names:
        np.testing.assert_array_equal(weights_of(broken / name), weights_of(whole / name))
        steps = [line["step"] for line in metrics_of(broken / name)]
        assert steps == sorted(set(steps)) and steps[-1] == 80


def test_a_full_disk_leaves_the_last_checkpoint_whole(flags, trained, tmp_path):
    workdir = shutil.copytree(trained("mbt2018"), tmp_path / "run")
    expected, flags = weights_of(workdir), flags | {"batch_size": 8, "steps": 41}
    process = start("train", workdir=workdir, **flags)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (40_000, 40_000))
    finish(process).fails("cannot save step 41")
    folder = workdir / "checkpoints"
    assert checkpoints.steps(folder) == [40, 20]
    np.testing.assert_array_equal(weights_of(workdir), expected)

    # Writes still under way can bring the unfinished save back. The next save must clear it.
    (leftover := folder / "41.orbax-checkpoint-tmp").mkdir(exist_ok=True)
    (leftover / "part").write_bytes(b"unfinished")
    finish(start("train", workdir=workdir, **flags)).ok()
    assert sorted(path.name for path in folder.iterdir()) == ["40", "41"]


def test_only_late_checkpoint_callbacks_are_kept_quiet():
    script = """
import asyncio
from lic_jax.cli import process
process.prepare()
(loop := asyncio.new_event_loop()).close()
class Late:
    def __del__(self): loop.call_soon_threadsafe(print)
class Faulty:
    def __del__(self): 1 / 0
Late(), Faulty()
"""
    err = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "ZeroDivisionError" in err and "Event loop" not in err


def test_a_checkpoint_from_four_devices_resumes_on_two_and_exports_on_one(flags, trained, tmp_path):
    workdir = shutil.copytree(trained("mbt2018"), tmp_path / "run")
    shutil.rmtree(workdir / "checkpoints/40")
    finish(start("train", devices=2, workdir=workdir, **flags | {"batch_size": 8})).ok()
    assert relative(weights_of(workdir), weights_of(trained("mbt2018"))) < 1e-3
    finish(start("export", workdir=workdir, output=tmp_path / "m")).ok()


@pytest.mark.parametrize(
    ("command", "more", "run"), [("train", {}, "."), ("sweep", {"lmbdas": "0.01,0.1"}, "lmbda_0.1")]
)
def test_two_hosts_train_and_resume_like_one(command, more, run, cli, flags, tmp_path):
    flags |= more
    for steps in 3, 5:
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        cluster = {"coordinator_address": address, "num_processes": 2, "workdir": tmp_path / "two"}
        hosts = [
            start(command, devices=2, process_id=i, steps=steps, **cluster, **flags) for i in (0, 1)
        ]
        for result in list(map(finish, hosts)):
            result.ok()
        cli(command, steps=steps, workdir=tmp_path / "one", **flags).ok()
    assert [line["step"] for line in metrics_of(tmp_path / "two" / run)] == [3, 5]
    assert relative(*(weights_of(tmp_path / name / run) for name in ("two", "one"))) < 1e-4
