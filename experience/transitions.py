"""A batch of transitions, the one format in which experience travels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.core.arguments import as_column, as_discount, as_flags
from kerneltd.core.arrays import rows_of
from kerneltd.core.types import Flags, Floats, PathLike
from kerneltd.experience.observations import Observations, as_batch, as_points, as_successors
from kerneltd.experience.schema import Schema, merged_labels, positions
from kerneltd.experience.tables.named import Block, named_table, read_named, read_successors
from kerneltd.experience.tables.table import from_mapping

_COLUMNS = ("observations", "rewards", "next_observations", "terminated", "truncated")
_OPTIONAL = ("actions", "action_probabilities")


@dataclass(frozen=True)
class Notes:
    """What is known of a batch beyond its columns."""

    schema: Schema | None = None
    final_rewards: Floats | None = None
    """For each row, the reward of a last step after it that had no successor, or else NaN."""
    lone_rewards: Floats | None = None
    """The rewards of such steps that were their episode's only one."""
    mid_episode: Flags | None = None
    """The rows that begin a trajectory although their episode began earlier."""
    vouched: bool = False
    """Whether the flags are a live env's own, or have been searched for faults."""
    reported: bool = False
    """Whether the user has been told of any fault in the order of the rows."""


class Transitions:
    """A batch of n transitions, checked and copied. Each argument is kept as an array.

    A trajectory continues from one transition to the next when neither flag is set and the next
    transition starts where this one ended. Iterating gives the five arguments of an evaluator's
    ``update``. Indexing with a slice, a mask or indices gives another batch.

    Args:
        observations: the n states in which the steps began, as the env emits them. Tuples and dicts
            are kept in an object array. A DataFrame's column names are kept in `schema`.
        rewards: the n rewards.
        next_observations: the n states in which the steps ended. That of a terminated step is
            never used, so it may be NaN.
        terminated: whether each step ended its episode, so that its successor is worth zero. By
            default none did.
        truncated: whether each step's episode was cut there, although it could have gone on. By
            default none was.
        actions: the action taken in each step: whole numbers, vectors of floats, or text, which is
            kept as positions in ``schema.actions``. Without them it is None.
        action_probabilities: the probability, or density, that the logging policy gave each of
            those actions. Without them it is None.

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
    actions: np.ndarray | None = None
    action_probabilities: Floats | None = None

    __slots__ = "__dict__", "__weakref__", "_notes"  # so that vars() holds the arguments alone

    def __init__(
        self,
        observations: Observations,
        rewards: ArrayLike,
        next_observations: Observations,
        terminated: ArrayLike | None = None,
        truncated: ArrayLike | None = None,
        *,
        actions: Observations | None = None,
        action_probabilities: ArrayLike | None = None,
    ) -> None:
        schema = Schema()
        if (table := named_table(observations)) is not None:
            observations, schema = read_named(table)
            if (table := named_table(next_observations)) is not None:
                next_observations, schema = read_successors(table, schema)
        self.observations = as_batch("observations", observations).copy()
        self.rewards = as_column("rewards", rewards).copy()
        self.terminated = as_flags("terminated", terminated, len(self))
        self.truncated = as_flags("truncated", truncated, len(self))
        self.next_observations = as_successors(
            next_observations, self.observations, self.terminated
        )
        lengths = len(self.observations), len(self.rewards), len(self.next_observations)
        if len(set(lengths)) > 1:
            raise ValueError(
                "observations, rewards and next_observations need one row per transition, but "
                f"their lengths are {lengths}. A flat array is ambiguous, and reads as n "
                "observations of one number: pass a single observation as [observation]"
            )
        self.points()
        if actions is not None:
            self.actions, labels = _as_actions(actions, len(self))
            schema = replace(schema, actions=labels)
        if action_probabilities is not None:
            self.action_probabilities = _as_chances(action_probabilities, self.actions)
        self._notes = Notes(None if schema == Schema() else schema)

    @property
    def schema(self) -> Schema | None:
        """The names of the observations' dimensions and the labels of categories, if any."""
        return notes_of(self).schema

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
        rows: Any = [index] if isinstance(index, int | np.integer) else index
        if getattr(rows, "dtype", None) == np.dtype(bool) and rows.shape == (len(self),):
            rows = np.flatnonzero(rows)
        notes = notes_of(self)
        by_row = {
            k: v[rows]
            for k in ("final_rewards", "mid_episode")
            if (v := getattr(notes, k)) is not None
        }
        in_order = isinstance(rows, slice) and rows.step in (None, 1)
        notes = replace(notes, **by_row, lone_rewards=None, reported=notes.reported and in_order)
        return assemble(
            {name: rows_of(column, rows) for name, column in _columns(self).items()}, notes
        )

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
        schema = batches[0].schema
        batches = list(batches)
        for index, batch in enumerate(batches):
            batches[index] = conformed(batch, schema)
            schema = batches[index].schema or schema
        columns = {}
        for name in _columns(batches[0]):
            parts = [getattr(batch, name) for batch in batches]
            if any(part is None for part in parts):
                continue
            first = parts[0]
            if any(part[:1].size not in (0, first[:1].size) for part in parts) and len(first):
                raise ValueError(f"the batches' {name} differ in shape: join only those of one env")
            shape = next((part.shape[1:] for part in parts if len(part)), ())
            columns[name] = np.concatenate([part.reshape(len(part), *shape) for part in parts])
        return assemble(columns, _joined_notes(batches, schema))

    def save(self, path: PathLike) -> None:
        """Write the batch, with its actions and names, to a file that `load_dataset` reads back.

        Args:
            path: an ``.npz`` file, in a folder that exists.

        Raises:
            ValueError: if it has another suffix, or would be over 8 GiB.
        """
        from kerneltd.experience.logs.saved import write_transitions

        write_transitions(self, Path(path))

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
        ends = self.terminated | self.truncated
        ends[:-1] |= ~follows_on(self)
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

    def starts(self) -> Flags:
        """Find the transitions that begin an episode: the first, and each one after a flag.

        Returns:
            n booleans.
        """
        starts, mid_episode = np.ones(len(self), dtype=bool), notes_of(self).mid_episode
        starts[1:] = (self.terminated | self.truncated)[:-1]
        return starts if mid_episode is None else starts & ~mid_episode

    def episode_returns(self, gamma: float = 1.0) -> Floats:
        """Sum the rewards of each episode, as far as it was logged.

        This includes the reward of a cut episode's last step, even where the log gave that step no
        successor and it is therefore not a transition.

        Args:
            gamma: the discount factor, in [0, 1].

        Returns:
            One return for each episode whose start is in the batch.

        Raises:
            ValueError: if ``gamma`` is out of its range.
        """
        returns, leftover, last = self.returns(gamma)
        notes = notes_of(self)
        if notes.final_rewards is not None:
            returns = returns + leftover * np.nan_to_num(notes.final_rewards[last])
        returns = returns[self.starts()]
        return returns if notes.lone_rewards is None else np.r_[returns, notes.lone_rewards]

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
        backwards, total = [], 0.0
        for reward, end in zip(self.rewards[::-1].tolist(), ends[::-1].tolist(), strict=True):
            backwards.append(total := reward + (0.0 if end else gamma * total))
        returns = np.array(backwards[::-1], dtype=np.float64)
        steps = np.arange(len(self))
        stops = np.flatnonzero(ends)
        last = stops[np.searchsorted(stops, steps)]
        return returns, np.where(self.terminated[last], 0.0, gamma ** (last - steps + 1.0)), last


def assemble(columns: dict[str, Any], notes: Notes) -> Transitions:
    """A batch of arrays that are known to be sound, which are neither checked nor copied."""
    batch = Transitions.__new__(Transitions)
    vars(batch).update({name: column for name, column in columns.items() if column is not None})
    batch._notes = notes
    return batch


def notes_of(batch: Transitions) -> Notes:
    return getattr(batch, "_notes", None) or Notes()  # a pickle of the first release has none


def changed(batch: Transitions, columns: dict[str, Any] | None = None, **notes: Any) -> Transitions:
    """A batch that shares this one's arrays, but for these columns and notes."""
    return assemble(_columns(batch) | (columns or {}), replace(notes_of(batch), **notes))


def flat_views(batch: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """As `Transitions.points`, but with no copy where none is needed."""
    here, there = batch.observations, batch.next_observations
    if object in (here.dtype, there.dtype) or not len(here):
        return batch.points()
    return here.reshape(len(here), -1), there.reshape(len(there), -1)


def follows_on(batch: Transitions) -> Flags:
    """For each row but the last, whether the next one starts where it ended."""
    here, there = flat_views(batch)
    follows = np.ones(len(here[1:]), dtype=bool)
    follows[np.flatnonzero(there[:-1] != here[1:]) // here.shape[1]] = False  # faster than all()
    return follows


def conformed(batch: Transitions, schema: Schema | None) -> Transitions:
    """The batch with a schema's order of columns and numbers of categories, extended by its own."""
    own = batch.schema
    if own is None or schema is None or own == schema:
        return batch
    columns, categories = {}, dict(schema.categories)
    if own.names and schema.names:
        places: list[Any] = positions(schema.names, own.names)
        if None in places or len(own.names) != len(schema.names):
            raise ValueError(
                f"the columns {', '.join(own.names)} are not those of the earlier data, "
                f"{', '.join(schema.names)}: rename them"
            )
        arrays = [x[:, places] for x in batch.points()]
        for place, name in enumerate(schema.names):
            labels = own.categories.get(own.names[places[place]], ())
            if bool(labels) != (name in categories):
                raise ValueError(f"{name} is a category in one batch and a number in another")
            if labels:
                categories[name], codes = merged_labels(categories[name], labels)
                for array in arrays:
                    array[:, place] = codes[array[:, place].astype(int)]
        columns = dict(zip(("observations", "next_observations"), arrays, strict=True))
    actions, codes = merged_labels(schema.actions, own.actions)
    if own.actions and batch.actions is not None:
        columns["actions"] = codes[batch.actions]
    names = schema.names or own.names
    return changed(
        batch,
        columns,
        schema=Schema(names, categories if schema.names else own.categories, actions),
    )


def _columns(batch: Transitions) -> dict[str, np.ndarray]:
    found = {name: getattr(batch, name) for name in (*_COLUMNS, *_OPTIONAL)}
    return {name: column for name, column in found.items() if column is not None}


def _joined_notes(batches: list[Transitions], schema: Schema | None) -> Notes:
    notes = [notes_of(batch) for batch in batches]
    joined: dict[str, Any] = {}
    for name, filler in (("final_rewards", np.nan), ("mid_episode", False), ("lone_rewards", None)):
        parts = [getattr(note, name) for note in notes]
        if any(part is not None for part in parts):
            sizes = [len(batch) * (filler is not None) for batch in batches]
            filled = [
                np.full(n, filler or False) if x is None else x
                for x, n in zip(parts, sizes, strict=True)
            ]
            joined[name] = np.concatenate(filled)
    return Notes(schema, **joined, vouched=all(note.vouched for note in notes))


def _as_actions(actions: Any, count: int) -> tuple[np.ndarray, tuple[str, ...]]:
    batch, labels = as_batch("actions", actions).copy(), tuple[str, ...]()
    if batch.dtype.kind in "US":
        block = Block(from_mapping({}, "the batch"), {"actions": batch})
        block.require_complete()
        batch, labels = block.array(), tuple(block.schema.categories.get("actions", ()))
    if len(as_points("actions", batch)) != count:
        raise ValueError(f"there are {len(batch)} actions for {count} transitions: give one each")
    return batch, labels


def _as_chances(chances: Any, actions: np.ndarray | None) -> Floats:
    if actions is None:
        raise ValueError("action_probabilities are those of the actions: give actions too")
    found = as_column("action_probabilities", chances, len(actions)).copy()
    if (bad := impossible_chances(found, actions)).any():
        raise ValueError(
            f"action_probabilities has {found[bad][0]:g} at index {bad.argmax()}: give "
            "probabilities, not their logarithms or percentages"
        )
    return found


def impossible_chances(chances: Floats, actions: np.ndarray) -> Flags:
    """A density may be above one, but not the probability of a discrete action."""
    return (chances < 0) | ((chances > 1 + 1e-6) & (actions.dtype.kind in "biu"))
