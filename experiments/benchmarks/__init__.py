"""The parts of experiments/benchmark.py. Each yields the lines of a Markdown table."""
