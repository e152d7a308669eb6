"""The actions of a log, where no env says what the action space is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.observations import as_batch, as_points
from kerneltd.experience.schema import label_key

MISFIT = "use a policy for the task that was logged, or log more of its actions"


@dataclass(frozen=True)
class LoggedActions:
    """``known`` has a row for each discrete action, and is None for continuous ones."""

    known: Floats | None
    width: int
    labels: tuple[str, ...] = ()

    @staticmethod
    def of(actions: Floats, most: int, labels: tuple[str, ...] = ()) -> "LoggedActions":
        """Whole numbers are discrete, unless there are over ``most``: then they are a quantity."""
        known, width = np.unique(actions + 0.0, axis=0), actions.shape[1]
        first, stop = min(known.min(), 0), max(known.max() + 1, len(labels))
        if (known % 1).any() or (len(known) > most and not labels):
            return LoggedActions(None, width)
        if width == 1 and stop - first <= max(
            most, len(labels)
        ):  # as a policy's table numbers them
            known = np.arange(first, stop, dtype=np.float64)[:, None]
        return LoggedActions(known, width, labels)

    @property
    def count(self) -> int | None:
        return None if self.known is None else len(self.known)

    def numbered(self, rows: Floats) -> np.ndarray:
        """Discrete actions as positions, with −1 for an unknown one. Others stay as they are."""
        if self.known is None:
            return rows
        places = {row.tobytes(): place for place, row in enumerate(self.known)}
        distinct, where = np.unique(rows + 0.0, axis=0, return_inverse=True)
        return np.array([places.get(row.tobytes(), -1) for row in distinct])[where.ravel()]

    def encoded(self, actions: Any, whose: str = "actions", unknown: float = 0) -> np.ndarray:
        """A user's n actions, checked and `numbered`. A share of them may be ``unknown``."""
        batch = as_batch(whose, actions)
        if batch.dtype.kind in "US":
            batch = self._by_label(batch.ravel().tolist(), whose)
        elif any(x.lstrip("-").isdigit() and int(x) != i for i, x in enumerate(self.labels)):
            raise ValueError(
                f"{whose} are numbers, which could be the log's labels {list(self.labels)} or "
                "their positions: give them as text, or do not list the action among the categories"
            )
        rows = as_points(whose, batch)
        if rows.shape[1] != self.width:
            raise ValueError(
                f"{whose} have {rows.shape[1]} dimensions, but the log's have {self.width}: "
                f"{MISFIT}"
            )
        found = self.numbered(rows)
        if self.known is not None and np.mean(found < 0) > unknown:
            odd = ", ".join(f"{x:g}" for x in rows[found.argmin()])
            raise ValueError(
                f"{whose} include {odd}, which is not among the log's {len(self.known)} actions, "
                f"whole numbers from {self.known.min():g} to {self.known.max():g}: {MISFIT}"
            )
        return found

    def _by_label(self, texts: list[str], whose: str) -> np.ndarray:
        places = {label_key(label): place for place, label in enumerate(self.labels)}
        if odd := [text for text in set(texts) if label_key(text) not in places]:
            known = ", ".join(map(repr, self.labels)) or "numbers"
            raise ValueError(f"{whose} include {odd[0]!r}, but the log's are {known}: {MISFIT}")
        return np.array([places[label_key(text)] for text in texts])
