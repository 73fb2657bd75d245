"""lic_jax and CompressAI in turn, on the same weights and images."""

import contextlib
import functools
import json
import statistics
import time
from collections.abc import Iterator

import numpy as np

import lic_jax
from benchmarks.common import LIC_JAX, Peer, Setup, header, process, row, seconds, spread, stepper
from lic_jax.codec.codec import Codec
from lic_jax.methods.experiment import configure
from lic_jax.pictures import images
from lic_jax.workflows import compressai

# CompressAI's class and widths, then our method and settings.
MODELS = {
    "mean-scale": (
        ("MeanScaleHyperprior", {"N": 128, "M": 192}),
        ("mbt2018", {"channels": 128, "context": False}),
    ),
    "mbt2018": (("JointAutoregressiveHierarchicalPriors", {"N": 192, "M": 192}), ("mbt2018", {})),
    "cheng2020": (("Cheng2020Attention", {"N": 128}), ("cheng2020", {})),
}
_STEPS = 5


def _row(name: str, job: str, pairs: list[tuple[float, float]]) -> str:
    peers, ours = zip(*pairs, strict=True)
    ratio = statistics.median(peers) / statistics.median(ours)
    return row(name, f"{job}, s", spread(peers), spread(ours), f"{ratio:.2f}")


def _coding(setup: Setup, peer: Peer, name: str, codec: Codec) -> Iterator[str]:
    photos, decoding, encoding = [images.read(path).rgb for path in setup.images], [], []
    for pixels in {photo.shape: photo for photo in photos}.values():  # Each shape compiles once.
        codec.decompress(codec.compress(pixels))
    peer("code", setup.images[0])
    for path, pixels in zip(setup.images, photos, strict=True):
        result, start = peer("code", path), time.perf_counter()
        data = codec.compress(pixels)
        middle = time.perf_counter()
        codec.decompress(data)
        decoding.append((result["decode"], time.perf_counter() - middle))
        encoding.append((result["encode"], middle - start))
    yield _row(name, "decode", decoding)
    yield _row(name, "encode", encoding)


def _race(setup: Setup, peer: Peer, name: str) -> Iterator[str]:
    theirs, (method, settings) = MODELS[name]
    crops, checkpoint = setup.scratch / "crops.npy", setup.scratch / "peer.pth"
    np.save(crops, setup.crops(4, 256))
    peer("build", *theirs)
    step = stepper(configure(method, "paper", **settings), np.load(crops))
    peer("step", crops, 1e-4)
    step()
    steps = [(peer("step", crops, 1e-4), seconds(step)) for _ in range(_STEPS)]

    model, file = setup.scratch / "imported.safetensors", setup.scratch / "race.lic"
    compressai.convert(method, peer.save(checkpoint), model)
    codec = lic_jax.load(model, range_coder="builtin")
    yield from _coding(setup, peer, name, codec)
    yield _row(name, "train step", steps)
    if name == "mean-scale":
        shipped = lic_jax.load(range_coder="builtin")
        yield from _coding(setup, peer, "shipped, against mean-scale", shipped)

    file.write_bytes(codec.compress(images.read(setup.images[-1]).rgb))
    calls = [["build", *theirs], ["load", str(checkpoint)], ["decode", *peer("last_code")]]
    peak = process(*peer.command, stdin="\n".join(map(json.dumps, calls)))[1]
    flags = f"--model={model}", "--range_coder=builtin", "--force"
    decode = functools.partial(process, *LIC_JAX, "decompress", file, f"{file}.png", *flags)
    ours = [decode()[1] for _ in range(2)][-1]  # The second has the compilation cache.
    yield row(name, "peak memory to decode, MB", f"{peak:.0f}", f"{ours:.0f}", f"{peak / ours:.2f}")


def run(setup: Setup) -> Iterator[str]:
    yield header("Model", "Measure", "CompressAI", "lic_jax", "Ratio")
    with contextlib.closing(Peer(setup.peer_python, setup.reuse_memory)) as peer:
        for name in filter(setup.wants, MODELS):
            yield from _race(setup, peer, name)
