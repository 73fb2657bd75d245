"""Flax building blocks and the quantizers. Tensors are [B, H, W, C]."""
