"""Flags and messages. Modules here import JAX only inside a running command."""
