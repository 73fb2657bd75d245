"""Flax blocks, quantizers and entropy models."""
