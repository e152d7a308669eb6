"""A number for each distinct point, so that repeated states share one centre."""

import numpy as np

from kerneltd.agents.saving.state import require
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats


class PointIndex:
    def __init__(self, points: Floats) -> None:
        self._numbers: dict[bytes, int] = {}
        self._points = np.zeros((0, points.shape[1]))
        self.register(points)
        require(len(self) == len(points), "centres")

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def points(self) -> Floats:
        return self._points[: len(self)]

    def register(self, points: Floats) -> np.ndarray:
        """The number of each point, giving the next free ones to those not yet seen."""
        known = self._numbers
        numbers = np.array([known.setdefault(key, len(known)) for key in _keys(points)], np.int64)
        self._points = ensure_capacity(self._points, len(known))
        self._points[numbers] = points
        return numbers

    def find(self, points: Floats) -> np.ndarray:
        """The number of each point, or −1."""
        return np.array([self._numbers.get(key, -1) for key in _keys(points)], np.int64)


def _keys(points: Floats) -> list[bytes]:
    rows = np.ascontiguousarray(points + 0.0)  # adding zero turns −0.0 into 0.0
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()
