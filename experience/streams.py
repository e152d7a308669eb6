"""Any env or data set as a stream of `Transitions`."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Protocol, Self, TypeAlias, runtime_checkable

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from kerneltd.core.arguments import as_count
from kerneltd.core.limits import MAX_BYTES, MAX_STEPS
from kerneltd.core.progress import advance, phase
from kerneltd.core.types import Floats
from kerneltd.experience import stepping
from kerneltd.experience.action_spaces import copied
from kerneltd.experience.episodes import Positions
from kerneltd.experience.inspection.adjustments import frozen_normalizers, unshared
from kerneltd.experience.inspection.layers import is_bare, is_env, spaces_of, time_limit
from kerneltd.experience.inspection.passthrough import has_original_dynamics
from kerneltd.experience.logs.faults import inspect_live
from kerneltd.experience.logs.loading import Log, is_log, load_dataset
from kerneltd.experience.logs.mending import mend
from kerneltd.experience.observations import stack
from kerneltd.experience.policies.adapters import PolicyLike, as_policy
from kerneltd.experience.policies.base import Policy
from kerneltd.experience.policies.plain import TablePolicy, UniformPolicy
from kerneltd.experience.ratios import Ratios
from kerneltd.experience.transitions import (
    Transitions,
    changed,
    details_of,
    with_positions,
    with_ratios,
)
from kerneltd.experience.units import warn_of_units
from kerneltd.experience.vec_normalize import in_raw_units

_CHECKED_STEPS, _BULK_STEPS = 20_000, 32_768


class VecEnv(Protocol):
    """Stable-Baselines3's vector env, described here so that the library need not be installed."""

    num_envs: int

    def step_wait(self) -> Any: ...


Source: TypeAlias = gym.Env[Any, Any] | VectorEnv | VecEnv | Log
"""Anything that gives transitions."""


@dataclass(frozen=True)
class Recording:
    """One run's transitions, with any importance ratios, for several evaluators to meet in turn."""

    data: Transitions
    observation_space: gym.Space[Any] | None
    spec: Any  # of the env, which callbacks read
    wants_start_value: bool = True  # which takes a third of the time of a linear method's run

    def __deepcopy__(self, memo: Any) -> Recording:
        return replace(self, data=copy.deepcopy(self.data, memo))


class Stream:
    """The first ``steps`` transitions of a source, the same however they are cut into batches.

    Take them inside ``with stream``, which keeps the env's normalising wrappers frozen. Nothing is
    reset or stepped before the first `take`. With ``watch``, a live env's first steps are searched
    for faults, as a log always is. With a ``target`` policy, batches hold importance ratios.
    """

    def __init__(
        self,
        source: Any,
        steps: int | None,
        policy: Any,
        seed: int | None,
        watch: bool = False,
        target: Any = None,
    ) -> None:
        self.ratios = None if target is None else Ratios(source, policy, target)
        source, self.policy = in_raw_units(source, policy)
        self.source: Any = source
        self.seed = None if seed is None else as_count("seed", seed, 0)
        self.position = 0
        self.batch_size = 1024  # a fraction of a second's work, so that Ctrl-C is answered soon
        self.observation_space: gym.Space[Any] | None = None
        self._is_stepped = False  # if so, each step counts toward the progress as it is taken
        self._take: Callable[[int], Transitions]
        self._watched: list[Transitions] | None = [] if watch else None
        self._open = contextlib.ExitStack()
        self._age = 0  # of the current episode, where the env is sampled in bulk
        if isinstance(source, Recording):
            self.source, self.steps = source.data, len(source.data)
            self.observation_space, self.batch_size = source.observation_space, _BULK_STEPS
            self._take = lambda count: source.data[self.position : self.position + count]
        elif is_log(source):
            self._open_data(
                source if isinstance(source, Transitions) else load_dataset(source), steps
            )
        else:
            self._open_env(self.source, steps)

    def __enter__(self) -> Self:
        if is_env(self.source):
            self._open.enter_context(frozen_normalizers(self.source))
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    def take(self, count: int) -> Transitions:
        batch = self._take(min(count, self.steps - self.position))
        if self.ratios is not None:
            batch = with_ratios(batch, self.ratios(batch.observations, batch.actions))
        advance(0 if self._is_stepped else len(batch))
        self.position += len(batch)
        return batch

    def take_all(self) -> Transitions:
        """All the transitions in one batch, if that fits in memory."""
        if isinstance(self.source, Transitions):
            return copy.deepcopy(
                self.source[: self.steps] if self.steps < len(self.source) else self.source
            )
        batches = [self.take(1)]
        size = self.steps * (2 * batches[0].points()[0].nbytes + 10)
        if size > MAX_BYTES:
            raise ValueError(
                f"{self.steps:,} steps would take {size / 2**30:.0f} GiB, over the limit of "
                f"{MAX_BYTES // 2**30}: collect fewer, or use evaluate, which keeps none"
            )
        with phase("collecting", self.steps, done=self.position):
            while self.position < self.steps:
                batches.append(self.take(self.batch_size))
        data = changed(Transitions.concatenate(batches), order_checked=True)
        stated = [x for batch in batches if (x := details_of(batch).positions) is not None]
        return (
            changed(data, positions=Positions.stacked(stated)) if stated else with_positions(data)
        )

    def recording(self) -> Recording:
        return Recording(
            self.take_all(), self.observation_space, getattr(self.source, "spec", None)
        )

    def until(self, position: int) -> Iterator[Transitions]:
        """Yield batches until ``position`` transitions have been taken."""
        while self.position < position:
            yield self.take(min(self.batch_size, position - self.position))

    def _open_data(self, data: Transitions, steps: int | None) -> None:
        if self.policy is not None:
            raise ValueError("a log cannot be run again under another policy: leave policy out")
        self.steps = as_count("steps", len(data) if steps is None else steps)
        if self.steps > len(data):
            raise ValueError(f"steps is {self.steps:,}, but there are only {len(data):,} logged")
        found = mend(data)
        found.warn()
        self.source, self.steps = found.data, max(int(found.kept.searchsorted(self.steps)), 1)
        self._take = lambda count: found.data[self.position : self.position + count]

    def _open_env(self, env: Any, steps: int | None) -> None:
        if not is_env(env):
            raise TypeError(
                "env must be a Gymnasium env (from gym.make), a vector env, a VecEnv, "
                f"Transitions or a log that load_dataset reads, got {env!r:.60}"
            )
        if steps is None:
            raise TypeError("an env needs a number of steps: pass steps=...")
        self.steps = as_count("steps", steps, high=MAX_STEPS)
        self.observation_space = spaces_of(env)[0]
        self._details: dict[str, Any] = {"flags_checked": True, "order_checked": True}
        self._details["action_space"] = copied(spaces_of(env)[1])
        self.actor = actor = as_policy(self.policy, *spaces_of(env), self.seed)
        by_member = stepping.numbered(stepping.step_env(env, actor, self.seed))
        if not isinstance(env, gym.Env):
            rows = stepping.by_episode(by_member, self.steps)
        elif _samples_in_bulk(env, actor):
            self.batch_size, self._take = _BULK_STEPS, self._sample
            return
        else:
            rows = (row for _, row in by_member)
        self._is_stepped, self._take = True, lambda count: self._gather(rows, count)

    def _sample(self, count: int) -> Transitions:
        if self.position == 0:
            self.source.reset(seed=self.seed)
        base, space, actor = self.source.unwrapped, self.source.action_space, self.actor
        episode = time_limit(self.source), self._age
        if isinstance(base, BulkSampler):
            batch = base.sample_transitions(count, *episode)
        else:
            assert isinstance(actor, UniformPolicy | TablePolicy)
            table = actor.probabilities(range(base.observation_space.n))
            batch = base.follow_policy(table, actor.draws(count), *episode)
        ends = np.flatnonzero(batch.terminated | batch.truncated)
        self._age = count - 1 - int(ends[-1]) if len(ends) else self._age + count
        columns = {}
        if batch.actions is None and getattr(space, "n", None) == 1:
            columns = {
                "actions": np.full(count, space.start),
                "action_probabilities": np.ones(count),
            }
        return changed(batch, columns, **self._details)

    def _gather(self, rows: Iterator[stepping.NumberedRow], count: int) -> Transitions:
        with contextlib.ExitStack() as context:
            context.enter_context(self.actor.acting())
            if not isinstance(self.source, gym.Env):
                context.enter_context(unshared(self.source))
            fields = tuple(zip(*map(_counted, islice(rows, count)), strict=True))
        states, rewards, next_states, terminated, truncated = fields[:5]
        actions, probabilities, episode, step = fields[5:]
        columns = {"actions": _stacked_actions(actions)}
        if columns["actions"] is not None and None not in probabilities:
            columns["action_probabilities"] = np.array(probabilities, dtype=float)
        batch = Transitions(stack(states), rewards, next_states, terminated, truncated)
        positions = Positions(np.array(episode), np.array(step), np.zeros(len(batch), bool))
        batch = changed(batch, columns, positions=positions, **self._details)
        if self._watched is not None:
            self._watch(self._watched, batch)
        return batch

    def _watch(self, batches: list[Transitions], batch: Transitions) -> None:
        batches.append(batch)
        size = sum(part.observations.nbytes for part in batches)
        if self.position + len(batch) >= min(self.steps, _CHECKED_STEPS) or size > 2**26:
            inspect_live(Transitions.concatenate(batches))
            self._watched = None


@runtime_checkable
class BulkSampler(Protocol):
    """An env that can give many transitions at once, exactly those that stepping it would give."""

    def sample_transitions(
        self, steps: int, max_episode_steps: int | None = None, age: int = 0
    ) -> Transitions:
        """The next ``steps`` transitions under uniform actions, ``age`` steps into an episode."""


@runtime_checkable
class TableFollower(Protocol):
    """The same for a finite env, under any table of probabilities."""

    def follow_policy(
        self, policy: Floats, draws: Floats, max_episode_steps: int | None = None, age: int = 0
    ) -> Transitions:
        """A transition for each of the policy's ``draws``, ``age`` steps into an episode."""


def _samples_in_bulk(env: gym.Env[Any, Any], actor: Policy) -> bool:
    """Whether the env can for this policy, and no wrapper or override may have changed it."""
    base, is_uniform = env.unwrapped, isinstance(actor, UniformPolicy)
    if isinstance(base, BulkSampler):
        method, suits = "sample_transitions", is_uniform
    else:
        is_table = is_uniform or isinstance(actor, TablePolicy)
        method, suits = "follow_policy", is_table and isinstance(base, TableFollower)
    return suits and is_bare(env) and has_original_dynamics(base, method, allow_recording=False)


def _counted(row: stepping.NumberedRow) -> stepping.NumberedRow:
    advance()
    return row


def _stacked_actions(actions: tuple[Any, ...]) -> np.ndarray | None:
    """The actions as an array, or None if they make none, as with a Text or Sequence space."""
    try:
        stacked = stack(actions)
    except ValueError:
        return None
    return stacked if stacked.dtype.kind in "biufO" else None


def collect(
    env: Source, steps: int | None = None, policy: PolicyLike | None = None, seed: int | None = 0
) -> Transitions:
    """Run a policy, and keep the transitions that `evaluate` would see with the same arguments.

    Args:
        env: a Gymnasium env or vector env, a Stable-Baselines3 ``VecEnv``, or logged data:
            `Transitions`, or what `load_dataset` reads with no further arguments.
        steps: the number of transitions. For logged data the default is all of them.
        policy: of any kind that `policy_value` takes, such as a function of one observation or a
            model. By default actions are uniform. Logged data takes none.
        seed: the seed of the env and of the policy. A function has to seed itself.

    Returns:
        The transitions, with their actions, and their probabilities if the policy gives them.
        A vector env gives whole episodes in the order in which they finish, and
        then the unfinished ones.

    Raises:
        ValueError: if the policy does not fit the env, or the batch would be over 8 GiB.
        TypeError: if ``env`` is not a source of transitions, or ``steps`` is missing.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> ktd.collect(gym.make("Pendulum-v1"), steps=500)
        <Transitions: 500 steps, 0 terminated, 2 truncated>
    """
    with Stream(env, steps, policy, seed, watch=True) as stream:
        warn_of_units(stream.source)
        return stream.take_all()
