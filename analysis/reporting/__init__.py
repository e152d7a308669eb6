"""Figures, tables, TensorBoard logs, and the summary statistics in them."""
