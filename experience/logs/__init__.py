"""Logged data, read as `Transitions`."""
