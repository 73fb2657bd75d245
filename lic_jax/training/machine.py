"""What this machine has: whether it is part of a TPU pod, and whether JAX can use its devices."""

from __future__ import annotations

import importlib.util
import os

import jax

# JAX's public calls would start its backend, and then it is too late to join other hosts.
from jax._src import hardware_utils
from jax._src.clusters import GceTpuCluster

from lic_jax import files
from lic_jax.errors import LicError, log, reason

_NVIDIA_DEVICES = ("/dev/nvidia0", "/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1")
_AMD_DEVICE = "/dev/kfd"


def _has_tpu() -> bool:
    return hardware_utils.num_available_tpu_chips_and_device_id()[0] > 0


def _has_libtpu() -> bool:
    return bool(importlib.util.find_spec("libtpu") or os.environ.get("TPU_LIBRARY_PATH"))


def cpu_was_asked_for() -> bool:
    """Whether the user's environment keeps JAX from the accelerators."""
    no_gpus = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") and not _has_tpu()
    return no_gpus or os.environ.get("JAX_PLATFORMS", "").split(",")[0] == "cpu"


def _tpu_workers() -> str | None:
    """The hosts of this TPU slice, with commas, if the environment lists them."""
    if path := os.environ.get("TPU_PROCESS_ADDRESSES_PATH"):
        return files.read_bytes(path).decode()
    return os.environ.get("TPU_PROCESS_ADDRESSES", os.environ.get("TPU_WORKER_HOSTNAMES"))


def in_tpu_pod() -> bool:
    """Whether this host has a usable TPU, and others to train with."""
    if cpu_was_asked_for() or not (_has_tpu() and _has_libtpu()):
        return False
    if os.environ.get("MEGASCALE_NUM_SLICES", "1") not in ("", "1"):
        return True
    if os.environ.get("TPU_PROCESS_BOUNDS") == "1,1,1":  # How one host of a pod is used alone.
        return False
    if (workers := _tpu_workers()) is not None:  # As on GKE, Colab and Kaggle.
        return len(workers.strip(", \n").split(",")) > 1
    try:  # A Cloud TPU VM has no such variables, and JAX asks its metadata service.
        return GceTpuCluster.is_env_present() and GceTpuCluster.get_process_count() > 1
    except (OSError, RuntimeError, ValueError) as error:
        raise LicError(
            f"cannot tell whether this TPU is part of a pod ({reason(error)}): "
            "for one host, set TPU_WORKER_HOSTNAMES=localhost"
        ) from None


def unused_accelerator() -> str | None:
    """What this machine has besides its CPU, and how to let JAX use that."""
    if _has_tpu():
        return "a TPU that JAX cannot use: run pip install '.[tpu]' in the lic_jax checkout"
    if any(map(os.path.exists, _NVIDIA_DEVICES)):
        return (
            "an NVIDIA GPU that JAX cannot use: check it with nvidia-smi, "
            "and run pip install '.[cuda]' in the lic_jax checkout"
        )
    if os.path.exists(_AMD_DEVICE):
        return "an AMD GPU that JAX cannot use: install JAX's ROCm plugin"
    return None


def start_devices() -> None:
    """Starts JAX's backend, and warns if that is the CPU beside an accelerator."""
    try:
        platform = jax.default_backend()
    except RuntimeError as error:  # Such as a TPU that another process holds.
        raise LicError(
            f"JAX cannot start its devices ({reason(error)}); JAX_PLATFORMS=cpu trains without them"
        ) from None
    if platform == "cpu" and not cpu_was_asked_for() and (unused := unused_accelerator()):
        log.warning(f"training on the CPU, although this machine has {unused}")
