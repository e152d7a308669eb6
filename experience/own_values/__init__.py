"""A log's numbers as the values that the user's table held: rows, frames and dicts."""
