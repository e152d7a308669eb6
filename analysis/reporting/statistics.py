"""Means over seeds and fitted slopes, with 95% confidence intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class Estimate(NamedTuple):
    """A mean or a slope over seeds, with its 95% confidence interval.

    Attributes:
        value: the estimate itself.
        low: the lower end of the interval. With one seed there is no interval, and it is None.
        high: the upper end, or None.
    """

    value: float
    low: float | None
    high: float | None

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        spec = spec or ".4g"
        interval = "" if self.low is None else f" [{self.low:{spec}}, {self.high:{spec}}]"
        return f"{self.value:{spec}}{interval}"


def mean_error(errors: Sequence[float | None]) -> Estimate | None:
    """The mean, with a t interval on the log scale. None if any run has no error to give."""
    if None in errors:
        return None
    mean, count = float(np.mean(np.array(errors))), len(errors)
    if count == 1:
        return Estimate(mean, None, None)
    relative_error = float(np.std(np.array(errors) / (mean or 1), ddof=1)) / math.sqrt(count)
    factor = math.exp(stdtrit(count - 1, 0.975) * relative_error)
    return Estimate(mean, mean / factor, mean * factor)


def fit_slope(steps: Sequence[int], errors: Sequence[Sequence[float | None]]) -> Estimate | None:
    """The least-squares slope of log mean error on log n. ``errors`` has a row for each n.

    Runs with one seed share a trajectory, so the interval is a jackknife over whole seeds.
    """
    if len(steps) < 2 or not all(error for row in errors for error in row):
        return None
    table, x = np.array(errors, dtype=float), np.log(steps)
    slope, count = float(np.polyfit(x, np.log(table.mean(axis=1)), 1)[0]), table.shape[1]
    if count == 1:
        return Estimate(slope, None, None)
    jackknife = np.stack([np.delete(table, i, axis=1).mean(axis=1) for i in range(count)], axis=1)
    standard_error = math.sqrt((count - 1) * np.polyfit(x, np.log(jackknife), 1)[0].var())
    half_width = float(stdtrit(count - 1, 0.975)) * standard_error
    return Estimate(slope, slope - half_width, slope + half_width)
