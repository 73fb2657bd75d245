"""Latents to bytes and back, in integer arithmetic. Nothing here imports JAX."""
