"""Converts CompressAI's state dicts into model files."""

from __future__ import annotations

import collections
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import safetensors.numpy

from lic_jax import files, methods
from lic_jax.bitstream.model_format import Params
from lic_jax.codec import model_file
from lic_jax.errors import LicError, reason, require

# Constants and coding tables, which we make ourselves.
_BUFFERS = re.compile(
    r"gaussian_conditional\.|_reparam\.|\.(mask|target|bound|_offset|_quantized_cdf|_cdf_length)$"
)
# Wrappers, and the names that differ between CompressAI's versions.
_RENAMES = (
    (r"^(module\.|_orig_mod\.)+", ""),
    (r"\.downsample\.", ".skip."),
    (r"^latent_codec\.(hyper\.|z\.|(?=h_[as]\.))", ""),
    (r"\._(matrix|matrices\.)(\d)$", r".matrices.\2"),
    (r"\._(bias|biases\.)(\d)$", r".biases.\2"),
    (r"\._(factor|factors\.)(\d)$", r".factors.\2"),
)


def _load(path: files.PathLike) -> Mapping[str, np.ndarray]:
    """A checkpoint's tensors, by their names in it."""
    if str(path).endswith(".safetensors"):
        try:
            return safetensors.numpy.load(files.read_bytes(path))
        except safetensors.SafetensorError as error:
            raise LicError(f"{path} is not a whole safetensors file: {reason(error)}") from None
    try:
        open(path, "rb").close()
    except OSError as error:
        raise LicError(f"cannot read {path}: {reason(error)}") from None
    torch = require("torch", "compressai", "reading a PyTorch checkpoint")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # Its message advises loading the pickle in full, which is never safe.
        raise LicError(
            f"{path} is not a PyTorch checkpoint of weights alone: save model.state_dict()"
        ) from None
    for key in ("network", "state_dict", "model_state_dict", "model", "net"):
        stored = stored.get(key, stored) if isinstance(stored, Mapping) else {}
    items = stored.items() if isinstance(stored, Mapping) else ()
    return {str(k): v.detach().float().numpy() for k, v in items if isinstance(v, torch.Tensor)}


class _Weights:
    """Hands out each tensor once, in our layout, so that what is left over can be named."""

    def __init__(self, stored: Mapping[str, np.ndarray]):
        self.unused: dict[str, np.ndarray] = {}
        for name, value in stored.items():
            for pattern, replacement in _RENAMES:
                name = re.sub(pattern, replacement, name)
            if not _BUFFERS.search(name):
                self.unused[name] = np.asarray(value, np.float32)

    def has(self, prefix: str) -> bool:
        return any((name + ".").startswith(prefix + ".") for name in self.unused)

    def conv(self, at: str) -> Params:
        """From PyTorch's kernel [out, in, H, W] to ours, [H, W, in, out]."""
        return {
            "kernel": self.unused.pop(f"{at}.weight").transpose(2, 3, 1, 0),
            "bias": self.unused.pop(f"{at}.bias"),
        }

    def transposed(self, at: str) -> Params:
        """PyTorch keeps this kernel as [in, out, H, W]."""
        layer = self.conv(at)
        return {**layer, "kernel": layer["kernel"].swapaxes(2, 3)}

    def subpixel(self, at: str) -> Params:
        """PixelShuffle keeps a channel's four phases together; we keep a phase's channels."""
        return {
            name: value.reshape(*value.shape[:-1], -1, 4).swapaxes(-1, -2).reshape(value.shape)
            for name, value in self.conv(f"{at}.0").items()
        }

    def gdn(self, at: str) -> Params:
        return {"beta": self.unused.pop(f"{at}.beta"), "gamma": self.unused.pop(f"{at}.gamma").T}

    def layers(self, at: str, places: Iterable[int] = (0, 2, 4)) -> Params:
        """The convolutions of a `Sequential`, whose odd places hold activations."""
        return _layers(*(self.conv(f"{at}.{place}") for place in places))

    def convs(self, at: str, *names: object) -> Params:
        return {f"Conv_{i}": self.conv(f"{at}.{name}") for i, name in enumerate(names)}

    def block(self, at: str) -> tuple[str, Params]:
        """Our class's name and the weights for one entry of a transform, known by its parts."""
        if self.has(f"{at}.conv_a"):
            units = [f"{at}.conv_{branch}.{i}.conv" for branch in "ab" for i in range(3)]
            bottlenecks = {
                f"Bottleneck_{i}": self.convs(unit, 0, 2, 4) for i, unit in enumerate(units)
            }
            return "Attention", bottlenecks | self.convs(at, "conv_b.3")
        if self.has(f"{at}.gdn"):
            convs = self.convs(at, "conv1", "conv2", "skip")
            return "Down", convs | {"GDN_0": self.gdn(f"{at}.gdn")}
        if self.has(f"{at}.igdn"):
            ups = {
                f"SubpixelConv_{i}": self.subpixel(f"{at}.{n}")
                for i, n in enumerate(("subpel_conv", "upsample"))
            }
            return "Up", ups | self.convs(at, "conv") | {"GDN_0": self.gdn(f"{at}.igdn")}
        if self.has(f"{at}.conv3"):
            return "Bottleneck", self.convs(at, "conv1", "conv2", "conv3")
        if self.has(f"{at}.conv1"):
            return "Residual", self.convs(at, "conv1", "conv2")
        if self.has(f"{at}.gamma"):
            return "GDN", self.gdn(at)
        if self.has(f"{at}.0"):
            return "SubpixelConv", self.subpixel(at)
        if at.startswith("g_s"):
            return "TransposedConv", self.transposed(at)
        return "Conv", self.conv(at)

    def blocks(self, at: str) -> Params:
        """A whole transform, with its blocks named as Flax numbers them."""
        params: Params = {}
        counts = collections.Counter[str]()
        places = {int(name.split(".")[1]) for name in self.unused if name.startswith(f"{at}.")}
        for place in sorted(places) or [0]:
            kind, block = self.block(f"{at}.{place}")
            params[f"{kind}_{counts[kind]}"] = block
            counts[kind] += 1
        return params

    def prior(self) -> Params:
        """The factorized prior."""
        at = "entropy_bottleneck"
        params = {f"matrix_{i}": self.unused.pop(f"{at}.matrices.{i}").T for i in range(5)}
        params |= {f"bias_{i}": self.unused.pop(f"{at}.biases.{i}")[..., 0].T for i in range(5)}
        params |= {f"factor_{i}": self.unused.pop(f"{at}.factors.{i}")[..., 0].T for i in range(4)}
        return params | {"medians": self.unused.pop(f"{at}.quantiles")[:, 0, 1]}


class _Converted(NamedTuple):
    """A model's settings, as its tensors' shapes show them, and its parts without the prior."""

    config: dict[str, object]
    encoder: Params
    decoder: Params
    entropy: Params


def _layers(*layers: Params) -> Params:
    return {f"layer_{i}": layer for i, layer in enumerate(layers)}


def _context(w: _Weights) -> Params:
    head = w.layers("entropy_parameters")
    return {"context": _layers(w.conv("context_prediction")), "head": head}


def _mbt2018(w: _Weights) -> _Converted:
    encoder, decoder = {"Conv_0": w.conv("g_a.6")}, {"TransposedConv_0": w.transposed("g_s.6")}
    for i in range(3):
        encoder[f"AnalysisStage_{i}"] = {
            "Conv_0": w.conv(f"g_a.{2 * i}"),
            "GDN_0": w.gdn(f"g_a.{2 * i + 1}"),
        }
        decoder[f"SynthesisStage_{i}"] = {
            "TransposedConv_0": w.transposed(f"g_s.{2 * i}"),
            "GDN_0": w.gdn(f"g_s.{2 * i + 1}"),
        }
    context = w.has("context_prediction")
    entropy = {
        "hyper_analysis": w.layers("h_a"),
        "hyper_synthesis": _layers(w.transposed("h_s.0"), w.transposed("h_s.2"), w.conv("h_s.4")),
        **(_context(w) if context else {}),
    }
    n, m = encoder["Conv_0"]["kernel"].shape[2:]
    config = {"channels": n, "latent_channels": m, "context": context}
    return _Converted(config, encoder, decoder, entropy)


def _cheng2020(w: _Weights) -> _Converted:
    encoder, decoder = w.blocks("g_a"), w.blocks("g_s")
    entropy = {
        "hyper_analysis": w.layers("h_a", range(0, 10, 2)),
        "hyper_synthesis": _layers(
            w.conv("h_s.0"),
            w.subpixel("h_s.2"),
            w.conv("h_s.4"),
            w.subpixel("h_s.6"),
            w.conv("h_s.8"),
        ),
        **_context(w),
    }
    config: dict[str, object] = {
        "channels": len(entropy["hyper_analysis"]["layer_0"]["bias"]),
        "attention": "Attention_0" in encoder,
    }
    return _Converted(config, encoder, decoder, entropy)


def _hyperprior(w: _Weights) -> _Converted:
    encoder, decoder, entropy = w.blocks("g_a"), w.blocks("g_s"), {}
    if w.has("h_a"):
        entropy["hyper_analysis"] = w.layers("h_a")
        ups = w.transposed("h_s.0"), w.transposed("h_s.2")
        entropy["hyper_synthesis"] = _layers(*ups, w.conv("h_s.4"))
    n, m = encoder["Conv_3"]["kernel"].shape[2:]
    config = {"channels": n, "latent_channels": m, "factorized": not entropy}
    config["nonlinearity"] = "gdn" if "GDN_0" in encoder else "relu"
    return _Converted(config, encoder, decoder, entropy)


def _elic(w: _Weights) -> _Converted:
    encoder, decoder = w.blocks("g_a"), w.blocks("g_s")
    ups = w.transposed("h_s.0"), w.transposed("h_s.2")
    official = len(w.unused["h_s.4.weight"]) != len(w.unused["h_s.4.bias"])
    last = w.transposed("h_s.4") if official else w.conv("h_s.4")
    if official:  # At stride 1, a transposed convolution is a plain one turned by half.
        last["kernel"] = last["kernel"][::-1, ::-1]
    entropy = {
        "hyper_analysis": w.layers("h_a"),
        "hyper_synthesis": _layers(*ups, last),
    }
    groups: list[int] = []
    while w.has(at := f"latent_codec.y.latent_codec.y{len(groups)}") or not groups:
        k, spatial = len(groups), w.conv(f"{at}.context_prediction")
        checkerboard = np.indices(spatial["kernel"].shape[:2]).sum(axis=0) % 2
        spatial["kernel"] = spatial["kernel"] * checkerboard[..., None, None]
        entropy[f"spatial_{k}"] = _layers(spatial)
        entropy[f"head_{k}"] = w.layers(f"{at}.entropy_parameters")
        if k:
            entropy[f"channel_{k}"] = w.layers(f"latent_codec.y.channel_context.y{k}")
        groups.append(spatial["kernel"].shape[2])
    config: dict[str, object] = {"channels": len(ups[0]["bias"]), "groups": groups}
    config["variant"] = "official" if official else "chandelier"
    return _Converted(config, encoder, decoder, entropy)


_READERS = {"hyperprior": _hyperprior, "mbt2018": _mbt2018, "cheng2020": _cheng2020, "elic": _elic}


def convert(
    method: str, checkpoint: files.PathLike, output: files.PathLike, lmbda: float | None = None
) -> None:
    """Writes a checkpoint of one of CompressAI's models as a model file of our `method`."""
    if method not in _READERS:
        raise LicError(f"import reads {', '.join(_READERS)}, not {method!r}")
    weights = _Weights(_load(checkpoint))
    try:
        config, encoder, decoder, entropy = _READERS[method](weights)
        entropy["prior"] = weights.prior()
    except KeyError as error:
        raise LicError(f"{checkpoint} is not a CompressAI {method}: it lacks {error}") from None
    except (ValueError, IndexError) as error:
        raise LicError(f"{checkpoint} is not a CompressAI {method}: {reason(error)}") from None
    for name in weights.unused:
        raise LicError(f"{checkpoint} is not a CompressAI {method}: it also has {name!r}")
    params = {"encoder": encoder, "decoder": decoder, "entropy": entropy}
    cls = methods.get(method)
    module = cls(cls.Config.from_dict({**config, "medians": True}))
    model_file.write(output, method, module, params, lmbda, 0, checked=True)
