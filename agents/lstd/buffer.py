"""The latest transitions, up to a capacity."""

import numpy as np

from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions

_REWARD, _TERMINATED, _TRUNCATED, _POINTS = range(4)


class TransitionBuffer:
    """One row a transition: reward, terminated, truncated, the state, and its successor."""

    def __init__(self, capacity: int, rows: Floats) -> None:
        self._capacity, self._room, self._end = capacity, rows, len(rows)

    @staticmethod
    def empty(capacity: int, width: int) -> "TransitionBuffer":
        return TransitionBuffer(capacity, np.zeros((0, _POINTS + 2 * width)))

    @property
    def rows(self) -> Floats:
        return self._room[max(self._end - self._capacity, 0) : self._end]

    @property
    def width(self) -> int:
        return (self._room.shape[1] - _POINTS) // 2

    def add(self, outcomes: Floats, points: Floats) -> None:
        """``outcomes`` has the first three columns. ``points`` alternates states and successors."""
        new = np.hstack([outcomes, points.reshape(len(outcomes), -1)])[-self._capacity :]
        if self._end + len(new) > len(self._room):
            kept = self.rows
            self._room, self._end = ensure_capacity(kept, len(kept) + len(new)), len(kept)
        self._room[self._end : self._end + len(new)] = new
        self._end += len(new)

    def transitions(self) -> Transitions:
        rows = self.rows
        here, there = np.hsplit(rows[:, _POINTS:], 2)
        return Transitions(here, rows[:, _REWARD], there, rows[:, _TERMINATED], rows[:, _TRUNCATED])
