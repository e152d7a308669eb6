"""Every threshold of the verdict, with its reason. Each has a test that fails without it."""

from kerneltd.agents.offpolicy import estimate

# Evidence
CERTAIN = estimate.CERTAIN
"""Standard errors. A check asks for as much evidence as an estimator does."""
LIKELY = 2.4
"""Standard errors, which noise exceeds once in 60 times. That is as often as one of the 16 tests of
earlier steps exceeds `CERTAIN`."""
TEST_LEVEL = 1e-3
"""Of a test on the TD errors, which is the same once in a thousand."""
ROUNDING = 1e-9
"""The relative size below which a TD error is the arithmetic's own."""
NEGLIGIBLE = 1e-4
"""The relative size below which a gap in a value is single precision's own."""

# Overlap
MOST_GUESSED = 0.1
"""The share of the policy's steps that may be a guess. Beyond it, the interval is mostly that."""
GUESSED_WORTH_SAYING = 0.02
"""The share that draws a warning. It is twice the error with which the share is measured."""
LEAST_EFFECTIVE_STEPS = 50
"""With so many, the standard error is itself known to about a tenth."""

# The length of the log
LEAST_EVENTS = 10
"""Rewards or ends unlike the usual. It is the customary least for a normal approximation."""
LEAST_LENGTHS = 10
"""How many times longer than the value's reach the log must be, if it has few episodes."""
MOST_EXTRAPOLATED = 0.5
"""The share of the value that may come after the longest episode, so that most of it was seen."""
EXTRAPOLATED_WORTH_SAYING = 0.25
"""The share that draws a warning, which is half the limit."""
WHOLE_RETURN = 0.001
"""The share of the discount that a return may lack. That is far less than an interval resolves."""

# The model against the logged returns
MOST_MISS = 2
"""The estimate's errors by which the model may miss the logging policy's value."""
WIDEST = 0.5
"""The largest error, as a share of the returns' range. Its interval then spans all of them."""

# What the observation leaves out
LAGS = 8
"""The earlier steps that are tested, one more than a week of daily ones. If the furthest matters,
so may others beyond it."""
MOST_REFITS = 2
"""With more covariates. Each takes as long as the first fit, and one is nearly always enough."""
MATTERS = 0.5
"""Of an estimate's error. A smaller bias leaves a 90% interval's coverage over 85%."""
MOVED = 2
"""Standard errors of their difference, within which two estimates may differ by noise alone."""
STRONG = 0.05
"""The share of the TD errors' variance from which a first-order effect is not trusted."""
