"""A batch of transitions, the one format in which experience travels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.core.arguments import as_column, as_discount, as_flags
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.observations import Observations, as_batch, as_points

_COLUMNS = ("observations", "rewards", "next_observations", "terminated", "truncated")


class Transitions:
    """A batch of n transitions, checked and copied. Each argument is kept as an array.

    A trajectory continues from one transition to the next when neither flag is set and the next
    transition starts where this one ended. Iterating gives the five arguments of an evaluator's
    ``update``. Indexing with a slice, a mask or indices gives another batch.

    Args:
        observations: the n states in which the steps began, as the env emits them. Tuples and dicts
            are kept in an object array.
        rewards: the n rewards.
        next_observations: the n states in which the steps ended.
        terminated: whether each step ended its episode, so that its successor is worth zero. By
            default none did.
        truncated: whether each step's episode was cut there, although it could have gone on. By
            default none was.

    Raises:
        ValueError: if the lengths or shapes differ, or a number is not finite.
        TypeError: if an argument is not made of numbers.

    Example:
        >>> import kerneltd as ktd
        >>> data = ktd.Transitions([0, 1], [1.0, 4.0], [1, 2], terminated=[False, True])
        >>> data
        <Transitions: 2 steps, 1 terminated, 0 truncated>
        >>> data.returns(gamma=0.5)[0]
        array([3., 4.])
    """

    observations: np.ndarray
    rewards: Floats
    next_observations: np.ndarray
    terminated: Flags
    truncated: Flags

    def __init__(
        self,
        observations: Observations,
        rewards: ArrayLike,
        next_observations: Observations,
        terminated: ArrayLike | None = None,
        truncated: ArrayLike | None = None,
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

    def __getitem__(self, index: int | slice | ArrayLike) -> Transitions:
        rows = [index] if isinstance(index, int | np.integer) else index
        return _assemble({name: getattr(self, name)[rows] for name in _COLUMNS})

    def __repr__(self) -> str:
        return (
            f"<Transitions: {len(self)} steps, {self.terminated.sum()} terminated, "
            f"{self.truncated.sum()} truncated>"
        )

    @staticmethod
    def concatenate(batches: Sequence[Transitions]) -> Transitions:
        """Join batches, one after another.

        Args:
            batches: one or more batches from the same env.

        Returns:
            A new batch.

        Raises:
            ValueError: if there are none, or their observations differ in shape.
        """
        if not batches:
            raise ValueError("there is nothing to concatenate: give at least one batch")
        columns = {}
        for name in _COLUMNS:
            parts = [getattr(batch, name) for batch in batches]
            first = parts[0]
            if any(part[:1].size not in (0, first[:1].size) for part in parts) and len(first):
                raise ValueError(f"the batches' {name} differ in shape: join only those of one env")
            shape = next((part.shape[1:] for part in parts if len(part)), ())
            columns[name] = np.concatenate([part.reshape(len(part), *shape) for part in parts])
        return _assemble(columns)

    def points(self, width: int | None = None) -> tuple[Floats, Floats]:
        """Flatten the observations into rows of floats, as kernels see them.

        Args:
            width: the number of dimensions that an observation must have, if that is known.

        Returns:
            The observations and the next observations, as two new arrays of shape (n, width).

        Raises:
            ValueError: if the observations have another width.
        """
        here = as_points("observations", self.observations, width)
        return here, as_points("next_observations", self.next_observations, here.shape[1])

    def ends(self) -> Flags:
        """Find the transitions that are the last of their trajectory in this batch.

        Returns:
            n booleans: true at a flag, at a break, and at the end of the batch.
        """
        here, there = self.points()
        ends = self.terminated | self.truncated
        ends[:-1] |= (there[:-1] != here[1:]).any(axis=1)
        ends[-1:] = True
        return ends

    def breaks(self) -> Flags:
        """Find the transitions that the next one does not continue, although no flag is set.

        Returns:
            n booleans.
        """
        breaks = self.ends() & ~self.terminated & ~self.truncated
        breaks[-1:] = False
        return breaks

    def returns(self, gamma: float) -> tuple[Floats, Floats, np.ndarray]:
        """Sum the discounted rewards from each transition to the end of its trajectory.

        Args:
            gamma: the discount factor, in [0, 1].

        Returns:
            Three arrays of shape (n,): ``(returns, leftover, last)``. ``last`` is the index of the
            trajectory's last transition, and ``leftover`` the discount that remains after it, which
            is zero if it terminated. The full return is therefore
            ``returns + leftover * V(next_observations[last])``.

        Raises:
            ValueError: if ``gamma`` is out of its range.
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
