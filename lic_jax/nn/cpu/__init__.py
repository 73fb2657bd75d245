"""Forms of convolution that are faster than XLA's own on a CPU."""
