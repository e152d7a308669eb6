"""A log with a row for every step, also for those that have no successor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kerneltd.core.types import Flags
from kerneltd.experience.context import Context
from kerneltd.experience.episodes import STEP_COLUMNS, LastSteps
from kerneltd.experience.transitions import Transitions, changed, details_of, positions_of, subset


@dataclass(frozen=True)
class Steps:
    """Every logged step. One with no successor is truncated, with a dummy next observation."""

    rows: Transitions
    no_successor: Flags

    @staticmethod
    def of(data: Transitions) -> Steps:
        """Insert a batch's last steps as rows, unless some of their columns are not known."""
        last, count = details_of(data).last_steps, len(data)
        if last is None or not last.fit(vars(data)):
            return Steps(data, np.zeros(count, bool))
        before = last.place[last.continues] - 1
        extra = {
            k: v.reshape(-1, *getattr(data, k).shape[1:])
            for k, v in last.columns.items()
            if k in vars(data)
        }
        states = extra["observations"].astype(
            np.result_type(extra["observations"], data.next_observations)
        )
        states[last.continues] = data.next_observations[before].reshape(-1, *states.shape[1:])
        extra |= {"observations": states, "next_observations": states}
        extra |= {"terminated": np.zeros(len(last), bool), "truncated": np.ones(len(last), bool)}
        truncated = data.truncated.copy()
        truncated[before] = False
        no_successor = np.insert(np.zeros(count, bool), last.place, True)
        columns = {}
        for name, column in (vars(data) | {"truncated": truncated}).items():
            shape = len(no_successor), *column.shape[1:]
            columns[name] = merged = np.empty(shape, np.result_type(column, extra[name]))
            merged[~no_successor] = column
            merged[no_successor] = extra[name].reshape(-1, *shape[1:])
        positions = last.inserted(positions_of(data))
        context = Context.joined([details_of(data).context, last.context], [count, len(last)])
        context = context[np.insert(np.arange(count), last.place, count + np.arange(len(last)))]
        data = changed(data, columns, positions=positions, last_steps=None, context=context)
        return Steps(data, no_successor)

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, kept: Flags) -> Steps:
        return self if kept.all() else Steps(subset(self.rows, kept), self.no_successor[kept])

    def cut(self, rows: Flags, no_successor: Flags | bool = False) -> Steps:
        """Mark these rows as truncated, not terminated, and optionally as lacking a successor."""
        data = self.rows
        flags = {"terminated": data.terminated & ~rows, "truncated": data.truncated | rows}
        return Steps(changed(data, flags), self.no_successor | (rows & no_successor))

    def transitions(self) -> Transitions:
        """The inverse of `of`. The row before a step with no successor becomes the cut one."""
        if not len(rows := np.flatnonzero(self.no_successor)):
            return self.rows
        data = self.rows
        continues = np.r_[False, ~data.ends()[:-1]][rows]
        columns = {k: column[rows] for k, column in vars(data).items() if k in STEP_COLUMNS}
        places = rows - np.arange(len(rows)), continues, data.starts()[rows]
        last = LastSteps(*places, columns, details_of(data).context[rows])
        truncated = data.truncated.copy()
        truncated[rows[continues] - 1] = True
        data = changed(data, {"truncated": truncated})
        if rows[0] == len(data) - 1 and details_of(data).last_steps is None:  # a slice suffices
            return changed(data[:-1], last_steps=last)
        data = subset(data, ~self.no_successor)
        earlier = details_of(data).last_steps
        return changed(data, last_steps=LastSteps.joined([last, earlier] if earlier else [last]))
