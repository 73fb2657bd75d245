"""LPIPS 0.1 on AlexNet, through its authors' package, on the CPU."""

from __future__ import annotations

import contextlib
import hashlib
import io
import sys
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from lic_jax import files
from lic_jax.errors import LicError, reason, require

MIN_SIDE = 31  # AlexNet's second pooling has no output below this.

StateDict = Mapping[str, Any]  # PyTorch's tensors by name. PyTorch is optional.


def _library(name: str) -> ModuleType:
    return require(name, "lpips", "LPIPS")


def _download() -> StateDict:
    """The package would fetch the same file itself, but load it as a full pickle."""
    weights = _library("torchvision").models.AlexNet_Weights.IMAGENET1K_V1
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return weights.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except Exception as error:  # The network, the disk, the hash or a damaged cache.
        cause = reason(error) if isinstance(error, OSError) else "the file is damaged"
        raise LicError(
            f"cannot get LPIPS's backbone ({cause}): "
            f"fetch {weights.url} and name it with --lpips_backbone"
        ) from None


def _read(path: str) -> StateDict:
    data, torch = files.read_bytes(path), _library("torch")
    try:
        if path.lower().endswith(".safetensors"):
            return _library("safetensors.torch").load(data)
        return dict(torch.load(io.BytesIO(data), map_location="cpu", weights_only=True))
    except Exception:  # Its message advises loading the pickle in full, which is never safe.
        raise LicError(f"{path} is not a whole file of PyTorch weights alone") from None


class Lpips:
    """The metric, on the weights in the file `backbone`, or else on torchvision's download."""

    def __init__(self, backbone: str | None):
        self._lpips, self._torch = _library("lpips"), _library("torch")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The package uses torchvision's older arguments.
            stored = _read(backbone) if backbone else _download()
            self._model = self._lpips.LPIPS(net="alex", pnet_rand=True, verbose=False)
        digest = hashlib.sha256()
        for name, parameter in self._model.net.named_parameters():
            key = "features." + name.split(".", 1)[1]  # slice2.3.bias is features.3.bias.
            found = stored.get(key)
            if found is None or not self._torch.is_tensor(found) or found.shape != parameter.shape:
                raise LicError(
                    f"{backbone or 'the downloaded backbone'} is not torchvision's AlexNet: "
                    f"it has no {key} of shape {tuple(parameter.shape)}"
                )
            digest.update(parameter.data.copy_(found).numpy().tobytes())
        self.digest = digest.hexdigest()[:16]

    def distance(self, original: np.ndarray, decoded: np.ndarray) -> float:
        """The LPIPS between two uint8 [H, W, 3]."""
        with self._torch.inference_mode():
            return float(self._model(*map(self._lpips.im2tensor, (original, decoded))))
