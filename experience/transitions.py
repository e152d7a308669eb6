"""A batch of transitions, the one format in which experience travels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike

from kerneltd.core.arguments import as_column, as_count, as_discount, as_flags, as_number
from kerneltd.core.arrays import rows_of
from kerneltd.core.types import Flags, Floats, Indices, PathLike
from kerneltd.experience import archive
from kerneltd.experience.action_columns import as_action_probabilities, as_actions
from kerneltd.experience.action_spaces import ActionSpace, as_action_space, labels_of
from kerneltd.experience.context import Context, independent_units
from kerneltd.experience.details import Details, Reading
from kerneltd.experience.episodes import LastSteps, Positions
from kerneltd.experience.observations import Observations, as_batch, as_points, as_successors
from kerneltd.experience.schema import Schema, joined_sources, recoding, sources_of
from kerneltd.experience.summary import facts_of, format_facts
from kerneltd.experience.tables.named import named_table, read_named, read_successors

_COLUMNS = ("observations", "rewards", "next_observations", "terminated", "truncated")
_LOST_CASES = (
    "selecting rows dropped the decisions whose outcome was lost, so the rest may be another "
    "population. Select from the table before loading it, or use a slice or split"
)
_OPTIONAL = ("actions", "action_probabilities", "_ratios")


class Transitions:
    """A batch of n transitions, checked and copied. Each argument is kept as an array.

    What `collect` and `load_dataset` give knows each row's `episode` and `step`. In bare arrays, an
    episode goes on when neither flag is set and the next row starts where this one ended.

    A cut episode's last step may have no logged successor. It is then no row of the arrays, but it
    stays with the batch, and counts in `episode_returns` and in a policy's value.

    Iterating gives the five arguments of an evaluator's ``update``. Indexing with a slice, a mask
    or indices gives another batch.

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
        action_space: the actions that could have been taken: a Gymnasium space, or a list of their
            labels or numbers. By default the logged ones have to show it.

    Raises:
        ValueError: if the lengths or shapes differ, a number is not finite, or an action is not in
            ``action_space``.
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
    _ratios: Floats | None = None  # in an off-policy run: see `with_ratios`

    __slots__ = "__dict__", "__weakref__", "_details"  # so that vars() holds the arrays alone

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
        action_space: ActionSpace | None = None,
    ) -> None:
        schema, spelling = Schema(), None
        if (table := named_table(observations)) is not None:
            observations, schema, spelling = read_named(table)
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
        space = None if action_space is None else as_action_space(action_space)
        if actions is not None:
            self.actions, labels = as_actions(actions, len(self), space)
            schema = replace(schema, actions=labels)
        elif space is not None:
            raise ValueError("action_space describes the actions: give actions too")
        if action_probabilities is not None:
            self.action_probabilities = as_action_probabilities(action_probabilities, self.actions)
        self._details = Details(
            None if schema == Schema() else schema, space, context=Context(spelling=spelling)
        )

    @property
    def schema(self) -> Schema | None:
        """The names of the observations' dimensions and the labels of categories, if any."""
        return self._details.schema

    @property
    def action_space(self) -> Space[Any] | list[Any] | None:
        """The actions that could have been taken, as a space or a list. None if not stated."""
        space = self._details.action_space
        return list(space) if isinstance(space, tuple) else space

    @property
    def episode(self) -> Indices:
        """The number of each row's episode, from 0 in the order in which they first appear."""
        _, first, numbers = np.unique(positions_of(self).episode, True, True)
        return np.argsort(np.argsort(first))[numbers]

    @property
    def step(self) -> Indices:
        """Each row's step in its episode, from 0. It is −1 if the start was not logged."""
        positions = positions_of(self)
        return np.where(positions.start_missing, -1, positions.step)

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
            if rows.all():
                return subset(self, rows)
            rows = np.flatnonzero(rows)
        in_order = isinstance(rows, slice) and rows.step in (None, 1)
        if (last := self._details.last_steps) is not None:
            if in_order:
                start, stop, _ = rows.indices(len(self))
                last = last.within(start, stop, len(self))
            else:
                last = last.after(np.arange(len(self))[rows], len(self))
        found = _selected(self, rows, last, self._details.order_checked and in_order)
        if not in_order and (own := self._details.last_steps) is not None and own.is_lost.any():
            reading = self._details.reading
            return changed(found, reading=replace(reading, doubts=[*reading.doubts, _LOST_CASES]))
        return found

    def __setstate__(self, state: Any) -> None:
        arrays, slots = state if isinstance(state, tuple) else (state, {})
        vars(self).update(arrays)
        self._details = slots.get("_details", Details())
        if "_notes" in slots:
            self._details = upgraded(self, **vars(slots["_notes"]))._details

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
            batches[index] = recoded_to_schema(batch, schema)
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
        joined = assemble(columns, Details())
        return changed(joined, **_joined_details(joined, batches), schema=schema)

    def split(self, fraction: float = 0.5, seed: int | None = 0) -> tuple[Transitions, Transitions]:
        """Split the episodes at random into two logs, such as for training and for evaluation.

        If the log has clusters, those are split, so that none is in both.

        Args:
            fraction: the share of the episodes, or clusters, that go into the first, in (0, 1).
            seed: the seed of the split.

        Returns:
            Two batches of whole episodes, in their own order, with at least one in each.

        Raises:
            ValueError: if there are fewer than two of those, or the rows are out of order.

        Example:
            >>> import kerneltd as ktd
            >>> data = ktd.Transitions(range(10), range(10), range(1, 11), [False, True] * 5)
            >>> [len(part.episode_returns()) for part in data.split(0.6)]
            [3, 2]
        """
        fraction = as_number("fraction", fraction, 0, 1, "()")
        rng = np.random.default_rng(None if seed is None else as_count("seed", seed, 0))
        whole, episode, last = with_positions(self), self.episode, self._details.last_steps
        if self._details.context.cluster is not None:
            return _split_by_cluster(whole, fraction, rng)
        if (count := int(episode.max(initial=-1)) + 1) < 2:
            raise ValueError(
                f"a split needs two episodes with a transition, and this log has {count}: slice a "
                "long run, as in log[:n] and log[n:], or cut it with load_dataset(log, "
                "max_episode_steps=...)"
            )
        if self._details.positions is None and self.breaks().mean() > 0.5:
            raise ValueError(
                "these rows are shuffled, so they show no episodes: keep them in order"
            )
        taken = np.clip(round(fraction * count), 1, count - 1)
        rows = (rng.permutation(count) < taken)[episode]
        alone = np.zeros(0 if last is None else len(last), bool)
        if last is not None:
            lone = np.count_nonzero(~last.continues)
            alone[~last.continues] = (
                rng.permutation(lone) < round(fraction * (count + lone)) - taken
            )
        return subset(whole, rows, alone), subset(whole, ~rows, ~alone)

    def summary(self) -> str:
        """Say what this log holds and how it was read, as the commands do before they start.

        Returns:
            A few lines: the episodes and how they ended, each column's role, the gaps that were
            filled, and the rows that were dropped as not being steps.
        """
        return format_facts(log_facts(self))

    def save(self, path: PathLike) -> None:
        """Write the batch, with all that it knows, to a file that `load_dataset` reads back.

        Args:
            path: an ``.npz`` file, in a folder that exists.

        Raises:
            ValueError: if it has another suffix, or would be over 8 GiB.
        """
        archive.write(Path(path), _columns(with_ratios(self, None)), self._details)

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
        stated = self._details.positions
        ends[:-1] |= ~(follows_on(self) if stated is None else stated.continues())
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
        """Find the transitions that begin an episode. In bare arrays, those follow a flag.

        The first row counts as one, unless the log says that its episode began earlier.

        Returns:
            n booleans.
        """
        starts = np.ones(len(self), dtype=bool)
        starts[1:] = (self.terminated | self.truncated)[:-1]
        return starts if self._details.positions is None else positions_of(self).starts()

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
        starts, steps = self.starts(), self._details.last_steps
        if steps is None:
            return returns[starts]
        returns += leftover * np.nan_to_num(steps.rewards_after(len(self))[last])
        lone = steps[steps.begins & ~steps.is_lost]
        places = np.flatnonzero(starts).searchsorted(lone.place)
        return np.insert(returns[starts], places, lone.columns["rewards"])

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


class Notes:
    """What pickles of the second release hold in place of `Details`: see `upgraded`."""


def assemble(columns: dict[str, Any], details: Details) -> Transitions:
    """Build a batch from arrays that are known to be valid, without checking or copying them."""
    batch = Transitions.__new__(Transitions)
    vars(batch).update({name: column for name, column in columns.items() if column is not None})
    batch._details = details
    return batch


def details_of(batch: Transitions) -> Details:
    return batch._details


def changed(
    batch: Transitions, columns: dict[str, Any] | None = None, **details: Any
) -> Transitions:
    """A batch with these columns and details replaced, which shares its other arrays."""
    return assemble(_columns(batch) | (columns or {}), replace(batch._details, **details))


def with_ratios(batch: Transitions, ratios: Floats | None) -> Transitions:
    """The batch with each step's importance ratio, which its slices keep, or with none."""
    if ratios is batch._ratios:
        return batch
    return assemble(_columns(batch) | {"_ratios": ratios}, batch._details)


def ratios_of(batch: Transitions) -> Floats | None:
    return batch._ratios


def converted(
    batch: Transitions, convert: dict[str, Callable[[np.ndarray], Any]], **details: Any
) -> Transitions:
    """The batch with a function applied to each of some columns, and to those of its last steps."""

    def applied(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        found = {k: convert[k](v) if k in convert else v for k, v in columns.items()}
        return {name: column for name, column in found.items() if column is not None}

    if (last := batch._details.last_steps) is not None:
        details["last_steps"] = replace(last, columns=applied(last.columns))
    return assemble(applied(_columns(batch)), replace(batch._details, **details))


def subset(batch: Transitions, rows: Flags, alone: Flags | bool = True) -> Transitions:
    """The marked rows. ``alone`` says which of the last steps that follow no row are kept."""
    last = batch._details.last_steps
    last = last and last.among(rows, np.broadcast_to(alone, len(last)))
    return _selected(batch, np.flatnonzero(rows), last, batch._details.order_checked)


def positions_of(batch: Transitions) -> Positions:
    """A batch's stated positions, split at any flag set since, or else those its arrays imply."""
    flagged, stated = (batch.terminated | batch.truncated)[:-1], batch._details.positions
    if stated is None:
        first = np.r_[True, flagged | ~follows_on(batch)][: len(batch)]
        return Positions.of(first, np.r_[False, ~flagged])
    if not flagged.any() or not (added := flagged & (continues := stated.continues())).any():
        return stated
    starts = stated.starts() | np.r_[False, added]
    return Positions.of(np.r_[True, flagged | ~continues], ~starts)


def with_positions(batch: Transitions, start_missing: Flags | None = None) -> Transitions:
    """The batch with its positions stored. ``start_missing`` marks episodes that began earlier."""
    positions = positions_of(batch)
    if start_missing is not None and start_missing.any():
        first = positions.step == 0
        positions = Positions.of(first, positions.start_missing | start_missing)
    return changed(batch, positions=positions)


def upgraded(
    batch: Transitions,
    schema: Schema | None = None,
    final_rewards: Floats | None = None,
    lone_rewards: Floats | None = None,
    mid_episode: Flags | None = None,
    vouched: bool = False,
    reported: bool = False,
) -> Transitions:
    """Build a batch from its arrays and the fields of the second release's `Notes`."""
    last = LastSteps.of_rewards(final_rewards, lone_rewards, len(batch))
    batch = assemble(
        _columns(batch), Details(schema, None, None, last, Reading(), vouched, reported)
    )
    return batch if mid_episode is None else with_positions(batch, mid_episode)


def log_facts(batch: Transitions) -> dict[str, Any]:
    """What `Transitions.summary` says, for JSON."""
    episode = positions_of(batch).episode
    return facts_of(episode, batch.terminated, batch.episode_returns(), batch._details)


def flat_views(batch: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """The observations and next observations as 2-D arrays, which are views where possible."""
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


def recoded_to_schema(batch: Transitions, schema: Schema | None) -> Transitions:
    """Recode a batch to a schema's column order and category codes, adding any new labels."""
    own = batch.schema
    if own is None or schema is None or (own == schema and sources_of(own) == sources_of(schema)):
        return batch
    if own == schema:
        return changed(
            batch, schema=replace(own, _sources=joined_sources(schema, own, own.categories))
        )
    merged, convert = recoding(own, schema)
    space = batch._details.action_space
    return converted(
        batch, convert, schema=merged, action_space=merged.actions if labels_of(space) else space
    )


def _columns(batch: Transitions) -> dict[str, np.ndarray]:
    found = {name: getattr(batch, name) for name in (*_COLUMNS, *_OPTIONAL)}
    return {name: column for name, column in found.items() if column is not None}


def _selected(batch: Transitions, rows: Any, last: LastSteps | None, ordered: bool) -> Transitions:
    own = batch._details
    positions = None if own.positions is None else own.positions[rows]
    details = replace(own, positions=positions, last_steps=last or None, order_checked=ordered)
    if own.context.arrays:
        details = replace(details, context=own.context[rows])
    return assemble({k: rows_of(column, rows) for k, column in _columns(batch).items()}, details)


def _split_by_cluster(
    batch: Transitions, fraction: float, rng: np.random.Generator
) -> tuple[Transitions, Transitions]:
    context, episode, last = batch._details.context, batch.episode, batch._details.last_steps
    if last is not None:
        context = Context.joined([context, last.context], [len(batch), len(last)])
        episode = np.r_[episode, len(batch) + np.arange(len(last))]
    units = independent_units(episode, context)
    with_rows = np.unique(units[: len(batch)])
    if len(with_rows) < 2:
        raise ValueError(
            "a split needs two clusters with a transition, and this log has fewer: load it with "
            "columns={'cluster': None} to split its episodes"
        )
    is_first = rng.random(units.max() + 1) < fraction  # for those that have only last steps
    taken = np.clip(round(fraction * len(with_rows)), 1, len(with_rows) - 1)
    is_first[with_rows] = rng.permutation(len(with_rows)) < taken
    rows, alone = np.split(is_first[units], [len(batch)])
    return subset(batch, rows, alone), subset(batch, ~rows, ~alone)


def _joined_details(joined: Transitions, batches: list[Transitions]) -> dict[str, Any]:
    details, offsets = [x._details for x in batches], np.cumsum([0, *map(len, batches)])
    last = [
        replace(own.last_steps, place=own.last_steps.place + offset)
        for own, offset in zip(details, offsets, strict=False)
        if own.last_steps is not None
    ]
    space = details[-1].action_space  # whose labels are those of all the batches
    same = (x.action_space is space or x.action_space == space for x in details)
    has_space = all(labels_of(x.action_space) for x in details) or all(same)
    found: dict[str, Any] = {
        "action_space": space if has_space else None,
        "last_steps": LastSteps.joined(last),
        "reading": Reading.joined([own.reading for own in details]),
        "context": Context.joined([own.context for own in details], list(map(len, batches))),
        "flags_checked": all(own.flags_checked for own in details),
    }
    if len(joined) and any(own.positions is not None for own in details):
        parts = [positions_of(batch) for batch in batches if len(batch)]
        boundaries = np.unique(offsets)[1:-1]
        pairs = joined[np.c_[boundaries - 1, boundaries].ravel()]
        continues = follows_on(pairs)[::2] & ~(pairs.terminated | pairs.truncated)[::2]
        found["positions"] = Positions.joined(parts, np.r_[False, continues])
    return found
