"""What a command asks of its machine and its cluster, with neither at hand."""

import os
import sys

import jax
import pytest

import support
from lic_jax import LicError
from lic_jax.cli import process
from lic_jax.training import hosts, machine

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}


@pytest.mark.parametrize(
    ("tasks", "local_id", "gpus", "expected"),
    [
        (2, 0, FOUR, [0, 1, 2, 3]),
        (4, 1, FOUR, [2, 3]),
        (8, 3, FOUR, [3]),
        (8, 3, FOUR | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),  # --gpus-per-task=1
        (4, 1, FOUR | {"CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        (2, 0, {}, []),
        (8, 3, {}, None),
        (2, 0, FOUR | {"JAX_LOCAL_DEVICE_IDS": "2"}, None),
    ],
)
def test_slurm_tasks_share_all_the_gpus_of_their_node(tasks, local_id, gpus, expected):
    step = {"SLURM_STEP_NUM_TASKS": tasks, "SLURM_STEP_NUM_NODES": 2, "SLURM_LOCALID": local_id}
    assert hosts.slurm_gpus({name: str(value) for name, value in step.items()} | gpus) == expected


KAGGLE = {"TPU_PROCESS_ADDRESSES": "local", "TPU_WORKER_ID": "0", "TPU_SKIP_MDS_QUERY": "1"}
POD = {"TPU_WORKER_HOSTNAMES": "w0,w1", "TPU_WORKER_ID": "1"}


@pytest.fixture
def connect(monkeypatch):
    """Connects on an imagined machine, and tells whether JAX was asked to join other hosts."""
    jax.devices()  # The real backend starts before any variable is set.

    def connect(environment, tpu=True, libtpu=True, cloud_hosts=None, arguments=(None,) * 3):
        class CloudVm:
            @staticmethod
            def is_env_present():
                if isinstance(cloud_hosts, Exception):
                    raise cloud_hosts
                assert cloud_hosts, "the metadata service was asked"
                return True

            @staticmethod
            def get_process_count():
                return cloud_hosts

        calls = []
        with monkeypatch.context() as patch:
            patch.setattr(jax.distributed, "initialize", lambda *given: calls.append(given))
            patch.setattr(jax.config, "update", lambda *_: None)
            patch.setattr(machine, "GceTpuCluster", CloudVm)
            patch.setattr(machine, "_has_tpu", lambda: tpu)
            patch.setattr(machine, "_has_libtpu", lambda: libtpu)
            patch.setattr(os, "environ", environment)
            hosts.connect(*arguments)
        return bool(calls)

    return connect


@pytest.mark.parametrize(
    ("environment", "machine_has", "joins"),
    [
        (KAGGLE, {}, False),
        ({"TPU_WORKER_HOSTNAMES": "localhost"}, {}, False),
        ({}, {"cloud_hosts": 1}, False),
        ({}, {"tpu": False}, False),
        (POD, {"tpu": False}, False),
        (POD, {"libtpu": False}, False),
        (POD | {"JAX_PLATFORMS": "cpu"}, {}, False),
        (POD | {"TPU_PROCESS_BOUNDS": "1,1,1"}, {}, False),
        (POD, {"arguments": ("localhost:1", 1, 0)}, False),
        ({"SLURM_STEP_NUM_TASKS": "1"}, {"tpu": False}, False),
        (POD, {}, True),
        ({"TPU_PROCESS_ADDRESSES": "w0:8471,w1:8471"}, {}, True),
        ({"TPU_WORKER_HOSTNAMES": "w0", "MEGASCALE_NUM_SLICES": "2"}, {}, True),
        ({}, {"cloud_hosts": 4}, True),
        ({"SLURM_STEP_NUM_TASKS": "2"}, {"tpu": False}, True),
        ({}, {"tpu": False, "arguments": ("localhost:1", 2, 0)}, True),
    ],
)
def test_only_one_of_several_hosts_waits_for_others(environment, machine_has, joins, connect):
    assert connect(environment, **machine_has) == joins


def test_a_silent_metadata_service_is_not_taken_for_a_single_host(connect):
    with pytest.raises(LicError, match=r"part of a pod \(timed out\)"):
        connect({}, cloud_hosts=OSError("timed out"))


def test_an_accelerator_that_jax_cannot_use_is_named(connect, tmp_path, monkeypatch, capsys):
    def said(environment, **machine_has):
        connect(environment, **machine_has)
        return capsys.readouterr().err

    monkeypatch.setattr(machine, "_NVIDIA_DEVICES", [gpu := tmp_path / "nvidia0"])
    monkeypatch.setattr(machine, "_AMD_DEVICE", tmp_path / "kfd")
    assert not said({}, tpu=False)
    assert "'.[tpu]'" in said(KAGGLE, libtpu=False)
    gpu.touch()
    assert "training on the CPU, although this machine has an NVIDIA" in said({}, tpu=False)
    assert not said({"JAX_PLATFORMS": "cpu"}) + said({"CUDA_VISIBLE_DEVICES": ""}, tpu=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not said({}, tpu=False)


def test_devices_that_fail_to_start_get_one_line(cli, photos, tmp_path, monkeypatch):
    def busy():
        raise RuntimeError("Unable to initialize backend 'tpu': in use by process 7")

    monkeypatch.setattr(jax, "default_backend", busy)
    flags = {"method": "mbt2018", "train_data": photos, "workdir": tmp_path / "run"}
    cli("train", **flags).fails("in use by process 7", "JAX_PLATFORMS=cpu")


@pytest.fixture
def settings(monkeypatch):
    """The environment that a command sets up, and whether it tuned malloc."""

    def prepare(command, *installed):
        monkeypatch.setattr(os, "environ", environment := {})
        monkeypatch.setattr(process, "_installed", installed.__contains__)
        monkeypatch.setattr(process, "reuse_freed_memory", lambda: environment.update(malloc="1"))
        process.prepare(command)
        return environment

    return prepare


@pytest.mark.parametrize("command", ["export", "compress", "decompress", "evaluate"])
def test_other_commands_leave_the_devices_to_training(command, settings):
    assert settings(command, "jax_plugins")["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert settings(command, "libtpu")["JAX_PLATFORMS"] == "cpu"


@pytest.mark.parametrize("plugin", ["jax_plugins", "libtpu"])
def test_training_takes_the_accelerator_without_the_cpus_remedies(plugin, settings):
    found = settings("train", plugin)
    assert not {"JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE", "malloc"} & found.keys()
    assert found["TF_CPP_MIN_LOG_LEVEL"] == "1" and "malloc" in settings("train")


def test_this_xla_knows_the_deterministic_flag():
    """XLA aborts on a flag that it does not know."""
    script = """
import os
from lic_jax.cli import process
process.make_deterministic()
import jax
print(jax.device_count(), os.environ["XLA_FLAGS"].split()[-1])
"""
    assert support.run(sys.executable, "-c", script) == "4 --xla_gpu_deterministic_ops=true\n"
