"""Kernel LSTD-Q: the values of one policy, from the transitions of another."""
