"""Means over bins of a coordinate, which show a function of many coordinates along one."""

from collections.abc import Iterable

import numpy as np

from kerneltd.core.types import Floats


def bins_of(numbers: Floats, count: int = 15) -> np.ndarray:
    """Each number's bin: one for each value if there are few, or else about equally full."""
    distinct, places = np.unique(numbers, return_inverse=True)
    if len(distinct) <= 2 * count:
        return places
    edges = np.quantile(numbers, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(np.searchsorted(edges, numbers), return_inverse=True)[1]


def bin_means(bins: np.ndarray, numbers: Floats) -> Floats:
    return np.bincount(bins, numbers) / np.bincount(bins)


def telling_coordinates(samples: Iterable[tuple[Floats, Floats]], count: int) -> list[int]:
    """Those that explain the most of V's variance, and at least a tenth as much as the first.

    Each sample is some points, and a V at them.
    """

    def share(column: Floats, values: Floats) -> float:
        bins = bins_of(column)
        return bin_means(bins, values)[bins].var() / (values.var() or 1.0)

    scores = np.sum([[share(x, values) for x in points.T] for points, values in samples], axis=0)
    return [int(i) for i in np.argsort(-scores)[:count] if scores[i] >= scores.max() / 10]
