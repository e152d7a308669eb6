"""Observations as a kernel should see them: like units, tame tails, and categories apart."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from kerneltd.core.types import Floats

_FENCE = 1.5  # widths of a column's bulk, past which distances count by their logarithm
_TAIL, _HEAVY_TAIL = 0.025, 0.25  # the share on each side that is not part of the bulk
_FAR = 60  # quartile ranges of the other values, from which a frequent one is a sentinel
_CODE = 32  # the most numbers that stand for one category


@dataclass(frozen=True)
class Category:
    """Row i of ``codes`` stands for ``levels[i]``, and its last row for any other level."""

    levels: Floats
    codes: Floats

    @staticmethod
    def of(column: Floats) -> "Category":
        """One-hot, or for many levels random directions, which are nearly as far apart."""
        levels, places = np.unique(column, return_inverse=True)
        codes = np.eye(len(levels))
        if len(levels) > _CODE:
            codes = np.random.default_rng(0).choice([-1.0, 1.0], (len(levels), _CODE))
        shares = np.bincount(places) / len(places)
        codes -= shares @ codes
        codes /= np.sqrt(shares @ np.square(codes).sum(axis=1)) or 1.0
        return Category(levels, np.vstack([codes, 0 * codes[0]]))

    def __call__(self, column: Floats) -> Floats:
        places = self.levels.searchsorted(column).clip(max=len(self.levels) - 1)
        return self.codes[np.where(self.levels[places] == column, places, -1)]


@dataclass(frozen=True)
class Encoding:
    """The columns that vary as numbers, and then a code for each that is a category.

    A category keeps its number too, at a low weight, so that a metric can still use its order.
    """

    numbers: np.ndarray  # which columns
    low: Floats
    high: Floats
    unit: Floats  # the width of the bulk, in which the tails are measured
    offset: Floats
    factor: Floats
    categories: Mapping[int, Category]
    weight: float

    @staticmethod
    def of(
        points: Floats, categories: Collection[int] = (), heavy: Collection[int] = ()
    ) -> "Encoding":
        """Every column that varies gets the same variance, and their total is about one.

        The ``heavy`` columns are tamed from their quartiles on, and the others only far out.
        """
        varies = np.ptp(points / 2, axis=0) > 1e-10 * np.abs(points).max(axis=0) + 1e-290
        numbers = np.flatnonzero(varies) if varies.any() else np.array([0])
        low, high, unit = np.array(
            [_fences(points[:, j], _HEAVY_TAIL if j in heavy else _TAIL) for j in numbers]
        ).T
        tamed = _tamed(points[:, numbers], low, high, unit)
        factor = varies[numbers] / tamed.std(axis=0).clip(min=1e-100)
        factor[np.isin(numbers, list(categories))] *= 0.3
        coded = {j: Category.of(points[:, j]) for j in categories if varies[j]}
        return Encoding(
            numbers, low, high, unit, tamed.mean(axis=0), factor, coded, len(numbers) ** -0.5
        )

    def __call__(self, points: Floats) -> Floats:
        tamed = _tamed(points[:, self.numbers], self.low, self.high, self.unit)
        codes = [category(points[:, j]) for j, category in self.categories.items()]
        encoded = self.weight * np.hstack([(tamed - self.offset) * self.factor, *codes])
        return encoded.astype(np.float32).astype(float)  # so that units leave no rounding behind

    def is_new(self, points: Floats) -> np.ndarray:
        """Whether each has a level of a category that the data did not have."""
        known = [np.isin(points[:, j], x.levels) for j, x in self.categories.items()]
        return ~np.all([np.ones(len(points), bool), *known], axis=0)

    @property
    def owners(self) -> np.ndarray:
        """The column from which each encoded number comes."""
        coded = [np.full(x.codes.shape[1], j) for j, x in self.categories.items()]
        return np.concatenate([self.numbers, *coded])

    @property
    def slopes(self) -> Floats:
        """What one unit of each of ``numbers`` becomes, inside the fences."""
        return self.weight * self.factor / self.unit


def heavy_columns(points: Floats) -> list[int]:
    """Those whose tails are over twice as long as a normal distribution's."""
    widths = [[_fences(x, tail)[2] for tail in (_TAIL, _HEAVY_TAIL)] for x in points.T]
    return [j for j, (wide, narrow) in enumerate(widths) if wide > 6 * narrow]


def _fences(column: Floats, tail: float) -> tuple[float, float, float]:
    """Where one value is frequent, the bulk of the distinct values may serve better.

    It does if that value is all of the bulk, or lies far from the others, as a sentinel does.
    """
    low, high = np.quantile(column, [tail, 1 - tail], method="nearest")
    if np.count_nonzero((column == low) | (column == high)) > 2:
        distinct = np.unique(column)
        least, most = _trimmed(distinct, _HEAVY_TAIL)
        if high - low <= 1e-10 * max(abs(low), abs(high)):
            low, high = _trimmed(distinct, tail)
        elif 0 < most - least < (high - low) / _FAR:
            low, high = least, most
    unit = max(float(high - low), 1e-290) if high > low else 1.0
    return low - _FENCE * unit, high + _FENCE * unit, unit


def _trimmed(ordered: Floats, tail: float) -> tuple[float, float]:
    outside = int(len(ordered) * tail)
    return ordered[outside], ordered[-1 - outside]


def _tamed(points: Floats, low: Floats, high: Floats, unit: Floats) -> Floats:
    inside = points.clip(low, high)
    tamed = (inside - low) / unit
    rows, columns = np.nonzero(inside != points)
    beyond, unit = (points - inside)[rows, columns], unit[columns]
    logarithms = np.log(np.abs(beyond) + unit) - np.log(unit)
    tamed[rows, columns] += np.sign(beyond) * 4 * np.log1p(logarithms / 4)  # for a sentinel
    return tamed
