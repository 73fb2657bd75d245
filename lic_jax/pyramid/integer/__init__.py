"""The coder of `pyramid`, which runs every network in integers and imports no JAX."""
