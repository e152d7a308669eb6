"""Whether to trust a value from a log: the checks, whichever estimator gave it."""
