"""A table's columns by their roles, as numbers in the table's own order of rows."""

import contextlib
import statistics
from collections.abc import Sized
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kerneltd.core.printing import listed
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.action_spaces import labels_of
from kerneltd.experience.logs.options import LogOptions, Outcomes
from kerneltd.experience.logs.roles import Roles, assign_roles, find_columns, missing_role_error
from kerneltd.experience.schema import Schema, label_key
from kerneltd.experience.tables.cells import BLANKS, Cells
from kerneltd.experience.tables.named import Block, recoded
from kerneltd.experience.tables.numerals import number_in
from kerneltd.experience.tables.table import REPEATED, Table

FLAGS = ("terminated", "truncated", "done", "slot_end")
_NAMED_BY = {"done": "terminated", "log_probabilities": "action_probabilities"}


class LogColumns:
    """A table's columns by role. ``lost`` marks the rows whose outcome is censored (None)."""

    def __init__(self, table: Table, options: LogOptions) -> None:
        self.table, self.options = table, options
        self.roles: Roles = assign_roles(table, options.columns)
        formula = (options.columns or {}).get("rewards")
        if "rewards" not in self.roles and not callable(formula):
            raise missing_role_error(table, "rewards")
        self._categories = find_columns(table, options.categories)
        self._values = self._read(every=callable(formula))
        self._cells: dict[str, list[Cells]] = {}
        self.reward_cells = (
            self._computed(formula) if callable(formula) else self.cells("rewards")[0]
        )
        self.rewards, self.lost = self._rewards(options.outcomes)
        self.states = self.block("observations") if "observations" in self.roles else None
        self._check_lengths()
        self._refuse_merged()

    def __len__(self) -> int:
        return len(self.rewards)

    def is_guess(self, role: str) -> bool:
        """Whether the role's columns were found by their names alone."""
        return _NAMED_BY.get(role, role) not in (self.options.columns or {})

    def cells(self, role: str) -> list[Cells]:
        if role not in self._cells:
            named = _NAMED_BY.get(role, role)
            advice = f". If the column is not the {named}, give columns={{'{named}': None}}"
            is_optional = self.is_guess(role) and role not in ("rewards", "starts", "slot_end")
            self._cells[role] = [
                Cells(self.table, name, self._values[name], advice * is_optional)
                for name in self.roles.get(role, ())
            ]
        return self._cells[role]

    def block(self, role: str) -> Block:
        columns = {name: self._values[name] for name in self.roles[role]}
        categories = [name for name in columns if name in self._categories]
        if role == "observations":
            categories += [
                name for name, x in columns.items() if str(getattr(x, "dtype", "")) == "category"
            ]
        elif role == "next_observations":
            pairs = zip(self.roles["observations"], columns, strict=False)
            categories = [name for own, name in pairs if own in self.schema.categories]
        elif labels_of(self.options.action_space) and len(columns) == 1:
            categories += [name for name, x in columns.items() if isinstance(next(iter(x)), str)]
        has_gaps = role != "actions" and self.options.missing is not None
        return Block(self.table, columns, categories, has_gaps=has_gaps)

    def keep(self, role: str, names: list[str]) -> None:
        """Assign a role to these of its candidate columns, or drop the role if there are none."""
        self._cells[role] = [cells for cells in self._cells.get(role, ()) if cells.name in names]
        self.roles = {
            k: names if k == role else v for k, v in self.roles.items() if names or k != role
        }

    @property
    def unused(self) -> list[str]:
        """The columns that have no role. A function of the table may use any of them."""
        used = {name for names in self.roles.values() for name in names}
        names = self.table.names if "rewards" in self.roles else []
        return [name for name in names if name not in used and name.strip(REPEATED)]

    @property
    def schema(self) -> Schema:
        return Schema() if self.states is None else self.states.sourced[0]

    @cached_property
    def successors(self) -> tuple[np.ndarray, Schema]:
        """The next observations as rows, and the observations' schema with any labels they add."""
        return recoded(self.block("next_observations"), self.schema)

    @cached_property
    def flagged(self) -> Flags:
        """The rows that some flag or outcome marks as an episode's last."""
        marks = [cells.flags() == 1 for role in FLAGS for cells in self.cells(role)]
        return np.logical_or.reduce([self.lost, *marks])

    def never_written(self) -> tuple[Flags, Flags]:
        """The rows that hold only zeros or NaN, and those whose observation does."""
        blank = _is_blank(self.rewards) & ~self.flagged
        # In a log of one-step episodes, trailing zeros may only mean that it was sorted.
        may_be_buffer = self.options.max_episode_steps != 1 or "action_probabilities" in self.roles
        if (
            not (blank[-1] and may_be_buffer)
            or self.states is None
            or len(self.states.parts[0]) != len(self)
        ):
            return np.zeros(len(self), bool), blank
        at_zero = np.logical_and.reduce(list(map(_is_blank, self.states.parts)))
        for role in self.roles.keys() - {"observations", "rewards", *FLAGS}:
            for cells in self.cells(role):
                try:
                    blank &= _is_blank(cells.numbers())
                except ValueError:  # Text or a date shows that the row was written.
                    blank &= pd.isna(cells.values).to_numpy()
        return blank & at_zero & (not self.schema.categories), at_zero

    def release(self) -> None:
        """Free the table's memory."""
        self._values.clear()
        self._cells.clear()
        self.states = None
        vars(self).pop("successors", None)

    def _read(self, every: bool) -> dict[str, Any]:
        table, roles, options = self.table, self.roles, self.options
        names = table.names if every else [name for own in roles.values() for name in own]
        ids = [*roles.get("episode", ()), *roles.get("cluster", ())]
        text = [x for x in ids if x not in table.whole_numbers]
        text += roles.get("time", ()) if options.date_format else ()
        text += roles.get("rewards", ()) if options.outcomes else ()
        text += roles.get("actions", ()) if labels_of(options.action_space) else ()
        return table.read(dict.fromkeys(names), [*text, *self._categories])

    def _computed(self, formula: Any) -> Cells:
        """Call the user's reward function on the whole table, with its numbers parsed."""
        frame, with_roles = {}, {name for names in self.roles.values() for name in names}
        for name, values in self._values.items():
            if name in self.table.merged and name not in with_roles:  # It may be earned only once.
                values = values.mask(np.isin(np.arange(len(values)), self.table.merged[name]))
            with contextlib.suppress(ValueError):
                values = Cells(self.table, name, values).numbers()
            frame[name] = list(values) if np.ndim(values) > 1 else values
        lengths = {name: len(x) if isinstance(x, Sized) else 0 for name, x in frame.items()}
        frame = {k: x for k, x in frame.items() if lengths[k] == statistics.mode(lengths.values())}
        try:
            rewards = np.asarray(formula(pd.DataFrame(frame)))
        except (KeyError, AttributeError) as error:
            raise ValueError(
                f"the reward function failed ({error!r}). It is given a DataFrame with the "
                f"columns {', '.join(frame)}"
            ) from error
        return Cells(self.table, "the computed reward", rewards)

    def _rewards(self, outcomes: Outcomes | None) -> tuple[Floats, Flags]:
        cells = self.reward_cells
        if outcomes is None:
            try:
                rewards = cells.scalars()
            except ValueError as error:
                if "is not a number" in str(error):
                    fix = "If the column holds labels, give outcomes={LABEL: REWARD, ...}"
                    fix += ", or outcomes={LABEL: None} if one marks an outcome that was lost"
                    raise ValueError(f"{error}. {fix}") from None
                raise
            return rewards, np.zeros(len(rewards), bool)
        known: dict[str, float | None] = dict.fromkeys(map(label_key, BLANKS), 0.0)
        known |= {_outcome_key(label): reward for label, reward in outcomes.items()}
        codes, texts = cells.texts
        if set(outcomes.values()) == {None}:  # It only marks the lost among amounts.
            is_lost = np.array([known.get(_outcome_key(x), 0) is None for x in (*texts, "")])[codes]
            amounts = pd.Series(np.array([*texts, None], object)[codes]).mask(is_lost, "0")
            return Cells(self.table, cells.name, amounts).scalars(), is_lost
        if unlisted := [i for i, text in enumerate(texts) if _outcome_key(text) not in known]:
            raise cells.error(
                np.argmax(codes == unlisted[0]),
                f"{texts[unlisted[0]]!r} is not among the outcomes {listed(outcomes)}: correct it, "
                "or add it to outcomes with its reward, or with None if the record was cut there",
            )
        if BLANKS.issuperset(texts) and len(codes):
            raise cells.error(0, "the column has no value at all: name the one with the outcomes")
        values = np.array([known[_outcome_key(text)] for text in (*texts, "")], float)[codes]
        return np.nan_to_num(values), np.isnan(values)

    def _refuse_merged(self) -> None:
        """What happens at one step cannot be spread over several."""
        roles = "rewards", *FLAGS, *(["weights"] if self.options.max_episode_steps == 1 else [])
        for cells in (x for role in roles for x in self.cells(role)):
            if cells.name in self.table.merged:
                raise cells.error(
                    self.table.merged[cells.name][0],
                    "this cell is merged with another, so it is unclear which step it "
                    "belongs to: unmerge them, and keep an outcome on the episode's last row",
                )

    def _check_lengths(self) -> None:
        if not (count := len(self)):
            raise ValueError(f"{self.table.origin} has no rows: export it again")
        if self.is_guess("time"):
            times = self.roles.get("time", [])
            self.keep("time", [x for x in times if np.shape(self._values[x])[:1] == (count,)])
            del self._cells["time"]
        states = count if self.states is None else len(self.states.parts[0])
        for role, names in self.roles.items():
            may_be_longer = role == "observations" and "next_observations" not in self.roles
            for name in names:
                shape = np.shape(self._values[name])
                if shape[:1] != (max(states, count) if may_be_longer else count,):
                    raise ValueError(
                        f"in {self.table.origin}, {name} has shape {shape}, but there are "
                        f"{count:,} rewards: give every column one row a step"
                    )


def _outcome_key(label: Any) -> str:
    """A normalised outcome label, which is the same for 1, "1.0" and True."""
    key = label_key(label)
    number = {"true": 1.0, "false": 0.0}.get(key, number_in(key, None))
    return key if number is None else str(number)


def _is_blank(values: np.ndarray) -> Flags:
    return np.asarray(~((values > 0) | (values < 0)).reshape(len(values), -1).any(axis=1))
