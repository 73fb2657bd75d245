"""The five methods at size `paper`, against their own float networks and the machine's limit."""

import functools
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import layers
from benchmarks.common import LIC_JAX, Setup, header, process, row, seconds, stepper, warm
from lic_jax import methods
from lic_jax.autoencoder import counting
from lic_jax.bitstream.container import TILES
from lic_jax.codec import model_file
from lic_jax.codec.codec import Codec
from lic_jax.methods.coded import EntropyCoded
from lic_jax.methods.experiment import configure, param_shapes
from lic_jax.pictures import images

FIVE = methods.NAMES[:5]
_CROP, _BATCH = 192, 2


def matmul_rate() -> float:
    """The best of several float32 products, in multiply-accumulates per second."""
    product, rates = jax.jit(jnp.dot), []
    for side in (1024, 2048):
        x = jax.random.normal(jax.random.key(0), (side, side))
        rates.append(side**3 / min(seconds(functools.partial(product, x, x)) for _ in range(8)))
    return max(rates)


def _coding(setup: Setup, name: str, limit: float, slowest: list[str]) -> list[str]:
    path, picture = setup.untrained(configure(name, "paper")), images.read(setup.images[0])
    pipeline = Codec(model_file.read(path), "builtin")
    module, transforms, size = (
        pipeline.exported.module,
        pipeline.coder.transforms,
        picture.rgb.shape[:2],
    )
    encoded = pipeline.encode(picture)
    data, content, tile = encoded.data, encoded.coded, TILES[encoded.coded.tile]
    rate = module.rate(encoded.coded.setting)
    jobs = {
        "encode": lambda: pipeline.encode(picture),
        "decode": lambda: pipeline.decode(data),
        "analysis": lambda: transforms.analyze(picture.rgb, tile, rate),
        "synthesis": lambda: transforms.synthesize(content.y_hat, size, tile, rate),
    }
    if isinstance(module, EntropyCoded):
        jobs["entropy"] = lambda: encoded.coded.estimated_bits()
        jobs["entropy"]()
    jobs["synthesis"]()
    rounds = [{job: seconds(action) for job, action in jobs.items()} for _ in range(3)]
    t = {job: statistics.median(times[job] for times in rounds) for job in jobs}
    # resgdn's encoder must also synthesise, to find the residual.
    floats = t["analysis"] + t.get("entropy", t["synthesis"]), t["synthesis"] + t.get("entropy", 0)
    macs = sum(counting.transform_macs(module)) * size[0] * size[1]
    slowest.append(row(name, layers.slowest(pipeline, picture.rgb, content.y_hat, limit)))

    file = setup.scratch / "paper.lic"
    file.write_bytes(data)
    flags = f"--model={path}", "--range_coder=builtin", "--force"
    peaks = [process(*LIC_JAX, "decompress", file, f"{file}.png", *flags)[1] for _ in range(2)]
    return [
        f"{t['encode']:.2f} ({t['encode'] / floats[0]:.2f}x)",
        f"{t['decode']:.2f} ({t['decode'] / floats[1]:.2f}x)",
        f"{macs / (t['analysis'] + t['synthesis']) / limit:.0%}",
        f"{peaks[-1]:.0f}",
    ]


def _training(setup: Setup, name: str, limit: float) -> str:
    experiment, pixels = configure(name, "paper"), setup.crops(_BATCH, _CROP)
    module, x = experiment.model(), pixels.astype(np.float32)

    def forward(params: Any) -> Any:
        return module.apply({"params": params}, x, None, 0.01, 0, 0, method="loss")[0]

    # The backward pass is counted as twice the forward one.
    macs = 3 * counting.count_macs(jax.make_jaxpr(forward)(param_shapes(module)).jaxpr)
    step = warm(stepper(experiment, pixels), 2)
    return f"{step:.2f} ({macs / step / limit:.0%})"


def run(setup: Setup) -> Iterator[str]:
    limit, slowest = matmul_rate(), list[str]()
    yield f"float32 matmul: {2 * limit / 1e9:.0f} GFLOPS\n"
    yield header("Method", "Encode, s", "Decode, s", "Forward", "Decode, MB", "Train step, s")
    for name in filter(setup.wants, FIVE):
        yield row(name, *_coding(setup, name, limit, slowest), _training(setup, name, limit))
    yield "\n" + header("Method", "Slowest layers: time in all (share of the matmul rate)")
    yield from slowest
