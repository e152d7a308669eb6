"""Feature maps: functions from n observations to an (n, d) array."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.saving.state import Reader, State
from kerneltd.core.arguments import as_array, as_column, as_count
from kerneltd.core.limits import MAX_WIDTH
from kerneltd.core.types import Floats
from kerneltd.experience.observations import Observations, as_points, stack, unflatten

Features: TypeAlias = Callable[[Any], ArrayLike]
"""From n observations, stacked as the env emits them, to an (n, d) array."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


@dataclass(frozen=True)
class TileCoding:
    """Tile coding (Sutton and Barto 2018, section 9.5.4), as the features of a linear evaluator.

    Each tiling is a grid over the box from ``low`` to ``high``, shifted by odd multiples of a
    fraction of a tile. An observation turns on one tile of each, so divide a step size by
    ``tilings``. One outside the box counts as on its edge.

    Args:
        low: the least value of each dimension of a flattened observation.
        high: the greatest.
        tiles: the number of tiles along each dimension.
        tilings: the number of grids.
        size: the most features. If there are more tiles, they are hashed to this many.

    Raises:
        ValueError: if a bound is not finite, ``low`` is not below ``high``, or a count is below 1.

    Example:
        >>> import kerneltd as ktd
        >>> ktd.TileCoding(0, 1, tiles=2, tilings=2)([0.1, 0.4])
        array([[1., 1., 0., 0., 0., 0.],
               [1., 0., 0., 1., 0., 0.]])
    """

    low: float | Sequence[float] | np.ndarray
    high: float | Sequence[float] | np.ndarray
    tiles: int = 8
    tilings: int = 8
    size: int = MAX_WIDTH

    def __post_init__(self) -> None:
        low = as_column("low", np.ravel(self.low))
        high = as_column("high", np.ravel(self.high), len(low))
        if not len(low) or not ((low < high) & (high - low < 1e38)).all():
            raise ValueError(
                "each low must be below its high, and neither may stand for infinity: take them "
                "from the data, as observations.min(axis=0) and max(axis=0)"
            )
        object.__setattr__(self, "low", tuple(low.tolist()))
        object.__setattr__(self, "high", tuple(high.tolist()))
        for name in ("tiles", "tilings", "size"):
            object.__setattr__(self, name, as_count(name, getattr(self, name), high=MAX_WIDTH))

    def __call__(self, observations: Observations) -> Floats:
        """Compute the features.

        Args:
            observations: n observations.

        Returns:
            An array of shape (n, d), whose rows sum to ``tilings``.

        Raises:
            ValueError: if the observations are not finite, or have another width than ``low``.
        """
        active, count = active_tiles(self, observations), (self.tiles + 1) ** np.size(self.low)
        if (count := count * self.tilings) > self.size:
            active, count = (active * _MIXER >> np.uint64(32)) % np.uint64(self.size), self.size
        features, rows = np.zeros((len(active), count)), np.arange(len(active))
        for column in active.T.astype(np.intp):
            features[rows, column] += 1
        return features


def active_tiles(coding: TileCoding, observations: Observations) -> np.ndarray:
    """The (n, tilings) numbers of the tiles that are on, before hashing, modulo 2⁶⁴."""
    low, high, tilings = np.array(coding.low), np.array(coding.high), np.arange(coding.tilings)
    places = ((as_points("observations", observations, len(low)) - low) / (high - low)).clip(0, 1)
    shifts = tilings[:, None] * (2 * np.arange(len(low)) + 1) / coding.tilings % 1
    cells = (places[:, None] * coding.tiles + shifts).astype(np.uint64)
    strides = [coding.tilings * (coding.tiles + 1) ** k % 2**64 for k in range(len(low))]
    return cells @ np.array(strides, np.uint64) + tilings.astype(np.uint64)


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """A row of features for each of the states ``first``, ``first + 1`` and so on."""

    rows: Floats
    first: int = 0

    def __call__(self, observations: Any) -> Floats:
        states = np.asarray(observations).reshape(-1)
        if states.dtype.kind != "i" and (states % 1).any():
            raise ValueError("these features are for states that are whole numbers")
        states = states.astype(np.intp, copy=False) - self.first
        if states.view(np.uintp).max(initial=0) >= len(self.rows):  # or negative
            last = self.first + len(self.rows) - 1
            raise ValueError(f"these features are for the states {self.first} to {last}")
        return self.rows.take(states, axis=0)

    def __repr__(self) -> str:
        return f"<{self.rows.shape[1]} features for each of {len(self.rows)} states>"


def as_features(features: Any) -> Features:
    if features is None:
        raise TypeError("features is None: of a task that draws them, use task.features_for(seed)")
    if not callable(features):
        raise TypeError(
            "features must be a function from n observations to an (n, d) array, such as a "
            f"TileCoding, or lambda states: table[states]; got {features!r:.60}"
        )
    return features


def features_of(features: Features, points: Floats, layout: Any, count: int | None) -> Floats:
    """The features of flattened observations, which get back their ``layout`` for the call.

    ``count`` is the number of features that there have to be, if it is known.
    """
    found = features(_in_layout(points, layout))
    if type(found) is not np.ndarray or found.dtype.char != "d" or not found.flags.carray:
        found = np.array(as_array("the features", found), order="C")
    if found.ndim != 2 or len(found) != len(points) or not 0 < found.shape[1] <= MAX_WIDTH:
        raise ValueError(
            f"features must give shape (n, d) for n observations, with d up to {MAX_WIDTH:,}, but "
            f"gave {found.shape} for {len(points)}"
        )
    if count is not None and found.shape[1] != count:
        raise ValueError(
            f"there are {count} weights, but features gave {found.shape[1]} numbers for each "
            "observation: give as many weights as features, and always as many features"
        )
    return found


def _in_layout(points: Floats, layout: Any) -> np.ndarray:
    if "shape" not in layout:
        return stack(unflatten(points, layout))
    shaped = points.reshape(len(points), *layout["shape"])
    if layout["dtype"].startswith("float"):
        return shaped.copy()
    whole = shaped.astype(np.int64)
    # Two states are quicker to compare in Python.
    is_whole = whole.tolist() == shaped.tolist() if len(points) < 3 else (whole == shaped).all()
    return whole if is_whole else shaped.copy()


def layout_state(layout: Any) -> State:
    return {"layout": np.array(json.dumps(layout))}


def restored_layout(saved: Reader) -> Any:
    return json.loads(str(saved.arrays["layout"]))
