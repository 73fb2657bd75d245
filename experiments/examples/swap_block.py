"""`asymmetric` with window attention in place of its decoder's multi-scale block.

lic-jax train --method=swap_block.py:SwapBlock --init_from=MODEL --train_data=photos --workdir=run

MODEL is any model or workdir of `asymmetric`. All other blocks start from its weights.
"""

from lic_jax import nn
from lic_jax.methods.api import Asymmetric


class SwapBlock(Asymmetric):
    halo = 64  # Large pictures go in tiles, as those of `asymmetric` do.

    def replacements(self):
        return {"decoder/MultiScale_0": nn.WindowAttention(heads=2, style=self.style)}
