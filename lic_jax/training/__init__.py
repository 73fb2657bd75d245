"""The pmapped step, the loop, checkpoints, sweeps and export."""
