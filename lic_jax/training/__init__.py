"""Input pipeline, pmapped step, loop, checkpoints, sweeps and export."""
