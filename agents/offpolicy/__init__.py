"""Estimators of a policy's value from the log of another, behind one protocol."""
