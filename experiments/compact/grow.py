"""Deepens a `compact` model's decoder to the `small` size. The new blocks start as the identity.

python experiments/compact/grow.py MODEL OUTPUT
"""

import sys

import jax

from lic_jax.codec import model_file
from lic_jax.methods.experiment import configure, init_params


def places(counts: tuple[int, ...]) -> dict[tuple[int, int], str]:
    """The names of a decoder's corrections, by stage and position."""
    order = [(stage, index) for stage in (2, 1, 0) for index in range(counts[stage])]
    return {place: f"Correction_{number}" for number, place in enumerate(order)}


if __name__ == "__main__":
    source, output = sys.argv[1:]
    old, module = model_file.read(source), configure("compact", "small").model()
    fresh = jax.device_get(init_params(module, 0))["decoder"]
    trained, decoder = places(old.module.config.decoder_blocks), dict(old.params["decoder"])
    for place, name in places(module.config.decoder_blocks).items():
        decoder[name] = old.params["decoder"][trained[place]] if place in trained else fresh[name]
    model_file.write(output, "compact", module, {**old.params, "decoder": decoder}, None, old.step)
