"""Assemble a table's rows into steps."""

from collections import Counter
from dataclasses import replace
from typing import SupportsInt

import numpy as np

from kerneltd.core.types import Flags, Indices
from kerneltd.core.warning import warn
from kerneltd.experience.context import Context
from kerneltd.experience.details import FINAL_STATES, Details, Reading
from kerneltd.experience.episodes import Positions
from kerneltd.experience.logs.actions import read_actions, read_probabilities
from kerneltd.experience.logs.circumstances import Circumstances
from kerneltd.experience.logs.columns import FLAGS, LogColumns
from kerneltd.experience.logs.endings import (
    Endings,
    check_outcomes,
    read_endings,
    repeated_outcome,
    settle_ends,
)
from kerneltd.experience.logs.gaps import carry_forward
from kerneltd.experience.logs.mending import Draft
from kerneltd.experience.logs.options import LogOptions
from kerneltd.experience.logs.ordering import order_rows
from kerneltd.experience.logs.roles import missing_role_error
from kerneltd.experience.logs.unfilled import UNFILLED, unfilled_rows
from kerneltd.experience.schema import Schema
from kerneltd.experience.steps import Steps
from kerneltd.experience.tables.cells import missing_rows
from kerneltd.experience.tables.table import Table
from kerneltd.experience.transitions import assemble

_NEEDED_ROLES = {"observations", "actions", "action_probabilities", "log_probabilities"}
_GAP_FIX = "fill it in, remove its episode, or give missing='carry' (--missing carry)"


def draft_of(table: Table, options: LogOptions) -> Draft:
    return _Assembly(LogColumns(table, options)).draft()


class _Assembly:
    _spelling: Indices | None = None

    def __init__(self, columns: LogColumns) -> None:
        self._columns, self._table, self._options = columns, columns.table, columns.options
        self._left_out, self._filled = Counter[str](), Counter[str]()
        self._doubts: list[str] = []
        self._written = ~self._unfilled()
        self._clocks, self._lost = columns.cells("time"), np.zeros(len(columns), bool)
        self._episodes = order_rows(columns, np.flatnonzero(self._written))
        self._is_named = self._episodes.last is not None
        self._final_rows = self._split_off_final_rows()

    def draft(self) -> Draft:
        columns, episodes, options = self._columns, self._episodes, self._options
        endings = self._endings()
        rows = episodes.rows
        reward_rows, action_rows = (self._rows_of(role) for role in ("rewards", "actions"))
        check_outcomes(columns, episodes, reward_rows, endings.flagged)
        self._require_rewards(reward_rows)
        if doubt := repeated_outcome(columns, episodes, reward_rows, endings.flagged):
            self._doubts.append(doubt)
            warn(doubt)
        states, next_states, schema = self._observations(endings)
        is_shifted = next_states is None
        breaks = None if next_states is None else _successor_differs(next_states, states)
        limit = settle_ends(columns, episodes.last, endings, breaks)
        if next_states is None:
            next_states = np.concatenate([states[1:], states[-1:]])
            endings.truncated[-1] |= not endings.terminated[-1]
        unknown = endings.flagged if is_shifted else missing_rows(next_states)
        if (unknown & ~endings.flagged).any():
            self._require_successors(unknown & ~endings.flagged)
        next_states[unknown] = states[unknown]

        actions, labels, space = read_actions(columns, action_rows)
        arrays = {
            "observations": states,
            "rewards": columns.rewards.take(reward_rows).astype(float, copy=False),
            "next_observations": next_states,
            **vars(endings),
            "actions": actions,
            "action_probabilities": read_probabilities(columns, action_rows, actions, space),
        }
        has_names = self._table.is_frame or len(columns.roles.get("observations", ())) > 1
        schema = replace(schema if has_names or schema.categories else Schema(), actions=labels)
        details = Details(
            None if schema == Schema() else schema,
            space,
            reading=self._reading(),
            context=Context(spelling=self._spelling),
        )
        circumstances = Circumstances(columns, self._clocks, rows, self._lost)
        columns.release()
        return Draft(
            Steps(assemble(arrays, details), unknown & ~endings.terminated),
            lambda row: self._table.row_name(int(rows[row])),
            is_shifted=is_shifted,
            is_named=self._is_named,
            limit=limit,
            ends_are_known=options.ends is not None or options.max_episode_steps is not None,
            timing_is_known=options.stored_on_arrival is not None,
            finish=circumstances.applied,
        )

    def _unfilled(self) -> Flags:
        """Mark a buffer's unwritten rows. If they were sorted, they would join episode 0."""
        columns, led_to = self._columns, None
        blank, at_zero = columns.never_written()
        if blank[-1] and "next_observations" in columns.roles:
            successors = columns.block("next_observations").array().reshape(len(blank), -1)
            to_zero = ~(np.abs(successors) > 0).any(axis=1)
            led_to = np.r_[False, (to_zero & ~columns.flagged)[:-1]]
        if (unfilled := unfilled_rows(blank, at_zero, led_to)).any():
            self._leave_out("unfilled", unfilled.sum(), UNFILLED, unfilled.argmax())
        return unfilled

    def _leave_out(self, what: str, count: SupportsInt, text: str, row: SupportsInt) -> None:
        self._left_out[what] += int(count)
        text = text.format(count=f"{count:,}", first=self._table.row_name(int(row)))
        warn(f"{text}. They are left out")

    def _split_off_final_rows(self) -> Indices | None:
        """If each episode's last row holds only its final state, remove and return those rows."""
        columns, episodes = self._columns, self._episodes
        on_arrival = self._options.stored_on_arrival
        if (last := episodes.last) is None:
            last = np.r_[columns.flagged[episodes.rows[:-1]], True]
            if self._flags_are_on_steps(last):
                last = np.r_[False, last[:-2], True]  # The final state follows the flagged step.
            if limit := self._options.max_episode_steps:
                last |= (Positions.of(np.r_[True, last[:-1]]).step + 1) % (limit + 1) == 0
        if not on_arrival:
            if "next_observations" in columns.roles or last.all():
                return None
            if not missing_rows(columns.rewards[episodes.rows[last]]).all():
                return None
        first = np.r_[True, last[:-1]]
        single_row = first & last
        if single_row.all():
            raise ValueError(
                f"every episode in {self._table.origin} is one row, so nothing can be on the row "
                "after its step: leave stored_on_arrival out"
            )
        if single_row.any():
            text = "{count} episodes, from {first}, have only a final state and no step"
            self._leave_out(
                "episodes with no step", single_row.sum(), text, episodes.rows[single_row.argmax()]
            )
        stepless = episodes.rows[first if "rewards" in (on_arrival or ()) else last]
        if (rewarded := np.abs(columns.rewards[stepless]) > 0).any():
            text = (
                f"{{count}} rewards, from {{first}}, are on a row where with "
                f"stored_on_arrival={on_arrival} they belong to no step"
            )
            self._leave_out("rewards of no step", rewarded.sum(), text, stepless[rewarded.argmax()])
        final_rows, episodes.last = episodes.rows[last & ~single_row], last
        episodes.keep(~last)
        self._left_out[FINAL_STATES] = len(final_rows)
        return final_rows

    def _flags_are_on_steps(self, last: Flags) -> bool:
        """Whether the row after each flag is a final state, as the rewards there show."""
        rewards = self._columns.rewards[self._episodes.rows]
        if len(last) < 3 or not last[-2] or self._columns.flagged[self._episodes.rows[-1]]:
            return False
        if "rewards" in (self._options.stored_on_arrival or ()):
            rewarded = np.abs(rewards) > 0
            return bool(rewarded[1:][last[:-1]].any() and not rewarded[2:][last[:-2]].any())
        return bool(np.isnan(rewards[1:][last[:-1]]).all() and not np.isnan(rewards[0]))

    def _following(self) -> Indices:
        """For each step, the row of the state that it led to."""
        following = np.r_[self._episodes.rows[1:], 0]
        following[self._episodes.last] = self._final_rows
        return following

    def _rows_of(self, role: str) -> Indices:
        on_arrival = role in (self._options.stored_on_arrival or ())
        return self._following() if on_arrival else self._episodes.rows

    def _endings(self) -> Endings:
        episodes, final_rows = self._episodes, self._final_rows
        if (limit := self._options.max_episode_steps) == 1 and final_rows is None:
            episodes.last = None  # Each row is an episode, whatever its name.
            self._set_lost_outcomes_apart()
        elif limit and episodes.last is not None and final_rows is None:
            holds_several = np.bincount(episodes.numbers).max() > limit
            episodes.last |= holds_several & self._columns.flagged[episodes.rows]
        following = (
            None if final_rows is None else dict(zip(episodes.rows, self._following(), strict=True))
        )
        endings, after = read_endings(self._columns, episodes, final_rows)
        if after:
            self._left_out["after an episode's end"] = after
            if following is not None:
                self._final_rows = np.array([following[i] for i in episodes.rows[episodes.last]])
        if not self._is_named:  # The part of a buffer that was written ends with a cut episode.
            endings.truncated |= (
                np.r_[~self._written[1:], False][episodes.rows] & ~endings.terminated
            )
        return endings

    def _set_lost_outcomes_apart(self) -> None:
        """Such a decision stays among the cases, if all else in its row is known."""
        columns, episodes = self._columns, self._episodes
        if not (lost := columns.lost[episodes.rows]).any():
            return
        if lost.all():
            raise ValueError(
                f"no decision in {self._table.origin} has a known outcome: check outcomes"
            )
        parts = [cells.flags() for role in FLAGS for cells in columns.cells(role)]
        for role in columns.roles.keys() & _NEEDED_ROLES:
            if not (role == "observations" and self._options.missing):
                parts += columns.block(role).parts
        gaps = (missing_rows(part)[episodes.rows] for part in parts)
        if (useless := lost & np.logical_or.reduce([np.zeros_like(lost), *gaps])).any():
            text = "{count} decisions, from {first}, have no known outcome, and a gap besides"
            self._leave_out("with no outcome", useless.sum(), text, episodes.rows[useless.argmax()])
        if (kept := lost & ~useless).any():
            warn(
                f"{kept.sum():,} decisions, from {self._table.row_name(episodes.rows[kept][0])}, "
                "have an outcome that is not known. They are no rows of the arrays, but a policy's "
                "value counts them among the cases"
            )
        episodes.rows = episodes.rows[~useless]
        self._lost, columns.lost = columns.lost, self._lost

    def _require_rewards(self, rows: Indices) -> None:
        cells, rewards = self._columns.reward_cells, self._columns.rewards
        fix = "fill it in, or remove its episode"
        if np.isnan(rewards[rows[0]]) and not self._options.stored_on_arrival:
            fix += (
                ". If rewards sit on the row after their step, give stored_on_arrival=['rewards']"
            )
        cells.require_complete(rewards, rows, fix)

    def _observations(self, endings: Endings) -> tuple[np.ndarray, np.ndarray | None, Schema]:
        """The states, and their successors if the table has them in any form."""
        columns, rows, last = self._columns, self._episodes.rows, self._episodes.last
        ends = endings.flagged | (np.arange(len(rows)) == len(rows) - 1 if last is None else last)
        if (states := columns.states) is None:
            self._require_one_step(ends)
            return np.zeros(len(rows), np.int64), None, Schema()
        following = None if self._final_rows is None else self._following()
        if extra := len(states.parts[0]) - len(columns):
            if extra != ends.sum() or not np.array_equal(rows, np.arange(len(columns))):
                raise ValueError(
                    f"{self._table.origin} has {extra:,} more observations than rewards, and "
                    f"{ends.sum():,} episodes: give one a step, or one more for each episode"
                )
            rows = rows + np.cumsum(ends) - ends
            following = rows + 1
        here, schema = states.array(rows), columns.schema
        there = None if following is None else states.array(following)
        if (spelling := states.sourced[1]) is not None:
            self._spelling = spelling[rows]
        if "next_observations" in columns.roles:
            successors, schema = columns.successors
            there = successors.take(rows, axis=0).reshape(here.shape)
        if self._options.missing is None:
            states.require_complete(rows, _GAP_FIX)
            return here, there, schema
        here, there = self._fill_gaps(here, there, ends, schema)
        if (invalid := ~np.isfinite(here.reshape(len(here), -1))).any():
            row, k = np.argwhere(invalid)[0]
            cause = "the column has no value at all" if invalid[:, k].all() else "it is infinite"
            raise states.cells_of(k).error(rows[row], f"{cause}: fill it in, or leave it out")
        return here, there, schema

    def _fill_gaps(
        self, states: np.ndarray, next_states: np.ndarray | None, ends: Flags, schema: Schema
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if not any(x is not None and np.isnan(x).any() for x in (states, next_states)):
            return states, next_states
        dtype = np.result_type(states, states if next_states is None else next_states)
        states = np.ascontiguousarray(states, dtype)
        flat, following = states.reshape(len(states), -1), None
        if next_states is not None:
            next_states = np.ascontiguousarray(next_states, dtype)
            following = next_states.reshape(flat.shape)
        if limit := self._options.max_episode_steps:
            ends = ends | ((Positions.of(np.r_[True, ends[:-1]]).step + 1) % limit == 0)
        gaps = np.isnan(flat).sum(axis=0)
        if following is not None:
            ends = ends | _successor_differs(following, flat)
            finals = np.isnan(following[ends & ~self._columns.flagged[self._episodes.rows]])
            gaps += finals[~finals.all(axis=1)].sum(axis=0)
        self._filled.update({k: int(v) for k, v in zip(schema.names, gaps, strict=True) if v})
        carry_forward(flat, following, ends, [*map(schema.names.index, schema.categories)])
        return states, next_states

    def _require_successors(self, wanted: Flags) -> None:
        columns = self._columns
        if "next_observations" in columns.roles:
            columns.block("next_observations").require_complete(
                self._episodes.rows[wanted], _GAP_FIX
            )
        elif columns.states is not None:
            columns.states.require_complete(slice(None), _GAP_FIX)

    def _require_one_step(self, ends: Flags) -> None:
        """Raise unless every episode is one step, since only then may observations be missing."""
        unused, is_stated = self._columns.unused, not self._columns.is_guess("observations")
        if self._options.max_episode_steps != 1 and not (ends.all() and (is_stated or not unused)):
            raise missing_role_error(self._table, "observations")
        if unused and not is_stated:
            warn(
                f"no observations are named, so {', '.join(map(repr, unused[:12]))} are not used. "
                "If the decisions depended on any of them, the values will be wrong: name those "
                "with columns={'observations': [...]}, or else give columns={'observations': None}"
            )

    def _reading(self) -> Reading:
        return Reading(
            self._columns.roles,
            self._columns.unused,
            dict(self._filled),
            dict(self._left_out),
            self._doubts,
            outcomes=dict(self._columns.options.outcomes or {}),
        )


def _successor_differs(next_states: np.ndarray, states: np.ndarray) -> Flags:
    """Mark the rows whose successor is not the next row's state. A NaN matches anything."""
    apart = (next_states[:-1] < states[1:]) | (next_states[:-1] > states[1:])
    found = np.zeros(len(states), bool)
    found[np.flatnonzero(apart) // states[0].size] = True
    return found
