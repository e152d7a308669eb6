"""The four averages of the iterates V₀ … Vₙ₋₁, each able to answer at any moment."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from kerneltd.agents.representations.features import Features
from kerneltd.agents.saving.state import Reader, State, nested, require
from kerneltd.agents.td.recursion import STEP_COLUMNS, Recursion
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats

Averaging: TypeAlias = Literal["exponential", "last", "tail", "polyak"]
AVERAGES = get_args(Averaging)

_KEPT_BITS = 6


class Average:
    """The recursion's own weighted sum: the exponential average, or Polyak's."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion = recursion

    def advance(self, points: Floats, steps: Floats) -> int:
        return self.recursion.advance(points, steps)

    def predict(self, points: Floats) -> Floats:
        return _sum(self.recursion, points) / max(self.recursion.weight, 1)

    def state(self) -> State:
        return self.recursion.state()

    def restore(self, saved: Reader) -> None:
        self.recursion.restore(saved)


class Last(Average):
    def predict(self, points: Floats) -> Floats:
        return self.recursion.representation.evaluate(points, self.recursion.iterate)


class ExactTail(Average):
    """The tail's start moves with n, so a second recursion follows at half speed.

    The difference of their plain sums is the tail. The steps between the two wait in a queue.
    """

    def __init__(self, recursion: Recursion, follower: Recursion, width: int) -> None:
        super().__init__(recursion)
        self._follower, self._width = follower, width
        self._queue, self._head, self._end = np.zeros((0, STEP_COLUMNS + 2 * width)), 0, 0

    def advance(self, points: Floats, steps: Floats) -> int:
        done = super().advance(points, steps)
        if self._end + done > len(self._queue):
            waiting = self._queue[self._head : self._end]
            self._queue = ensure_capacity(waiting, len(waiting) + done)
            self._head, self._end = 0, len(waiting)
        rows = self._queue[self._end : self._end + done]
        rows[:, :STEP_COLUMNS] = steps[:done]
        rows[:, STEP_COLUMNS:] = points.reshape(len(steps), -1)[:done]
        self._end += done
        due = _before_tail(self.recursion.updates) - self._follower.updates
        rows = self._queue[self._head : self._head + due]
        self._head += self._follower.advance(
            rows[:, STEP_COLUMNS:].copy().reshape(-1, self._width), rows[:, :STEP_COLUMNS].copy()
        )
        return done

    def predict(self, points: Floats) -> Floats:
        count = self.recursion.updates - self._follower.updates
        return (_sum(self.recursion, points) - _sum(self._follower, points)) / max(count, 1)

    def state(self) -> State:
        queue = self._queue[self._head : self._end]
        return super().state() | nested("follower", self._follower.state()) | {"queue": queue}

    def restore(self, saved: Reader) -> None:
        super().restore(saved)
        self._follower.restore(saved.under("follower"))
        waiting = self.recursion.updates - self._follower.updates
        self._queue = saved.array("queue", waiting, self._queue.shape[1])
        self._head, self._end = 0, waiting


class BoundedTail(Average):
    """A tail in bounded memory: it starts up to 3% early, where the plain sum was set aside.

    Sums are set aside at the counts that have six significant bits, about 32 a doubling.
    """

    def __init__(self, recursion: Recursion, features: Features) -> None:
        super().__init__(recursion)
        self._features = features
        features.kept = np.zeros_like(features.weights[:1])

    def advance(self, points: Floats, steps: Floats) -> int:
        done, features = 0, self._features
        while done < len(steps):
            updates = self.recursion.updates
            mark = _next_mark(updates)
            stop = min(done + mark - updates, len(steps))
            done += super().advance(points[2 * done : 2 * stop], steps[done:stop])
            if self.recursion.updates == mark:
                features.kept = np.vstack([features.kept, features.mixed(self.recursion.sum)])
            if done < stop:
                break
        features.kept = features.kept[-len(self._marks()) :]
        return done

    def predict(self, points: Floats) -> Floats:
        total = self._features.mixed(self.recursion.sum) - self._features.kept[0]
        count = self.recursion.updates - self._marks()[0]
        return self._features.apply(points, total) / max(count, 1)

    def restore(self, saved: Reader) -> None:
        super().restore(saved)
        require(len(self._features.kept) == len(self._marks()), "tail")

    def _marks(self) -> list[int]:
        """The counts whose sums are still needed."""
        start = _before_tail(self.recursion.updates)
        marks = [start - start % _spacing(start)]
        while (mark := _next_mark(marks[-1])) <= self.recursion.updates:
            marks.append(mark)
        return marks


def _sum(recursion: Recursion, points: Floats) -> Floats:
    if recursion.updates < 2:  # the sum is V₀, which would otherwise come out as rounding error
        return np.zeros(len(points))
    return recursion.representation.evaluate(points, recursion.sum)


def _before_tail(updates: int) -> int:
    """The tail averages V_{k−1} over k = ⌊n/2⌋ … n, so it leaves out this many iterates."""
    return max(updates // 2 - 1, 0)


def _spacing(count: int) -> int:
    return 2 ** max(count.bit_length() - _KEPT_BITS, 0)


def _next_mark(count: int) -> int:
    return count - count % _spacing(count) + _spacing(count)
