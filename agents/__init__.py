"""The evaluator contract, kernels, representations, schedules and evaluators."""
