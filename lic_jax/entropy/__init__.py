"""Probability models of latents: in float for training, in exact fixed point for coding."""
