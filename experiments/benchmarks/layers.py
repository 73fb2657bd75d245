"""Finds the convolutions that take longest, by timing each distinct one alone."""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.common import warm
from lic_jax.autoencoder import counting, transforms
from lic_jax.codec.codec import Codec
from lic_jax.nn.convolve import convolve


def _convolutions(jaxpr: Any) -> Iterator[tuple[Any, ...]]:
    for equation in counting.equations(jaxpr):
        if equation.primitive.name == "conv_general_dilated":
            x, kernel = (v.aval.shape for v in equation.invars)
            yield x, kernel, equation.params["window_strides"], equation.params["padding"]


def slowest(pipeline: Codec, pixels: np.ndarray, y_hat: np.ndarray, limit: float) -> str:
    """The three that lose the most time against the rate `limit`."""
    counts, valid = collections.Counter[Any](), np.array(pixels.shape[:2])
    for function, x in ((transforms.analysis, pixels[None]), (transforms.synthesis, y_hat)):
        program = jax.make_jaxpr(functools.partial(function, pipeline.exported.module))
        counts.update(_convolutions(program(pipeline.exported.params, x, valid, np.ones(2)).jaxpr))
    found = []
    for (x, kernel, strides, padding), count in counts.items():
        layer = functools.partial(convolve, stride=strides[0], padding=padding)
        inputs = jax.device_put([np.ones(shape, np.float32) for shape in (x, kernel)])
        run = functools.partial(jax.jit(layer), *inputs)
        time = warm(run, 3)
        share = x[1] * x[2] * math.prod(kernel) / math.prod(strides) / time / limit
        label = "{}x{} {} to {}".format(*kernel) + f" at 1/{len(pixels) // x[1]}"
        label += ", stride 2" if strides[0] > 1 else ""
        found.append((count * time * (1 - share), f"{label}: {count * time:.2f} s ({share:.0%})"))
    return "; ".join(text for _, text in sorted(found, reverse=True)[:3])
