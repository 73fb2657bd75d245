"""A method from stock Flax layers.

lic-jax train --method=plain_flax.py:PlainFlax --size=tiny --train_data=photos --workdir=run
"""

import flax.linen as nn

from lic_jax.methods.api import EntropyCoded, MeanScale, Prior


class Encoder(nn.Module):
    channels: int

    @nn.compact
    def __call__(self, x):
        f = nn.Conv(self.channels, (8, 8), strides=4)(x - 0.5)
        f = f + nn.Conv(self.channels, (3, 3))(nn.gelu(nn.LayerNorm()(f)))
        return nn.Conv(self.channels, (8, 8), strides=4)(f) * self.param("gain", lambda _: 4.0)


class Decoder(nn.Module):
    channels: int

    @nn.compact
    def __call__(self, y):
        f = nn.ConvTranspose(self.channels, (4, 4), strides=(4, 4))(y)
        f = f + nn.Conv(self.channels, (3, 3))(nn.gelu(nn.LayerNorm()(f)))
        small = nn.initializers.normal(0.01)
        return nn.ConvTranspose(3, (4, 4), strides=(4, 4), kernel_init=small)(f) + 0.5


class PlainFlax(EntropyCoded):
    """Its latents have `channels` channels at 1/16 of the resolution, which are the defaults."""

    def transforms(self):
        return Encoder(self.config.channels), Decoder(self.config.channels)

    @property
    def schedule(self):
        n = self.config.channels
        down = [nn.Conv(n, (3, 3), strides=2), nn.relu, nn.Conv(n, (3, 3), strides=2)]
        up = [nn.ConvTranspose(n, (4, 4), (4, 4)), nn.relu, nn.Conv(2 * n, (3, 3))]
        return MeanScale(n, Prior(n), nn.Sequential(down), nn.Sequential(up))
