"""The start with which each paper's own layers are a DCT codec."""

import jax
import numpy as np
import pytest
from scipy import fft

from lic_jax import LicError
from lic_jax.methods.experiment import configure
from lic_jax.training import dct_start
from support import photo

X = photo(64, 64)[None, ..., 1:2].repeat(3, -1) / np.float32(255)  # Colour gets few channels.
RANGE = {"lmbda_range": (0.002, 0.02)}
NARROW = {
    "asymmetric": {"widths": (4, 12, 24, 32, 48), **RANGE},
    "dual_branch": {"widths": (4, 12, 24, 32, 48), "latent_channels": 48, **RANGE},
    "backproj": {"widths": (4, 12, 24, 32, 48), **RANGE},
    "adaptive": {"widths": (4, 12, 16, 24, 24), "gains": True},
    "resgdn": {"widths": (4, 12, 16, 16, 16)},
}


def psnr(x_hat):
    return -10 * np.log10(np.mean((x_hat - X) ** 2))


def low_pass(block, kept):
    """X with only the lowest kept x kept frequencies of each block."""
    blocks = X.reshape(64 // block, block, 64 // block, block, 3)
    spectrum = fft.dctn(blocks, axes=(1, 3))
    spectrum[:, kept:] = spectrum[:, :, :, kept:] = 0
    return fft.idctn(spectrum, axes=(1, 3)).reshape(X.shape)


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[pytest.mark.slow] * (m != "adaptive")) for m in NARROW]
)
def test_the_untrained_networks_pass_what_a_dct_of_their_width_would(method, monkeypatch):
    monkeypatch.setattr(dct_start, "_QUIET", 1e-4)  # What the quiet branches add is left out.
    experiment = configure(method, "tiny", **NARROW[method])
    model, params = experiment.model(), dct_start.first_params(experiment)

    def through(model, x):
        return model.synthesize(model.latent(model.analyze(x)))

    x_hat = jax.jit(lambda p: model.apply({"params": p}, X, method=through))(params)
    kept = {"resgdn": 2, "adaptive": 3}.get(method, 4)  # A square within what the latents hold.
    assert psnr(x_hat) > psnr(low_pass(model.stride, kept)) > psnr(X.mean()) + 3


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("mbt2018", RANGE, "five papers"),
        ("adaptive", {"shortcuts": True, **RANGE}, "shortcuts=false"),
        ("adaptive", {}, "needs --lmbda_range"),
        ("resgdn", {}, "at least 4 channels"),
    ],
)
def test_what_cannot_start_so_is_refused(method, settings, words):
    with pytest.raises(LicError, match=words):
        dct_start.check(configure(method, "tiny", **settings).model())
