"""Observations as a kernel should see them: standardised, with short tails and coded categories."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kerneltd.agents.compiled import inlined
from kerneltd.core.types import Floats

_FENCE = 1.5  # widths of a column's bulk, past which distances count by their logarithm
_TAIL, _HEAVY_TAIL = 0.025, 0.25  # the share on each side that is not part of the bulk
_FAR = 60  # quartile ranges of the other values, from which a frequent one is a sentinel
_CODE = 32  # the most numbers that stand for one category
_ORDER_WEIGHT = 0.3  # of a category's own number beside its code: a tenth of the variance
_HEAVY = 6  # the bulk's width over the quartile range: twice a normal distribution's 2.9
_MOST_LOGARITHM = 4  # past which a tail is compressed a second time, for a sentinel such as 1e30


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

        The ``heavy`` columns are compressed from their quartiles on, and the others only far out.
        """
        varies = np.ptp(points / 2, axis=0) > 1e-10 * np.abs(points).max(axis=0) + 1e-290
        numbers = np.flatnonzero(varies) if varies.any() else np.array([0])
        fences = [_fences(points[:, j], _HEAVY_TAIL if j in heavy else _TAIL) for j in numbers]
        low, high, unit = np.transpose(fences)
        compressed = _compressed(points[:, numbers], low, high, unit)
        factor = varies[numbers] / compressed.std(axis=0).clip(min=1e-100)
        factor[np.isin(numbers, list(categories))] *= _ORDER_WEIGHT
        coded = {j: Category.of(points[:, j]) for j in categories if varies[j]}
        return Encoding(
            numbers, low, high, unit, compressed.mean(axis=0), factor, coded, len(numbers) ** -0.5
        )

    def __call__(self, points: Floats) -> Floats:
        compressed = _compressed(points[:, self.numbers], self.low, self.high, self.unit)
        codes = [category(points[:, j]) for j, category in self.categories.items()]
        encoded = self.weight * np.hstack([(compressed - self.offset) * self.factor, *codes])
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
    """The columns whose tails are over twice as long as a normal distribution's."""
    widths = [[_fences(x, tail)[2] for tail in (_TAIL, _HEAVY_TAIL)] for x in points.T]
    return [j for j, (wide, narrow) in enumerate(widths) if wide > _HEAVY * narrow]


def _fences(column: Floats, tail: float) -> tuple[float, float, float]:
    """The bounds past which a column counts by its logarithm, and the width of its bulk.

    The bulk is that of the distinct values if one value fills it, or lies far off like a sentinel.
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


def _compressed(points: Floats, low: Floats, high: Floats, unit: Floats) -> Floats:
    inside = points.clip(low, high)
    compressed = (inside - low) / unit
    rows, columns = np.nonzero(inside != points)
    compressed[rows, columns] += compressed_tail((points - inside)[rows, columns], unit[columns])
    return compressed


@inlined
def compressed_tail(beyond: Any, unit: Any) -> Any:
    """What a signed distance past a fence counts for, in widths of the bulk."""
    logarithm = np.log(np.abs(beyond) + unit) - np.log(unit)
    return np.sign(beyond) * _MOST_LOGARITHM * np.log1p(logarithm / _MOST_LOGARITHM)
