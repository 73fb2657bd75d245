"""The picture coder of every method that has a Flax encoder and decoder."""
