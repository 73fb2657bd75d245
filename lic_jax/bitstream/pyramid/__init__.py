"""The `pyramid` method's coding, in integers and without JAX."""
