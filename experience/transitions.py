"""A batch of transitions, the one format in which experience travels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kerneltd.core.arguments import as_column, as_discount, as_flags
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.observations import as_batch, as_points


class Transitions:
    """n transitions, checked and copied.

    Item i of ``observations`` is an observation as the env emits it; tuples and dicts sit in an
    object array. ``terminated`` means that the successor is worth nothing, and ``truncated`` that
    the episode was cut although it could have gone on. Both default to false.

    A trajectory continues from one transition to the next when neither flag is set and the next
    transition starts where this one ended. Iterating gives the arguments of an evaluator's
    ``update``, and indexing with a slice, a mask or indices gives another batch.
    """

    observations: np.ndarray
    rewards: Floats
    next_observations: np.ndarray
    terminated: Flags
    truncated: Flags

    def __init__(
        self,
        observations: Any,
        rewards: Any,
        next_observations: Any,
        terminated: Any = None,
        truncated: Any = None,
    ) -> None:
        self.observations = as_batch("observations", observations).copy()
        self.rewards = as_column("rewards", rewards).copy()
        self.next_observations = as_batch("next_observations", next_observations).copy()
        lengths = len(self.observations), len(self.rewards), len(self.next_observations)
        if len(set(lengths)) > 1:
            raise ValueError(
                "observations, rewards and next_observations need one row per transition, but "
                f"their lengths are {lengths}. A flat array is ambiguous, and reads as n "
                "observations of one number: pass a single observation as [observation]"
            )
        self.terminated = as_flags("terminated", terminated, len(self))
        self.truncated = as_flags("truncated", truncated, len(self))
        self.points()

    def __len__(self) -> int:
        return len(self.rewards)

    def __iter__(self) -> Iterator[tuple[Any, float, Any, bool, bool]]:
        return zip(
            self.observations,
            self.rewards.tolist(),
            self.next_observations,
            self.terminated.tolist(),
            self.truncated.tolist(),
            strict=True,
        )

    def __getitem__(self, index: Any) -> "Transitions":
        rows = [index] if isinstance(index, int | np.integer) else index
        return _assemble({name: column[rows] for name, column in vars(self).items()})

    def __repr__(self) -> str:
        return (
            f"<Transitions: {len(self)} steps, {self.terminated.sum()} terminated, "
            f"{self.truncated.sum()} truncated>"
        )

    @staticmethod
    def concatenate(batches: Sequence["Transitions"]) -> "Transitions":
        """The batches, one after another."""
        if not batches:
            raise ValueError("there is nothing to concatenate: give at least one batch")
        columns = {}
        for name, first in vars(batches[0]).items():
            parts = [vars(batch)[name] for batch in batches]
            if any(part[:1].size not in (0, first[:1].size) for part in parts) and len(first):
                raise ValueError(f"the batches' {name} differ in shape: join only those of one env")
            shape = next((part.shape[1:] for part in parts if len(part)), ())
            columns[name] = np.concatenate([part.reshape(len(part), *shape) for part in parts])
        return _assemble(columns)

    def points(self, width: int | None = None) -> tuple[Floats, Floats]:
        """Observations and next observations, each flattened to shape (n, width)."""
        here = as_points("observations", self.observations, width)
        return here, as_points("next_observations", self.next_observations, here.shape[1])

    def ends(self) -> Flags:
        """Which transitions are the last of their trajectory in this batch."""
        here, there = self.points()
        ends = self.terminated | self.truncated
        ends[:-1] |= (there[:-1] != here[1:]).any(axis=1)
        ends[-1:] = True
        return ends

    def breaks(self) -> Flags:
        """Which transitions the next one does not continue, though no flag says so."""
        breaks = self.ends() & ~self.terminated & ~self.truncated
        breaks[-1:] = False
        return breaks

    def returns(self, gamma: float) -> tuple[Floats, Floats, np.ndarray]:
        """Discounted returns to the end of each trajectory, as ``(returns, leftover, last)``.

        The full return is ``returns + leftover * V(next_observations[last])``, and ``leftover``
        is zero where the trajectory terminated.
        """
        gamma = as_discount(gamma)
        ends = self.ends()
        returns, total = np.empty(len(self)), 0.0
        for i in reversed(range(len(self))):
            returns[i] = total = self.rewards[i] + (0.0 if ends[i] else gamma * total)
        steps = np.arange(len(self))
        stops = np.flatnonzero(ends)
        last = stops[np.searchsorted(stops, steps)]
        return returns, np.where(self.terminated[last], 0.0, gamma ** (last - steps + 1.0)), last


def _assemble(columns: dict[str, np.ndarray]) -> Transitions:
    batch = Transitions.__new__(Transitions)
    vars(batch).update(columns)
    return batch
