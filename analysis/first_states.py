"""The states in which a run's episodes began, whose mean value is the policy's."""

from collections.abc import Callable

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions

_MOST = 2000
_SAMPLE = 1024  # the rows of a batch that are searched for breaks


class FirstStates:
    def __init__(self) -> None:
        self._kept: list[np.ndarray] = []
        self._count, self._begins, self._steps, self._breaks = 0, True, 0, 0

    def note(self, batch: Transitions) -> None:
        if self._count < _MOST:
            starts = batch.starts()
            starts[0] &= self._begins
            self._begins = bool(batch.terminated[-1] or batch.truncated[-1])
            if starts[1:].any():  # only then could shuffled rows pass for starts
                sample = batch[:_SAMPLE]
                self._steps += len(sample)
                self._breaks += int(sample.breaks().sum())
            if starts.any():
                self._kept.append(batch.observations[starts][: _MOST - self._count])
                self._count += len(self._kept[-1])

    def mean(self, predict: Callable[[np.ndarray], Floats]) -> float | None:
        """None unless two episodes began. Shuffled rows do not show where they did."""
        if self._count < 2 or 2 * self._breaks > self._steps:
            return None
        value = float(np.mean(predict(np.concatenate(self._kept))))
        return value if np.isfinite(value) else None
