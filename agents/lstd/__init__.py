"""Kernel LSTD that chooses its own settings."""
