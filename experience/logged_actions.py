"""What a log's actions are, and what a policy's answer means among them."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from kerneltd.core.printing import listed
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.action_spaces import Declared, are_one_hot, bounds_of, labels_of
from kerneltd.experience.observations import as_batch, as_points, distinct
from kerneltd.experience.schema import label_key

MISMATCH_FIX = "use a policy for the task that was logged, or log more of its actions"
DECLARE_SPACE_ADVICE = "load the log with action_space=... (--action-space)"
_MAX_ACTIONS = 100_000  # actions of a declared space, for each of which a policy gives a number


@dataclass(frozen=True)
class LoggedActions:
    """A log's actions. ``known`` has a row for each distinct one, or is None if continuous."""

    rows: Floats
    """The logged actions themselves."""
    known: Floats | None
    labels: tuple[str, ...] = ()
    space: Declared | None = None

    @staticmethod
    def of(rows: Floats, labels: tuple[str, ...], space: Declared | None) -> LoggedActions:
        """With no declared space, whole numbers count as discrete, and others as continuous."""
        if isinstance(space, Space):
            is_discrete = bounds_of(space)[2].all() and not isinstance(space, spaces.Box)
        else:
            is_discrete = space is not None or not (rows % 1).any()
        return LoggedActions(rows, distinct(rows)[0] if is_discrete else None, labels, space)

    def as_quantities(self) -> LoggedActions:
        return dataclasses.replace(self, known=None)

    @property
    def count(self) -> int | None:
        return None if self.known is None else len(self.known)

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def taken(self) -> np.ndarray:
        """The logged actions, `numbered`."""
        return self.numbered(self.rows)

    @cached_property
    def is_one_hot(self) -> bool:
        return self.space is None and self.known is not None and are_one_hot(self.known)

    def numbered(self, rows: Floats) -> np.ndarray:
        """Discrete actions as indices into `known`, or −1. Continuous ones are unchanged."""
        if self.known is None:
            return rows
        places = {row.tobytes(): place for place, row in enumerate(self.known)}
        found, where = distinct(self._rounded(rows))
        return np.array([places.get(row.tobytes(), -1) for row in found], np.intp)[where]

    def name(self, row: Floats) -> str:
        """The label or number of a discrete action, as the user would write it."""
        if self.labels and row[0] in range(len(self.labels)):
            return self.labels[int(row[0])]
        if self.is_one_hot and are_one_hot(row[None]):
            return str(row.argmax())
        numbers = ", ".join(f"{x:.15g}" for x in row)
        return numbers if len(row) == 1 else f"({numbers})"

    def as_rows(self, actions: Any, subject: str) -> Floats:
        """A user's n actions, which may be labels, as rows like the logged ones."""
        batch = as_batch(subject, _as_text_or_numbers(actions, self.labels, subject))
        if batch.dtype.kind in "US":
            return self._by_label(batch.ravel().tolist(), subject)[:, None]
        if any(x.lstrip("-").isdigit() and int(x) != i for i, x in enumerate(self.labels)):
            raise ValueError(
                f"{subject} are numbers, which could be the log's labels {list(self.labels)} or "
                "their positions: give them as text, or do not list the action among the categories"
            )
        rows = as_points(subject, batch)
        if self.is_one_hot and rows.shape[1] == 1 and np.isin(rows, range(self.width)).all():
            return np.eye(self.width)[rows[:, 0].astype(int)]
        if self.width == 1 and self.known is not None and are_one_hot(rows):
            return self.columns(rows.shape[1])[rows.argmax(axis=1)]
        if rows.shape[1] != self.width:
            raise ValueError(
                f"{subject} have {rows.shape[1]} dimensions, but the log's have {self.width}: "
                f"{MISMATCH_FIX}"
            )
        return rows

    def are_foreign(self, rows: Floats) -> Flags:
        """Mark the rows that are not among the task's discrete actions, as far as is known."""
        assert self.known is not None
        if isinstance(self.space, Space):
            low, high, _ = bounds_of(self.space)
        elif self.space is not None and not self.labels:
            return ~np.isin(self._rounded(rows)[:, 0], np.array(self.space, float))
        elif self.labels:
            low, high = np.zeros(1), np.array([len(self.labels) - 1])
        elif self.is_one_hot:
            return ~(np.isin(rows, (0, 1)).all(axis=1) & (rows.sum(axis=1) == 1))
        elif self.width == 1 and self.known.min() <= 1:  # numbered from 0 or 1, perhaps with gaps
            low, high = self.known.min(axis=0) * (len(self.known) > 1), self.known.max(axis=0)
        else:
            return np.asarray(self.numbered(rows) < 0)
        return np.asarray(((rows < low) | (rows > high) | (rows % 1 != 0)).any(axis=1))

    def foreign(self, row: Floats, subject: str) -> ValueError:
        assert self.known is not None
        problem = f"{subject} include {self.name(row)}, which is not"
        if self.space is not None:
            shown = listed(self.space) if isinstance(self.space, tuple) else self.space
            return ValueError(f"{problem} in the log's action space, {shown}: correct either")
        ellipsis = ", …" if len(self.known) > 12 else ""
        names = listed(self.labels) or ", ".join(map(self.name, self.known[:12])) + ellipsis
        span = (
            ""
            if self.labels
            else f", whole numbers from {self.known.min():g} to {self.known.max():g}"
        )
        fix = (
            f"If they are quantities, {DECLARE_SPACE_ADVICE}, as a Box"
            if (row % 1).any()
            else f"If it is a real action, {DECLARE_SPACE_ADVICE}"
        )
        return ValueError(
            f"{problem} among the log's {len(self.known)} actions ({names}){span}. {fix}"
        )

    def columns(self, count: int) -> Floats:
        """The action that each of a policy's ``count`` probabilities stands for."""
        assert self.known is not None
        known, listing = self.known, self._all_actions()
        if listing is not None and len(listing) == count:
            return listing
        if listing is None and count == len(known):
            return known
        if listing is None and self.width == 1 and count > len(known):
            first, span = known.min(), np.ptp(known) + 1
            if count == span or (first == 0 and count > span):
                return first + np.arange(count)[:, None]
            raise ValueError(
                f"the policy gives {count} probabilities, and the log's actions are "
                f"{listed(known[:, 0])}, so it is unclear which is which: {DECLARE_SPACE_ADVICE}, "
                "as a list in the order of the probabilities"
            )
        if self.space is None and self.labels and count > len(self.labels):
            raise ValueError(
                f"the policy gives {count} probabilities, but the log has only the actions "
                f"{listed(self.labels)}: {DECLARE_SPACE_ADVICE}, as a list in the order of the "
                "probabilities"
            )
        logged_count = len(known if listing is None else listing)
        raise ValueError(
            f"the policy has {count} actions, but the log has {logged_count}: {MISMATCH_FIX}"
        )

    def _all_actions(self) -> Floats | None:
        """All the actions in their order, where that is known."""
        if self.is_one_hot:
            return np.eye(self.width)
        if self.labels:
            return np.arange(len(self.labels), dtype=float)[:, None]
        if not isinstance(self.space, Space):
            return None if self.space is None else np.array(self.space, float)[:, None]
        ranges = [range(int(a), int(b) + 1) for a, b, _ in zip(*bounds_of(self.space), strict=True)]
        if math.prod(map(len, ranges)) > _MAX_ACTIONS:
            raise ValueError(
                f"{self.space} has too many actions for probabilities: give the actions"
            )
        return np.array(list(itertools.product(*ranges)), float)

    def _rounded(self, rows: Floats) -> Floats:
        """Snap actions to the listed numbers that they equal in single precision, such as 0.1."""
        if not isinstance(self.space, tuple) or labels_of(self.space):
            return rows
        numbers = np.array(self.space, float)
        found, where = distinct(rows)
        close = np.isclose(found, numbers, 1e-7, 0) & (numbers % 1 != 0)
        return np.where(close.any(axis=1), numbers[close.argmax(axis=1)], found[:, 0])[where, None]

    def _by_label(self, texts: list[str], subject: str) -> Floats:
        places = {label_key(label): place for place, label in enumerate(self.labels)}
        found = {text: places.get(label_key(text)) for text in dict.fromkeys(texts)}
        if unknown := [text for text, place in found.items() if place is None]:
            known = listed(self.labels) or (
                "numbers" if self.known is None else ", ".join(map(self.name, self.known[:12]))
            )
            fix = (
                "correct it"
                if self.space is not None or not self.labels
                else f"correct it, or {DECLARE_SPACE_ADVICE}"
            )
            raise ValueError(f"{subject} include {unknown[0]!r}, but the log's are {known}: {fix}")
        return np.array([found[text] for text in texts], float)


def _as_text_or_numbers(actions: Any, labels: tuple[str, ...], subject: str) -> Any:
    """Refuse None, and in a mix of labels and indices replace each index by its label."""
    if isinstance(actions, np.ndarray) and actions.dtype != object:
        return actions
    kinds = set(map(type, actions))
    if type(None) in kinds:
        raise ValueError(f"{subject} include None: return an action in every branch")
    if any(issubclass(kind, str) for kind in kinds):
        is_position = range(len(labels)).__contains__
        return [
            labels[int(x)]
            if type(x) is not bool and not isinstance(x, str) and is_position(x)
            else str(x)
            for x in actions
        ]
    return actions
