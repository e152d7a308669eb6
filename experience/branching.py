"""Return to a state that an env has been in, and go on from there with fresh randomness.

A state is kept as a copy of the env where copies are shown to be faithful. Otherwise it is kept as
the episode's seed and actions, which are replayed on the env itself.
"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from kerneltd.core.generators import (
    GeneratorStates,
    generators_among,
    generators_of,
    reseed,
    restoring_states,
)
from kerneltd.experience.infos import after_reset, of_member
from kerneltd.experience.inspection.copies import CopyError, check_detached, copy_env
from kerneltd.experience.inspection.hidden import hidden_state
from kerneltd.experience.inspection.layers import spaces_of
from kerneltd.experience.inspection.probing import Probe, as_step
from kerneltd.experience.masks import action_masks, has_masks
from kerneltd.experience.observations import snapshot, unstack
from kerneltd.experience.stepping import batch_actions, reset_vec_env

_PROBE_STEPS = 30


class Arrival(NamedTuple):
    observation: Any
    mask: np.ndarray | None
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False
    info: Any = None


@dataclass(frozen=True)
class _Replay:
    seed: int
    generator_states: GeneratorStates
    actions: list[Any]  # shared with the later bookmarks of the episode
    length: int
    observation: Any


@contextlib.contextmanager
def branching(
    env: gym.Env[Any, Any], seed: int, masks: bool, infos: bool, copies: bool
) -> Iterator["Brancher"]:
    """A `Brancher`, which leaves the env's generators and the global ones where they were."""
    generators = generators_of(env)
    with restoring_states(generators):
        reseed(generators, seeds := np.random.default_rng(seed))
        yield Brancher(env, seeds, masks, infos, copies and _copies_are_faithful(env))


class Brancher:
    """Steps an env and bookmarks its states, so that rollouts can later branch from them."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        seeds: np.random.Generator,
        masks: bool,
        infos: bool,
        copies: bool,
    ) -> None:
        self._env, self._seeds, self._masks, self._copies = env, seeds, masks, copies
        self._infos = infos
        self._bookmarks: list[Any] = []
        self._branches: list[gym.Env[Any, Any]] = []
        self._actions: list[Any] | None = None

    def side_by_side(self) -> bool:
        """Whether several branches can run at once."""
        return self._copies

    def hidden_state(self) -> str | None:
        return hidden_state(self._env)

    def reset(self) -> Arrival:
        if self._copies and self._actions is not None:
            observation, info = self._env.reset()
        else:
            seed = int(self._seeds.integers(2**31))
            self._start = seed, GeneratorStates(generators_of(self._env))
            observation, info = self._env.reset(seed=seed)
        self._observation, self._actions = snapshot(observation), []
        return Arrival(self._observation, self._mask(self._env), info=self._info(info))

    def step(self, action: Any) -> Arrival:
        assert self._actions is not None
        self._actions.append(copy.copy(action))
        arrival = self._step(self._env, action)
        self._observation = arrival.observation
        return arrival

    def bookmark(self) -> int:
        assert self._actions is not None
        replay = _Replay(*self._start, self._actions, len(self._actions), self._observation)
        self._bookmarks.append(copy_env(self._env)[0] if self._copies else replay)
        return len(self._bookmarks) - 1

    def branch(self, bookmarks: list[int]) -> None:
        """Start a branch at each bookmark, in place of the earlier branches."""
        self._branches = [self._restored(self._bookmarks[number]) for number in bookmarks]

    def step_branches(self, actions: dict[int, Any]) -> list[Arrival]:
        return [self._step(self._branches[index], action) for index, action in actions.items()]

    def _restored(self, bookmark: Any) -> gym.Env[Any, Any]:
        if self._copies:
            env, parts = copy_env(bookmark)
            reseed(generators_among(parts), self._seeds)
            return env
        bookmark.generator_states.restore()
        observation = self._env.reset(seed=bookmark.seed)[0]
        for action in bookmark.actions[: bookmark.length]:
            observation = self._env.step(copy.copy(action))[0]
        if as_step(observation) != as_step(bookmark.observation):
            raise ValueError(
                "rollouts cannot return to a state of this env: a copy does not keep its state, "
                "and the same seed and actions lead elsewhere. Make reset(seed=...) fix all its "
                "randomness, or leave rollouts out to measure against held-out returns"
            )
        reseed(generators_of(self._env), self._seeds)
        return self._env

    def _step(self, env: gym.Env[Any, Any], action: Any) -> Arrival:
        state, reward, terminated, truncated, info = env.step(action)
        mask = None if terminated else self._mask(env)
        outcome = np.asarray(reward).item(), terminated, truncated
        return Arrival(snapshot(state), mask, *outcome, self._info(info))

    def _info(self, info: Any) -> Any:
        return copy.deepcopy(info) if self._infos else None

    def _mask(self, env: gym.Env[Any, Any]) -> np.ndarray | None:
        return action_masks(env)[0] if self._masks else None


def _copies_are_faithful(env: gym.Env[Any, Any]) -> bool:
    """Whether a mid-episode copy gives the same steps as the env, and leaves the env unchanged."""
    actions = Probe.run(env, 0, _PROBE_STEPS).actions
    env.reset(seed=0)
    for action in actions[: len(actions) // 3]:
        env.step(action)
    rest = actions[len(actions) // 3 :]
    try:
        clone = copy_env(env)[0]
        check_detached(clone, env)
    except CopyError:
        return False
    with restoring_states(generators_of(env)):
        copied = _steps(clone, rest)
    return copied == _steps(env, rest)


def _steps(env: gym.Env[Any, Any], actions: list[Any]) -> list[Any]:
    steps = []
    for action in actions:
        outcome = env.step(action)
        steps.append(as_step(*outcome[:3]))
        if any(outcome[2:4]):
            break
    return steps


class FirstMember(gym.Wrapper[Any, Any, Any, Any]):
    """The first member of a vector env as a single env, seen through the vector env's wrappers."""

    def __init__(self, env: Any) -> None:
        super().__init__(gym.Env())
        self.env: Any = env
        self.observation_space, self.action_space = spaces_of(env)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if isinstance(self.env, VectorEnv):
            batch, info = self.env.reset(seed=seed)
            return unstack(batch)[0], of_member(info, 0)
        batch = self.env.reset() if seed is None else reset_vec_env(self.env, seed)
        return unstack(batch)[0], after_reset(self.env, 0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        actions = [action] * self.env.num_envs
        if isinstance(self.env, VectorEnv):
            batch, rewards, terminated, truncated, info = self.env.step(
                batch_actions(self.env, actions)
            )
            return (
                unstack(batch)[0],
                rewards[0],
                bool(terminated[0]),
                bool(truncated[0]),
                of_member(info, 0),
            )
        batch, rewards, done, infos = self.env.step(np.array(actions))
        timed_out = bool(done[0] and infos[0].get("TimeLimit.truncated"))
        return unstack(batch)[0], rewards[0], bool(done[0]) and not timed_out, timed_out, infos[0]

    def has_wrapper_attr(self, name: str) -> bool:
        return name == "action_masks" and has_masks(self.env)

    def action_masks(self) -> np.ndarray:
        return action_masks(self.env)[0]
