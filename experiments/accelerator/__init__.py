"""What experiments/accelerator.sh runs."""
