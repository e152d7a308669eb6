"""Tune evaluators on tasks, and compare them: the work of `benchmark`."""
