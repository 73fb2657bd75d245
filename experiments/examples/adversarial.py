"""A loss of one's own: a distortion, an extra term, and a discriminator with its own state."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import optax
from plain_flax import PlainFlax

from lic_jax.methods.api import Adversary, CodedConfig


@dataclasses.dataclass(frozen=True)
class AdversarialConfig(CodedConfig):
    """Each field can be changed with --set."""

    edge_weight: float = 2.0
    adversarial_weight: float = 0.1


class Discriminator(nn.Module):
    """Scores patches. Spectral normalisation keeps state from step to step."""

    channels: int

    @nn.compact
    def __call__(self, x):
        for features in (self.channels, 2 * self.channels):
            layer = nn.SpectralNorm(nn.Conv(features, (4, 4), strides=4))
            x = nn.leaky_relu(layer(x, update_stats=True), 0.2)
        return nn.Dense(1)(x)


class Adversarial(PlainFlax):
    Config = AdversarialConfig

    def distortion(self, x, x_hat):
        """Huber's loss in place of the squared error, on the same scale for small errors."""
        return 2 * optax.huber_loss(255 * x_hat, 255 * x, delta=16).mean()

    def extra_losses(self, x, out):
        error = out.x_hat - x
        edges = sum(jnp.abs(jnp.diff(error, axis=axis)).mean() for axis in (1, 2))
        return {"edges": self.config.edge_weight * edges}

    @property
    def adversary(self):
        def loss(judge, x, out):
            return nn.softplus(-judge(x)).mean() + nn.softplus(judge(out.x_hat)).mean()

        def codec_loss(judge, x, out):
            return self.config.adversarial_weight * nn.softplus(-judge(out.x_hat)).mean()

        network = Discriminator(self.config.channels)
        return Adversary(network, optax.adam(1e-3, b1=0.5), loss, codec_loss)
