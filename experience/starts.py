"""The initial states of episodes. A policy's value is the mean of their values."""

from collections.abc import Callable

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions

_MAX_STATES = 2000  # states, whose mean is within about 2% of their spread
_GOLDEN = (5**0.5 - 1) / 2
_SAMPLE = 1024  # the rows of a batch that are searched for breaks
_MAX_BREAK_RATE = 0.5  # rows with a larger share of breaks count as shuffled


def shows_starts(data: Transitions) -> bool:
    return bool(data.starts().any() and data.breaks().mean() <= _MAX_BREAK_RATE)


def require_starts(data: Transitions) -> None:
    if not shows_starts(data):
        raise ValueError(
            "this log does not show where episodes start, as its rows are shuffled or begin in "
            "mid-episode: keep them in order, or name the episode and time columns"
        )


class FirstStates:
    """Collects the initial states in a stream of batches, subsampled evenly if there are many."""

    def __init__(self) -> None:
        self._kept: list[np.ndarray] = []
        self._keys = np.zeros(0)
        self._begins, self._count, self._steps, self._breaks = True, 0, 0, 0

    def note(self, batch: Transitions) -> None:
        starts = batch.starts()
        starts[0] &= self._begins
        self._begins = bool(batch.terminated[-1] or batch.truncated[-1])
        # Shuffled rows could be mistaken for starts only if the batch has a start after row 0.
        if starts[1:].any() and self._steps < 10 * _SAMPLE:
            sample = batch[:_SAMPLE]
            self._steps += len(sample)
            self._breaks += int(sample.breaks().sum())
        self.add(batch.observations[starts])

    def add(self, first_states: np.ndarray) -> None:
        if len(first_states):
            self._kept.append(first_states)
            # Multiples of the golden ratio spread evenly, and do not alias with any period.
            numbers = self._count + np.arange(len(self._kept[-1]))
            self._keys, self._count = np.r_[self._keys, numbers * _GOLDEN % 1], numbers[-1] + 1
            if len(self._keys) > _MAX_STATES:
                kept = np.sort(np.argpartition(self._keys, _MAX_STATES)[:_MAX_STATES])
                self._kept, self._keys = [np.concatenate(self._kept)[kept]], self._keys[kept]

    def mean(self, predict: Callable[[np.ndarray], Floats]) -> float | None:
        """The mean predicted value, or None for fewer than two starts or for shuffled rows."""
        if len(self._keys) < 2 or self._breaks > _MAX_BREAK_RATE * self._steps:
            return None
        value = float(np.mean(predict(np.concatenate(self._kept))))
        return value if np.isfinite(value) else None
