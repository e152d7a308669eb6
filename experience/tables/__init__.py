"""Named columns from files and DataFrames, as numbers, labels and dates."""
