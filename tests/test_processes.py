"""Real processes that are killed, starved of disk, or joined over loopback."""

import os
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

    # What a kill leaves of a save, the next must clear.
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


def cluster(command, *arguments, each=({}, {}), devices=2, **flags):
    """Two hosts on loopback, with flags of their own in `each`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags |= {"coordinator_address": f"127.0.0.1:{free.getsockname()[1]}", "num_processes": 2}
    return [
        start(command, *arguments, devices=devices, process_id=index, **flags | own)
        for index, own in enumerate(each)
    ]


def test_two_hosts_with_no_shared_disk_sweep_resume_and_summarise_like_one(
    cli, flags, photos, tmp_path
):
    flags |= {"lmbdas": "0.01,0.1"}
    each = [{"workdir": tmp_path / "first"}, {"workdir": tmp_path / "second"}]
    for steps, more in (3, {}), (5, {"eval_data": shutil.copy(photos / "0.png", tmp_path)}):
        first, second = map(finish, cluster("sweep", each=each, steps=steps, **more, **flags))
        first.ok(), second.ok()
        cli("sweep", steps=steps, workdir=tmp_path / "alone", **flags).ok()
    assert "PSNR" in first.out and "PSNR" not in second.out and not (tmp_path / "second").exists()
    runs = [tmp_path / name / "lmbda_0.1" for name in ("first", "alone")]
    assert [line["step"] for line in metrics_of(runs[0])] == [3, 5]
    assert relative(*map(weights_of, runs)) < 1e-4

    for result in map(finish, cluster("sweep", each=each[::-1], steps=6, **flags)):
        result.fails("host 1 has a checkpoint of step 5", "host 0", "has none")
    assert not (tmp_path / "second").exists()


def test_hosts_with_more_devices_than_examples_train_like_one(cli, flags, tmp_path):
    for result in map(
        finish, cluster("train", devices=3, steps=3, workdir=tmp_path / "two", **flags)
    ):
        assert "2 device(s) idle" in result.ok().err and "--batch_size=6" in result.err
    cli("train", steps=3, workdir=tmp_path / "one", **flags).ok()
    assert relative(weights_of(tmp_path / "two"), weights_of(tmp_path / "one")) < 1e-4


def test_one_host_losing_its_data_stops_both_with_a_checkpoint(flags, photos, tmp_path):
    own, workdir = shutil.copytree(photos, tmp_path / "own"), tmp_path / "two"
    flags |= {"steps": 10**6, "log_every": 7, "checkpoint_every": 10**6}
    hosts = cluster("train", each=[{}, {"train_data": own}], devices=1, workdir=workdir, **flags)
    log = workdir / "metrics.jsonl"
    wait_for(lambda: log.exists() and log.stat().st_size, hosts[0])
    shutil.rmtree(own)
    for result in map(finish, hosts):
        result.fails("stay unreadable", "checkpoint")
    (step,) = checkpoints.steps(workdir / "checkpoints")
    assert 0 <= step - metrics_of(workdir)[-1]["step"] < 7


@pytest.mark.parametrize(
    ("data", "words"), [("none", "none does not exist"), ("0.png", "hosts have different data")]
)
def test_one_hosts_failure_at_the_start_is_everyones(data, words, flags, photos, tmp_path):
    each = [{}, {"train_data": photos / data}]
    for result in map(finish, cluster("train", each=each, workdir=tmp_path / "run", **flags)):
        result.fails(words)
    assert not (tmp_path / "run").exists()


def test_joining_the_hosts_leaves_sigterm_alone_and_the_local_cache_unused():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = f"""
import os, signal, sys, time, jax
from lic_jax.cli import process
from lic_jax.training import hosts
hosts.connect({address!r}, 2, int(sys.argv[1]))
process.adapt_to_hosts()
assert jax.config.jax_compilation_cache_dir is None
hosts.gather(0)
os.kill(os.getpid(), signal.SIGTERM)
time.sleep(5)
"""
    env = os.environ | {"JAX_ENABLE_PREEMPTION_SERVICE": "true"}
    hosts = [subprocess.Popen([sys.executable, "-c", script, i], env=env) for i in "01"]
    assert -signal.SIGTERM in [finish(host).code for host in hosts]  # The other may abort first.
