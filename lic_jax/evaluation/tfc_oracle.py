"""A script for an interpreter with tensorflow-compression 2.14.1; it imports nothing of ours.

Each line of standard input names an .npz file with `value` and a distribution's parameters:

    mixture      logits, mean, scale: [..., K, C]
    normal       scale, and optionally mean
    logistic     spread, and optionally mean
    factorized   matrix_i [in, out, C], bias_i [out, C], factor_i [out, C]

The file is replaced by one with `bits`, shaped like `value`, and the gradient of their sum,
`d_NAME`, for each input. A line of output then says "done".
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

# TensorFlow's types, which only `main` imports.
Tensor = Any
Distribution = Any


def _distribution(tf: ModuleType, tfc: ModuleType, inputs: dict[str, Tensor]) -> Distribution:
    if "logits" in inputs:
        logits, mean, scale = (
            tf.linalg.matrix_transpose(inputs[k]) for k in ("logits", "mean", "scale")
        )
        return tfc.NoisyNormalMixture(loc=mean, scale=scale, weight=tf.nn.softmax(logits))
    if "spread" in inputs:
        return tfc.NoisyLogistic(loc=inputs.get("mean", 0.0), scale=inputs["spread"])
    if "scale" in inputs:
        return tfc.NoisyNormal(loc=inputs.get("mean", 0.0), scale=inputs["scale"])
    depth = sum(name.startswith("factor_") for name in inputs)
    prior = tfc.NoisyDeepFactorized(
        batch_shape=inputs["value"].shape[-1:], num_filters=(3,) * depth
    )
    # TFC has no way to pass parameters in, so its variables are replaced by tensors.
    prior.base._matrices = [tf.transpose(inputs[f"matrix_{i}"]) for i in range(depth + 1)]
    prior.base._biases = [tf.transpose(inputs[f"bias_{i}"])[..., None] for i in range(depth + 1)]
    prior.base._factors = [tf.transpose(inputs[f"factor_{i}"])[..., None] for i in range(depth)]
    return prior


def main() -> None:
    """Answers until standard input ends."""
    import tensorflow as tf
    import tensorflow_compression as tfc

    tf.config.set_visible_devices([], "GPU")
    print("ready", flush=True)
    for line in sys.stdin:
        path = line.rstrip("\n")
        with np.load(path) as stored:
            inputs = {name: tf.constant(stored[name]) for name in stored.files}
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            bits = -_distribution(tf, tfc, inputs).log_prob(inputs["value"]) / np.log(2)
        gradients = tape.gradient(bits, inputs, unconnected_gradients="zero")
        np.savez(path, bits=bits.numpy(), **{f"d_{k}": v.numpy() for k, v in gradients.items()})
        print("done", flush=True)


if __name__ == "__main__":
    main()
