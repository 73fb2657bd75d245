"""VGG-16's features, with its ImageNet weights.

Simonyan and Zisserman, "Very Deep Convolutional Networks for Large-Scale Image Recognition".
"""

from __future__ import annotations

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
from jax import Array

from lic_jax import files
from lic_jax.errors import LicError, log, reason, require
from lic_jax.nn.convolve import convolve

WEIGHTS_VARIABLE = "LIC_JAX_VGG_WEIGHTS"  # Of the environment. --vgg_weights sets it.
HUB_MODEL = "timm/vgg16.tv_in1k"
MIN_SIDE = 16  # The last stage is at 1/16.
# Each stage's width, and the places of its convolutions in torchvision's `features`.
_STAGES = (
    (64, (0, 2)),
    (128, (5, 7)),
    (256, (10, 12, 14)),
    (512, (17, 19, 21)),
    (512, (24, 26, 28)),
)
_MEAN, _DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)

Stages = list[list[tuple[np.ndarray, np.ndarray]]]  # Each stage's kernels and biases.


def _download() -> str:
    hub = require("huggingface_hub", "perceptual", "downloading VGG-16")
    cached = hub.try_to_load_from_cache(HUB_MODEL, "model.safetensors")
    if isinstance(cached, str):
        return cached
    log.info(f"downloading VGG-16's weights, {HUB_MODEL} (553 MB)")
    try:
        return hub.hf_hub_download(HUB_MODEL, "model.safetensors")
    except Exception as error:  # Its clients share no base error.
        raise LicError(
            f"cannot download {HUB_MODEL} ({reason(error)}): fetch its model.safetensors from "
            f"huggingface.co, and name it with --vgg_weights or {WEIGHTS_VARIABLE}"
        ) from None


@functools.cache
def _read(path: str) -> Stages:
    stages: Stages = []
    inputs = 3
    try:
        with files.on_disk(path) as local, safetensors.safe_open(str(local), "numpy") as file:
            for width, places in _STAGES:
                stages.append([])
                for name in (f"features.{place}" for place in places):
                    kernel, bias = (file.get_tensor(f"{name}.{k}") for k in ("weight", "bias"))
                    if (kernel.shape, bias.shape) != ((width, inputs, 3, 3), (width,)):
                        raise ValueError(f"{name} has the shape {kernel.shape}")
                    kernel = kernel.transpose(2, 3, 1, 0)
                    stages[-1].append((kernel.astype("f", order="C"), bias.astype("f")))
                    inputs = width
    except (OSError, ValueError, TypeError, safetensors.SafetensorError) as error:
        raise LicError(f"cannot read {path} as VGG-16's safetensors: {reason(error)}") from None
    return stages


def weights() -> Stages:
    """From the file that the environment names, or else from Hugging Face."""
    return _read(os.environ.get(WEIGHTS_VARIABLE) or _download())


def _pooling_blocks(x: Array) -> Array:
    """[B, H, W, C] as [B, H // 2, 2, W // 2, 2, C], to pool over the axes 2 and 4."""
    batch, height, width, channels = x.shape
    whole = x[:, : height // 2 * 2, : width // 2 * 2]
    return whole.reshape(batch, height // 2, 2, width // 2, 2, channels)


def features(x: Array) -> list[Array]:
    """Each stage's last activations, at 1/1 to 1/16, of images [B, H, W, 3] in 0..1."""
    if x.ndim != 4 or x.shape[-1] != 3 or min(x.shape[1:3]) < MIN_SIDE:
        raise LicError(f"VGG-16 needs [B, H, W, 3] with sides of at least {MIN_SIDE}: {x.shape}")
    # Without the barrier, XLA would take minutes to fold their transforms into constants.
    stages = jax.lax.optimization_barrier(weights())
    f, found = (x - _MEAN) / _DEVIATION, []
    for index, stage in enumerate(stages):
        if index:
            f = _pooling_blocks(f).max(axis=(2, 4))
        for kernel, bias in stage:
            f = jnp.maximum(convolve(f, kernel, 1, ((1, 1), (1, 1))) + bias, 0)
        found.append(f)
    return found
