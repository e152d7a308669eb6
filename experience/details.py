"""What is known of a batch of transitions beyond its arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kerneltd.experience.action_spaces import Declared
from kerneltd.experience.context import NO_CONTEXT, Context
from kerneltd.experience.episodes import LastSteps, Positions
from kerneltd.experience.schema import Schema

FINAL_STATES = "final states"
"""The one reason for leaving out rows that loses nothing, as they become successors."""


@dataclass(frozen=True)
class Reading:
    """How a log was read, for its owner to check. The counts are those of the whole source."""

    columns: dict[str, list[str]] = field(default_factory=dict)
    """The names of the columns that play each role."""
    unused: list[str] = field(default_factory=list)
    filled: dict[str, int] = field(default_factory=dict)
    """The number of gaps that were filled, by column."""
    left_out: dict[str, int] = field(default_factory=dict)
    """The number of rows that were dropped as not being steps, by reason."""
    doubts: list[str] = field(default_factory=list)
    """Signs that the log was misread, which stand until the user says how to read it."""
    outcomes: dict[str, float | None] = field(default_factory=dict)
    """The reward of each label in the rewards' column."""
    weighted_episodes: int = 0
    """The number of episodes that a column of weights counts, if there is one."""

    @staticmethod
    def joined(parts: Sequence[Reading]) -> Reading:
        """Merge the readings of several batches. Batches from the same source count once."""
        distinct = {id(part): part for part in parts}.values()
        filled, left_out = (
            dict(sum((Counter(getattr(part, name)) for part in distinct), Counter[str]()))
            for name in ("filled", "left_out")
        )
        doubts = list(dict.fromkeys(doubt for part in distinct for doubt in part.doubts))
        weighted = sum(part.weighted_episodes for part in distinct)
        return replace(
            parts[0], filled=filled, left_out=left_out, doubts=doubts, weighted_episodes=weighted
        )


@dataclass(frozen=True)
class Details:
    schema: Schema | None = None
    action_space: Declared | None = None
    positions: Positions | None = None
    """None for bare arrays, until they are read as a log."""
    last_steps: LastSteps | None = None
    reading: Reading = Reading()
    flags_checked: bool = False
    """Whether the flags are a live env's own, or have been searched for faults."""
    order_checked: bool = False
    """Whether the user has been told of any fault in the order of the rows."""
    context: Context = NO_CONTEXT
