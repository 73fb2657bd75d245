"""All of the `pyramid` codec: its float model, its integer coder and its effort."""
