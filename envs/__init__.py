"""Environments, true values, and transitions from any env or data set."""
