"""Entropy coding with no JAX: tables, distributions, schedules and their exact passes."""
