"""What a command asks of its machine and its cluster, with neither at hand."""

import os
import sys

import pytest

import support
from lic_jax.cli import process
from lic_jax.training import hosts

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
