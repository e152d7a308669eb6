"""The latest transitions, up to a capacity."""

import numpy as np

from kerneltd.agents.saving.state import Reader, State
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats, Indices
from kerneltd.experience.context import UNSTATED, Context
from kerneltd.experience.transitions import Transitions, changed, details_of, with_positions

_REWARD, _TERMINATED, _TRUNCATED, _POINTS = range(4)


class TransitionBuffer:
    """One row a transition: reward, terminated, truncated, the state, and its successor."""

    def __init__(self, capacity: int, rows: Floats, added: int = 0) -> None:
        self._capacity, self._room, self._end, self._added = capacity, rows, len(rows), added
        self._is_checked = True  # whether all came from logs that were searched for faults, whole
        self._mid_episode: list[int] = []  # the steps that follow a flag, but begin no episode
        self._clusters = np.zeros(0, np.int64)  # of each step, up to the last that has one
        self.has_lost_outcomes = False  # whether a batch had steps with none, which are not stored

    @staticmethod
    def empty(capacity: int, width: int) -> "TransitionBuffer":
        return TransitionBuffer(capacity, np.zeros((0, _POINTS + 2 * width)))

    @staticmethod
    def restored(capacity: int, saved: Reader, added: int) -> "TransitionBuffer":
        buffer = TransitionBuffer(
            capacity, saved.array("transitions", min(added, capacity), None), added
        )
        buffer._is_checked = "vouched" in saved and bool(saved.array("vouched", dtype=bool))
        if "mid_episode" in saved:
            buffer._mid_episode = saved.array("mid_episode", None, dtype=np.int64).tolist()
        if "clusters" in saved:
            buffer._clusters = saved.array("clusters", None, dtype=np.int64)
        buffer.has_lost_outcomes = "lost_outcomes" in saved
        return buffer

    def state(self) -> State:
        checked, mid_episode = np.array(self._is_checked), np.array(self._mid_episode, np.int64)
        state = {"transitions": self.rows, "vouched": checked, "mid_episode": mid_episode}
        state |= {"lost_outcomes": np.array(True)} if self.has_lost_outcomes else {}
        return state | ({"clusters": self._clusters} if len(self._clusters) else {})

    @property
    def rows(self) -> Floats:
        return self._room[max(self._end - self._capacity, 0) : self._end]

    @property
    def width(self) -> int:
        return (self._room.shape[1] - _POINTS) // 2

    def add(self, outcomes: Floats, points: Floats, batch: Transitions | None) -> None:
        """``outcomes`` has the first three columns, and ``points`` alternates the other two.

        ``batch`` is the one that they came in, if any.
        """
        self._is_checked &= batch is not None and details_of(batch).order_checked
        if batch is not None and details_of(batch).positions is not None:
            after_flag = np.r_[True, (batch.terminated | batch.truncated)[:-1]]
            rows = np.flatnonzero(after_flag & ~batch.starts())
            self._mid_episode += (self._added + rows).tolist()
        if batch is not None and (cluster := details_of(batch).context.cluster) is not None:
            self._clusters = np.r_[self._all_clusters(), cluster]
        if batch is not None and (last := details_of(batch).last_steps) is not None:
            self.has_lost_outcomes |= bool(last.is_lost.any())
        self._added += len(outcomes)
        new = np.hstack([outcomes, points.reshape(len(outcomes), -1)])[-self._capacity :]
        if self._end + len(new) > len(self._room):
            kept = self.rows
            self._room, self._end = ensure_capacity(kept, len(kept) + len(new)), len(kept)
        self._room[self._end : self._end + len(new)] = new
        self._end += len(new)

    def transitions(self) -> Transitions:
        rows = self.rows
        here, there = np.hsplit(rows[:, _POINTS:], 2)
        data = Transitions(here, rows[:, _REWARD], there, rows[:, _TERMINATED], rows[:, _TRUNCATED])
        dropped = self._added - len(data)
        start_missing = np.isin(dropped + np.arange(len(data)), self._mid_episode)
        start_missing[:1] |= dropped > 0
        data = changed(data, flags_checked=self._is_checked, order_checked=self._is_checked)
        if len(self._clusters):
            data = changed(data, context=Context(cluster=self._all_clusters()[dropped:]))
        return with_positions(data, start_missing)

    def _all_clusters(self) -> Indices:
        rest = np.full(max(self._added - len(self._clusters), 0), UNSTATED["cluster"])
        return np.concatenate([self._clusters[: self._added], rest])
