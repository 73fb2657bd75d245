"""Compiled kernels: the one place that knows Numba and llvmlite."""
