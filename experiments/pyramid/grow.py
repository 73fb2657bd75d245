"""Gives a model like pyramid-1 the networks of pyramid-2, with new weights that change little.

Usage: python experiments/pyramid/grow.py MODEL OUTPUT
"""

import sys

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from lic_jax.codec import model_file
from lic_jax.methods.experiment import configure, init_params


def main(source: str, output: str) -> None:
    module = configure("pyramid").model()
    weights = flatten_dict(init_params(module, 0))
    for name, old in flatten_dict(model_file.read(source).params).items():
        # New inputs of a layer come last, and start with no weight.
        missing = np.subtract(weights[name].shape, old.shape)
        weights[name] = np.pad(old.astype(np.float32), [(0, count) for count in missing])
    model_file.write(output, "pyramid", module, unflatten_dict(weights), lmbda=None, step=0)


if __name__ == "__main__":
    main(*sys.argv[1:])
