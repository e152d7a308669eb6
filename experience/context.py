"""What a log says of each step beyond the transition itself: when it was, and whose it was."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kerneltd.core.types import Flags, Floats, Indices

UNSTATED: dict[str, Any] = {
    "date": np.nan,
    "time": np.nan,
    "cluster": np.int64(-1),
    "variance_share": 1.0,
    "is_lost": False,
    "spelling": np.int64(0),
}
"""What each field holds for a step of which it is not known."""


@dataclass(frozen=True)
class Context:
    """Arrays by step. Each is None if the log does not have it."""

    date: Floats | None = None
    """Days since 1970."""
    time: Floats | None = None
    """The time in the log's own unit, if it is not a date."""
    cluster: Indices | None = None
    """A hash of the cluster's name, so that it is the same in every file."""
    variance_share: Floats | None = None
    """Where a step stands for several, the share of one step's variance that it has."""
    is_lost: Flags | None = None
    """Whether the decision was logged, but not its outcome."""
    spelling: Indices | None = None
    """Where its labels are not written as usual, a key of `Sources.spellings`, and otherwise 0."""

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def __getitem__(self, rows: Any) -> Context:
        return Context(**{name: array[rows] for name, array in self.arrays.items()})

    def column(self, name: str, count: int) -> np.ndarray:
        """A field for ``count`` steps, also if the log does not have it."""
        return self.arrays[name] if name in self.arrays else np.full(count, UNSTATED[name])

    @staticmethod
    def joined(parts: Sequence[Context], counts: Sequence[int]) -> Context:
        """Concatenate the contexts of batches that have so many steps."""
        names = {name for part in parts for name in part.arrays}
        pairs = list(zip(parts, counts, strict=True))
        return Context(**{k: np.concatenate([x.column(k, n) for x, n in pairs]) for k in names})


NO_CONTEXT = Context()


def independent_units(episode: Indices, context: Context) -> Indices:
    """A number for each step's cluster, or where it has none for its episode, counting from 0."""
    cluster = context.column("cluster", len(episode))
    return np.unique(
        np.where(cluster < 0, episode - episode.max(initial=0) - 1, cluster), return_inverse=True
    )[1]
