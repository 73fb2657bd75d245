"""Runs over image sets, BD-rate, plots and the report."""
