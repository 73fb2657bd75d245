"""A job in a process where one hand-written part is replaced by the plain library call.

python -m benchmarks.plain PART|none JOB ARGUMENT...
"""

import ctypes
import functools
import sys
from typing import Any

import numpy as np

from lic_jax.cli import main, process


def numpy_product() -> None:
    from lic_jax.native import gather_dot

    def product(x: Any, positions: Any, taps: Any, kernel: Any) -> Any:
        return x[positions[:, None] + taps].reshape(len(positions), -1) @ kernel

    gather_dot.pack = lambda kernel: kernel.reshape(-1, kernel.shape[-1]).astype(np.float64)
    gather_dot.gather_dot = product


def numba_cache() -> None:
    from lic_jax.native import compiler

    def call(kernel: Any) -> Any:
        kernel.compiled = kernel.compile(numba_cache=True)
        types = [ctypes.c_int64 if kind is int else ctypes.c_void_p for kind in kernel.c_types]
        return ctypes.CFUNCTYPE(ctypes.c_int64, *types)(kernel.compiled.address)

    compiler.Kernel._call = functools.cached_property(call)
    compiler.Kernel._call.__set_name__(compiler.Kernel, "_call")


def jax_cache() -> None:
    from lic_jax.runtime import programs

    programs.is_kept = lambda module: False


def replace(module: str, name: str, value: Any) -> None:
    setattr(__import__(f"lic_jax.nn.{module}", fromlist=[name]), name, value)


def xla_gradients() -> None:
    from lic_jax.nn import convolve

    convolve._convolve = convolve._by_xla


PLAIN = {
    "none": lambda: None,
    "kernel": numpy_product,
    "loader": numba_cache,
    "programs": jax_cache,
    "winograd": lambda: replace("cpu.winograd", "pays", lambda *_: False),
    "winograd-backward": lambda: replace("cpu.winograd", "pays_backward", lambda *_: False),
    "gradients": xla_gradients,
}


def timed(job: str, subject: str, data: str) -> float:
    """Warm seconds to "encode" or "decode" an image with a model, or to "step" a method."""
    import lic_jax
    from benchmarks.common import stepper, warm
    from lic_jax.methods.experiment import configure
    from lic_jax.pictures import images

    pixels = images.read(data).rgb
    if job == "step":
        experiment = configure(*subject.split(":"))
        side = min(experiment.recipe.crop_size, 256)
        return warm(stepper(experiment, np.stack([pixels[:side, :side]] * 4)), 5)
    codec = lic_jax.load(subject, range_coder="builtin")
    file = codec.compress(pixels)
    return warm(lambda: codec.compress(pixels) if job == "encode" else codec.decompress(file), 9)


if __name__ == "__main__":
    part, job, *arguments = sys.argv[1:]
    process.prepare()
    PLAIN[part]()
    if job in main.COMMANDS:
        sys.exit(main.run([job, *arguments]))
    print(timed(job, *arguments))
