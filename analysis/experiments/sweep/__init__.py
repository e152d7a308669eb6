"""Grids of settings, run in parallel into a CSV from which they resume."""
