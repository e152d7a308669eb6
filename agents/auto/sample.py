"""A bounded sample of a run's steps, in stretches, so that it still holds trajectories."""

import math

import numpy as np

from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions, with_ratios

# The columns of a row. The state's numbers begin at STATE, and its successor's follow them.
REWARD, TERMINATED, TRUNCATED, RATIO, STATE = range(5)

CAPACITY = 2**15  # steps: about as many as `KernelLSTD` searches
_STRETCH = 512  # steps: five horizons at γ = 0.99, so that few returns are cut short
_GOLDEN = (5**0.5 - 1) / 2


class Sample:
    """About `CAPACITY` steps, spread evenly over the latest ``window``, or all if they are fewer.

    Stretch k is kept while the fractional part of k times the golden ratio is below the share that
    there is room for. Those multiples spread evenly, and do not alias with an episode's length.
    """

    def __init__(self, width: int, window: float) -> None:
        self.width, self._window, self._steps = width, window, 0
        self._stretches: dict[int, Floats] = {}

    @property
    def span(self) -> int:
        """The number of steps that the sample stands for."""
        return math.ceil(min(self._steps, self._window))

    def add(self, rows: Floats) -> None:
        while len(rows):
            number, place = divmod(self._steps, _STRETCH)
            if not place:
                self._stretches[number] = np.zeros((_STRETCH, rows.shape[1]))
                self._stretches = {k: self._stretches[k] for k in self._kept(self._stretches)}
            count = min(len(rows), _STRETCH - place)
            if number in self._stretches:
                self._stretches[number][place : place + count] = rows[:count]
            self._steps, rows = self._steps + count, rows[count:]

    def transitions(self) -> Transitions:
        steps = np.concatenate([k * _STRETCH + np.arange(_STRETCH) for k in self._stretches])
        is_current = (self._steps - self.span <= steps) & (steps < self._steps)
        rows = np.concatenate(list(self._stretches.values()))[is_current]
        here, there = np.hsplit(rows[:, STATE:], 2)
        data = Transitions(here, rows[:, REWARD], there, rows[:, TERMINATED], rows[:, TRUNCATED])
        return with_ratios(data, rows[:, RATIO].copy() if (rows[:, RATIO] != 1).any() else None)

    def state(self) -> State:
        numbers = np.array(list(self._stretches), np.int64)
        return {"numbers": numbers, "stretches": np.array(list(self._stretches.values()))}

    def restore(self, saved: Reader, steps: int) -> None:
        numbers = saved.array("numbers", None, dtype=np.int64)
        stretches = saved.array("stretches", len(numbers), _STRETCH, STATE + 2 * self.width)
        self._steps, self._stretches = steps, dict(zip(numbers.tolist(), stretches, strict=True))
        require(len(self.transitions()), "sample")

    def _kept(self, numbers: dict[int, Floats]) -> list[int]:
        share, first = CAPACITY / max(self.span, 1), (self._steps - self.span) // _STRETCH
        return [k for k in numbers if k >= first and k * _GOLDEN % 1 < share]
