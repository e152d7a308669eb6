"""Make transitions of a table whose columns have their roles."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kerneltd.core.types import Flags
from kerneltd.experience.logs.episodes import after_the_end, done_means_cut, order_rows, read_flags
from kerneltd.experience.logs.faults import inspect_log
from kerneltd.experience.logs.mending import without_successors
from kerneltd.experience.logs.options import LogOptions
from kerneltd.experience.logs.roles import Roles, find_columns
from kerneltd.experience.schema import Schema
from kerneltd.experience.tables.cells import Cells, missing_rows
from kerneltd.experience.tables.named import Block, recoded
from kerneltd.experience.tables.table import Table
from kerneltd.experience.transitions import Notes, Transitions, assemble, impossible_chances

_FLAGS = ("terminated", "truncated", "done", "slot_end")
_ARRAY_NAMES = {"observations", "rewards", "next_observations", "actions"}


def transitions_of(table: Table, roles: Roles, options: LogOptions) -> Transitions:
    return _Assembly(table, roles, options).transitions()


class _Assembly:
    def __init__(self, table: Table, roles: Roles, options: LogOptions) -> None:
        self._table, self._roles, self._options = table, roles, options
        self._categories = find_columns(table, options.categories)
        formula = (options.columns or {}).get("rewards")
        names = dict.fromkeys(
            table.names if callable(formula) else (n for x in roles.values() for n in x)
        )
        ids = [name for name in roles.get("episode", ()) if name not in table.whole_numbers]
        self._columns = table.read(names, [*ids, *self._categories])
        self._reward_cells = (
            self._computed(formula) if callable(formula) else self._cells("rewards")[0]
        )
        self._rewards = self._reward_cells.scalars()
        self._states = self._block("observations")
        self._check_lengths()
        self._episodes = order_rows(self._cells, len(self._rewards), options)

    def transitions(self) -> Transitions:
        closing = self._closing_rows()
        terminated, truncated = self._flags(closing)
        rows, has_last = self._episodes.rows, self._episodes.last
        self._reward_cells.require_complete(self._rewards, rows)
        last = np.arange(len(rows)) == len(rows) - 1 if has_last is None else has_last
        here, there, schema = self._observations(closing, last | terminated | truncated)
        shifted = there is None
        if there is None:
            there = np.concatenate([here[1:], here[-1:]])
        unflagged = self._unflagged_ends(here, there, terminated | truncated, shifted)
        if self._options.ends == "terminated":
            terminated |= unflagged
        else:
            truncated |= unflagged
        truncated[-1] |= shifted and not terminated[-1]
        unknown = terminated | truncated if shifted else missing_rows(there)
        if not shifted and (unknown & ~terminated & ~truncated).any():
            self._block("next_observations").require_complete(rows[~terminated & ~truncated])
        there[unknown] = here[unknown]

        actions, chances, labels = self._actions(rows)
        columns = {"observations": here, "next_observations": there, "actions": actions}
        columns |= {
            "rewards": self._rewards[rows].astype(float, copy=False),
            "action_probabilities": chances,
        }
        named = self._table.is_frame or len(self._states.parts) > 1 or schema.categories
        schema = replace(schema if named else Schema(), actions=labels)
        notes = Notes(None if schema == Schema() else schema)
        data = assemble(columns | {"terminated": terminated, "truncated": truncated}, notes)
        self._columns.clear()
        del self._states
        # A flag that the user chose, or that stands beside one for time limits, is not in doubt.
        known = self._options.ends is not None or self._options.max_episode_steps is not None
        found = inspect_log(
            data,
            lambda row: self._table.row_name(int(rows[row])),
            shifted=shifted,
            ends_are_known=known,
        )
        found.warn()
        cut = found.data.truncated & ~found.data.terminated
        return without_successors(found.data, cut if shifted else cut & unknown[found.kept])

    def _cells(self, role: str) -> list[Cells]:
        return [Cells(self._table, name, self._columns[name]) for name in self._roles.get(role, ())]

    def _block(self, role: str) -> Block:
        names, categories = self._roles[role], self._categories
        if role == "next_observations":
            pairs = zip(self._roles["observations"], names, strict=False)
            categories = [name for own, name in pairs if own in self._states.schema.categories]
        return Block(self._table, {name: self._columns[name] for name in names}, categories)

    def _computed(self, formula: Any) -> Cells:
        """The user's function gets the whole table, with every column of numbers as numbers."""
        frame = {}
        for name, values in self._columns.items():
            with contextlib.suppress(ValueError):
                values = Cells(self._table, name, values).numbers()
            frame[name] = list(values) if np.ndim(values) > 1 else values
        try:
            rewards = np.asarray(formula(pd.DataFrame(frame)))
        except (KeyError, AttributeError) as error:
            raise ValueError(
                f"the reward function failed ({error!r}). It is given a DataFrame with the "
                f"columns {', '.join(frame)}"
            ) from error
        return Cells(self._table, "the computed reward", rewards)

    def _check_lengths(self) -> None:
        count = len(self._rewards)
        if not count:
            raise ValueError(f"{self._table.origin} has no rows: export it again")
        may_be_longer = () if "next_observations" in self._roles else self._roles["observations"]
        states = len(self._states.parts[0])
        for name, values in self._columns.items():
            wanted = max(states, count) if name in may_be_longer else count
            if any(name in names for names in self._roles.values()) and np.shape(values)[:1] != (
                wanted,
            ):
                raise ValueError(
                    f"in {self._table.origin}, {name} has shape {np.shape(values)}, but there are "
                    f"{count:,} rewards: give every column one row a step"
                )

    def _closing_rows(self) -> np.ndarray | None:
        """If every episode's last row holds only its final observation, take those rows out."""
        episodes = self._episodes
        if episodes.last is None or "next_observations" in self._roles or episodes.last.all():
            return None
        if not missing_rows(self._rewards[episodes.rows[episodes.last]]).all():
            return None
        closing = episodes.rows[episodes.last & ~np.r_[True, episodes.last[:-1]]]
        episodes.keep(~episodes.last)
        return closing

    def _flags(self, closing: np.ndarray | None) -> tuple[Flags, Flags]:
        """Both flags, once the rows after an episode's end are out."""
        episodes, roles = self._episodes, self._roles
        is_cut = done_means_cut(self._cells, episodes, self._options)
        flags = [x == 1 for x in read_flags(self._cells, roles, episodes.rows, is_cut).values()]
        if closing is not None:
            for own, late in zip(
                flags, read_flags(self._cells, roles, closing, is_cut).values(), strict=True
            ):
                own[episodes.last] |= late == 1
        if episodes.last is not None and any(role in roles for role in _FLAGS):
            after = after_the_end(
                episodes, flags[0], flags[1], ~(np.abs(self._rewards[episodes.rows]) > 0)
            )
            if after.any():
                first = self._table.row_name(episodes.rows[after.argmax()])
                if "time" not in roles and np.mean(np.diff(episodes.rows) != 1) > 0.5:
                    raise ValueError(
                        f"{self._table.origin} looks shuffled: its episodes are mixed together, "
                        f"and {first} comes after the end of its own. Name a time column, or keep "
                        "the rows in order"
                    )
                warnings.warn(
                    f"{after.sum():,} rows, from {first}, come after the end of their episode, and "
                    "are left out. If they are new episodes, give each its own name",
                    stacklevel=6,
                )
                episodes.keep(~after)
                flags = [x[~after] for x in flags]
        for cells in (cells for role in _FLAGS for cells in self._cells(role)):
            cells.require_complete(cells.flags(), episodes.rows)
        return flags[0], flags[1]

    def _observations(
        self, closing: np.ndarray | None, ends: Flags
    ) -> tuple[np.ndarray, np.ndarray | None, Schema]:
        """The states, and their successors if the table has them in any form."""
        states, rows, following = self._states, self._episodes.rows, None
        if extra := len(states.parts[0]) - len(self._rewards):
            if extra != ends.sum() or not np.array_equal(rows, np.arange(len(self._rewards))):
                raise ValueError(
                    f"{self._table.origin} has {extra:,} more observations than rewards, and "
                    f"{ends.sum():,} episodes: give one a step, or one more for each episode"
                )
            rows = rows + np.cumsum(ends) - ends
            following = rows + 1
        elif closing is not None:
            following = np.r_[rows[1:], 0]
            following[self._episodes.last] = closing
        states.require_complete(rows)
        here = states.array(rows)
        if "next_observations" not in self._roles:
            return here, None if following is None else states.array(following), states.schema
        there, schema = recoded(self._block("next_observations"), states.schema)
        return here, there.take(rows, axis=0).reshape(here.shape), schema

    def _unflagged_ends(
        self, here: np.ndarray, there: np.ndarray, flagged: Flags, shifted: bool
    ) -> Flags:
        """The episodes' last rows that have no flag. Raises if their meaning is unknown."""
        roles, ends, last = self._roles, self._options.ends, self._episodes.last
        says_ended = "terminated" in roles or "done" in roles
        if last is None:
            last = np.zeros(len(here), dtype=bool)
            if says_ended and (shifted or ends is None):
                return last
            last[:-1] = (
                (there[:-1] != here[1:]).reshape(len(here) - 1, -1).any(axis=1)
                if len(here) > 1
                else False
            )
            last[-1] = (shifted and "truncated" not in roles) or (
                ends is not None and not says_ended
            )
            # Arrays under the names of Transitions' arguments have its defaults.
            is_literal = (
                not self._table.is_frame and {*self._table.names} - {"truncated"} <= _ARRAY_NAMES
            )
            if ends is None and is_literal and not shifted:
                return np.zeros(len(here), dtype=bool)
        if ends is None and not says_ended and (last & ~flagged).any():
            raise ValueError(
                f"nothing in {self._table.origin} says whether its episodes ended or were cut "
                "short. Give ends='terminated' (--ends terminated) if nothing can be earned after "
                "an episode's last row, or ends='truncated' if it would have gone on"
            )
        return last & ~flagged

    def _actions(self, rows: np.ndarray) -> tuple[Any, Any, tuple[str, ...]]:
        """The actions, their probabilities and their labels, as far as the table has them."""
        if "actions" not in self._roles:
            return None, None, ()
        block = self._block("actions")
        if block.schema.categories and len(block.parts) > 1:
            raise ValueError(
                "an action of several columns must be numbers: join the text into one column"
            )
        block.require_complete(rows)
        actions, labels = block.array(rows), tuple(next(iter(block.schema.categories.values()), ()))
        is_column = actions.ndim == 1 and (self._table.is_frame or labels)
        if actions.dtype.kind == "b" or (is_column and not (actions % 1).any()):
            actions = actions.astype(np.int64)
        for cells in (*self._cells("action_probabilities"), *self._cells("log_probabilities")):
            chances = cells.numbers()
            cells.require_complete(chances, rows)
            chances = chances[rows].reshape(len(rows), -1).astype(float)
            if "log_probabilities" in self._roles:
                chances = np.exp(chances)
            if chances.shape[1] > 1:  # one for every action
                if (
                    actions.dtype.kind not in "iu"
                    or actions[0].size > 1
                    or not 0 <= actions.min() <= actions.max() < chances.shape[1]
                ):
                    raise cells.error(
                        rows[0], "it must hold the probability of the action that was taken"
                    )
                chances = np.take_along_axis(chances, actions.reshape(-1, 1), axis=1)
            if (bad := impossible_chances(chances[:, 0], actions)).any():
                raise cells.error(
                    rows[bad.argmax()],
                    f"{chances[bad.argmax(), 0]:g} is not a probability: give them between 0 and 1",
                )
            return actions, chances[:, 0], labels
        return actions, None, labels
