"""Logs that live in other libraries' objects: Minari data sets and Stable-Baselines3's buffers."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeGuard

import numpy as np
from gymnasium import spaces

from kerneltd.experience.logs.mending import without_successors
from kerneltd.experience.observations import stack, unstack
from kerneltd.experience.transitions import Transitions, changed


class MinariDataset(Protocol):
    """Minari's data set, described here so that the library need not be installed."""

    def iterate_episodes(self) -> Iterable[Any]: ...


class ReplayBuffer(Protocol):
    """Stable-Baselines3's replay buffer, likewise."""

    pos: int
    full: bool


def is_minari(value: Any) -> TypeGuard[MinariDataset]:
    minari = sys.modules.get("minari")
    return minari is not None and isinstance(value, minari.MinariDataset)


def is_replay_buffer(value: Any) -> bool:
    buffers = sys.modules.get("stable_baselines3.common.buffers")
    return buffers is not None and isinstance(value, buffers.ReplayBuffer)


def from_minari(dataset: MinariDataset) -> Transitions:
    return Transitions.concatenate(
        [from_episode(x) for x in dataset.iterate_episodes() if len(x.rewards)]
    )


def from_episode(episode: Any) -> Transitions:
    states, steps = stack(unstack(episode.observations)), len(episode.rewards)
    lacks_last = len(states) == steps  # as some published sets do
    if lacks_last:
        states = np.concatenate([states, states[-1:]])
    terminated, truncated = (
        np.array(episode.terminations, bool),
        np.array(episode.truncations, bool),
    )
    truncated[-1:] |= ~terminated[-1:]
    actions = stack(unstack(episode.actions))[:steps]
    data = Transitions(
        states[:-1], episode.rewards, states[1:], terminated, truncated, actions=actions
    )
    return without_successors(data, (np.arange(steps) == steps - 1) & ~terminated & lacks_last)


def from_replay_buffer(buffer: Any) -> Transitions:
    """Each env's steps from the oldest on, with actions in the env's own range."""
    size, position, shared = buffer.buffer_size, buffer.pos, buffer.optimize_memory_usage
    # Sharing one array, the newest successor has overwritten the oldest observation.
    rows = (position + np.arange(shared, size)) % size if buffer.full else np.arange(position)
    if not len(rows):
        raise ValueError("the replay buffer is empty: train for some steps, or load_replay_buffer")

    def column(array: Any, space: Any = None, at: np.ndarray = rows) -> Any:
        if isinstance(array, Mapping):
            return {key: column(part, space[key], at) for key, part in array.items()}
        shape = () if space is None else space.shape
        return array[at].swapaxes(0, 1).reshape(-1, *shape)

    observed, acted = buffer.observation_space, buffer.action_space
    following = (
        (buffer.observations, observed, (rows + 1) % size)
        if shared
        else (buffer.next_observations, observed)
    )
    actions, done, cut = (
        column(buffer.actions, acted),
        column(buffer.dones) > 0,
        column(buffer.timeouts) > 0,
    )
    if isinstance(acted, spaces.Box):  # They are stored scaled to ±1.
        actions = acted.low + (actions + 1) / 2 * (acted.high - acted.low)
    data = Transitions(
        column(buffer.observations, observed),
        column(buffer.rewards),
        column(*following),
        done & ~cut,
        cut,
        actions=actions,
    )
    firsts = np.arange(len(data)) % len(rows) == 0
    if buffer.full:
        return changed(data, mid_episode=firsts)
    return changed(data, {"truncated": cut | (np.roll(firsts, -1) & ~done)})
