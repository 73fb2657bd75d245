"""An entropy model of one's own: a Gaussian checkerboard, with window attention as its context.

Attention cannot run in fixed point, so its files are safe only on the machine that wrote them.
"""

import dataclasses

import flax.linen as nn
from plain_flax import PlainFlax

from lic_jax.methods.api import CHECKERBOARD, Gaussian, Layer, Learned, Prior

WINDOW = 4  # Pictures are padded to multiples of 64 pixels, which are 4 latents.


class WindowAttention(nn.Module):
    features: int

    @nn.compact
    def __call__(self, x):
        batch, height, width, _ = x.shape
        grid = batch * height // WINDOW, WINDOW, width // WINDOW, WINDOW, self.features
        windows = nn.Dense(self.features)(x).reshape(grid).swapaxes(1, 2)
        f = windows.reshape(-1, WINDOW**2, self.features)
        f += self.param("places", nn.initializers.normal(0.1), f.shape[1:])
        f += nn.MultiHeadDotProductAttention(num_heads=2)(nn.LayerNorm()(f))
        return f.reshape(windows.shape).swapaxes(1, 2).reshape(batch, height, width, -1)


@dataclasses.dataclass(frozen=True)
class AttentionCheckerboard:
    channels: int

    @property
    def prior(self):
        return Prior(self.channels)

    def networks(self):
        n = self.channels
        head = (Layer(1, 2 * n, "relu"), Layer(1, 2 * n))
        return {
            "hyper_analysis": (Layer(3, n, "relu", "down"), Layer(3, n, kind="down")),
            "hyper_synthesis": (Layer(3, n, "relu", "subpixel"), Layer(3, 2 * n, kind="subpixel")),
            "attention": WindowAttention(2 * n),
            "head_0": head,
            "head_1": head,
        }

    def code(self, run, y):
        """Training, the encoder and the decoder all run this one function."""
        hyper = run.network("hyper_synthesis", run.code("z", run.side_information(y), Learned()))
        known = 0
        for half, cells in enumerate(CHECKERBOARD):
            context = [run.network("attention", known, hyper)] if half else []
            out = run.network(f"head_{half}", hyper, *context)
            gaussian = Gaussian(mean=out[..., : self.channels], scale=out[..., self.channels :])
            known = known + run.code(f"y/{half}", y, gaussian, where=cells)
        return known


class AttentionContext(PlainFlax):
    @property
    def schedule(self):
        return AttentionCheckerboard(self.config.channels)
