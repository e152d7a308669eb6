"""Means over bins of a coordinate, which show a function of many coordinates along one."""

from collections.abc import Iterable

import numpy as np

from kerneltd.core.types import Floats


def bins_of(numbers: Floats, count: int = 15) -> np.ndarray:
    """Each number's bin: one for each distinct value if there are few, or else by quantile."""
    distinct, indices = np.unique(numbers, return_inverse=True)
    if len(distinct) <= 2 * count:
        return indices
    edges = np.quantile(numbers, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(np.searchsorted(edges, numbers), return_inverse=True)[1]


def bin_means(bins: np.ndarray, numbers: Floats) -> Floats:
    return np.bincount(bins, numbers) / np.bincount(bins)


def important_coordinates(samples: Iterable[tuple[Floats, Floats]], count: int) -> list[int]:
    """The coordinates that explain most of V's variance, down to a tenth of the best one's.

    Each sample is a pair: points, and a value function's values at them.
    """

    def r2(column: Floats, values: Floats) -> float:
        bins = bins_of(column)
        return bin_means(bins, values)[bins].var() / (values.var() or 1.0)

    scores = np.sum([[r2(x, values) for x in points.T] for points, values in samples], axis=0)
    return [int(i) for i in np.argsort(-scores)[:count] if scores[i] >= scores.max() / 10]
