"""A policy's value with an interval and a verdict, from an env or from a log."""
