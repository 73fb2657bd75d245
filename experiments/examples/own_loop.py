"""The parts of lic_jax.nn in a model and an Optax loop of one's own, down to real bytes.

python own_loop.py [STEPS]    Its photographs are scikit-image's, from the `demo` extra.
"""

import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import skimage.data

from lic_jax import metrics
from lic_jax import nn as parts

CHANNELS, SIDE, LMBDA = 16, 64, 0.01
GAUSSIAN = parts.GaussianEntropyModel()


class ScaleHyperprior(nn.Module):
    def setup(self):
        n = CHANNELS
        self.analysis = nn.Sequential([parts.Conv(5, n, 2), parts.GDN(), parts.Conv(5, n, 2)])
        self.synthesis = nn.Sequential(
            [parts.TransposedConv(5, n), parts.GDN(inverse=True), parts.TransposedConv(5, 3)]
        )
        self.hyper_analysis = nn.Conv(4, (4, 4), strides=4)
        self.hyper_synthesis = nn.ConvTranspose(n, (4, 4), strides=(4, 4))
        self.side = parts.FactorizedEntropyModel(4)

    def scale(self, z_hat):
        return nn.softplus(self.hyper_synthesis(z_hat))

    def __call__(self, x, key=None):
        """The reconstruction and its bits. Without a key, latents are rounded."""
        keys = (None, None) if key is None else jax.random.split(key)
        y = self.analysis(8 * (x - 0.5))
        z_hat, z_bits = self.side(self.hyper_analysis(jnp.abs(y)), keys[0])
        y_hat, y_bits = GAUSSIAN(y, 0.0, self.scale(z_hat), keys[1])
        return self.synthesis(y_hat) / 8 + 0.5, y_bits.sum() + z_bits.sum()

    def compress(self, x):
        y = self.analysis(8 * (x - 0.5))
        z = self.hyper_analysis(jnp.abs(y))
        scale = self.scale(self.side(z)[0])
        return self.side.compress(z), GAUSSIAN.compress(y, 0.0, scale), z.shape

    def decompress(self, z_bytes, y_bytes, z_shape):
        scale = self.scale(self.side.decompress(z_bytes, z_shape))
        return self.synthesis(GAUSSIAN.decompress(y_bytes, 0.0, scale)) / 8 + 0.5


def main(steps=300):
    photo, random = skimage.data.astronaut() / np.float32(255), np.random.default_rng(0)
    model, optimizer = ScaleHyperprior(), optax.adam(optax.cosine_decay_schedule(5e-3, steps))
    variables = jax.jit(model.init)(jax.random.key(0), photo[None, :SIDE, :SIDE])
    state = optimizer.init(variables)

    def loss(variables, x, key):
        x_hat, bits = model.apply(variables, x, key)
        return bits / x[..., 0].size + LMBDA * 255**2 * jnp.mean((x - x_hat) ** 2)

    @jax.jit
    def step(variables, state, x, key):
        value, gradient = jax.value_and_grad(loss)(variables, x, key)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(variables, updates), state, value

    for index in range(steps):
        corners = random.integers(len(photo) - SIDE, size=(4, 2))
        x = np.stack([photo[top : top + SIDE, left : left + SIDE] for top, left in corners])
        variables, state, value = step(variables, state, x, jax.random.key(index))
        if index % 100 == 0:
            print(f"step {index}: loss {value:.3f}")

    pixels, codec = skimage.data.chelsea()[:256, :256], model.bind(variables)
    x = pixels[None] / np.float32(255)
    z_bytes, y_bytes, z_shape = codec.compress(x)
    decoded = np.uint8(np.rint(255 * codec.decompress(z_bytes, y_bytes, z_shape)[0].clip(0, 1)))
    size, estimate = len(z_bytes) + len(y_bytes), codec(x)[1] / 8
    print(f"{size} bytes (estimated: {estimate:.0f}), {metrics.psnr(pixels, decoded):.2f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
