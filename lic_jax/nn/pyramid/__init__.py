"""The `pyramid` method's networks, in float, as they are trained."""
