"""Logs that live in other libraries' objects: Minari, Stable-Baselines3, d3rlpy and Open Bandit."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeGuard

import numpy as np
from gymnasium import spaces

from kerneltd.core.warning import warn
from kerneltd.experience.action_spaces import copied
from kerneltd.experience.episodes import Positions
from kerneltd.experience.logs.options import LogOptions
from kerneltd.experience.logs.roles import CONTEXT
from kerneltd.experience.observations import stack, unstack
from kerneltd.experience.steps import Steps
from kerneltd.experience.tables.table import Table, from_episodes, from_mapping
from kerneltd.experience.transitions import Transitions, changed, follows_on, with_positions

_ROUNDING = 1e-5  # of single precision, after scaling
_MIN_COVERAGE = 0.9  # actions that span this share of a range are taken to be drawn from it


class MinariDataset(Protocol):
    """Minari's data set, described here so that the library need not be installed."""

    def iterate_episodes(self) -> Iterable[Any]: ...


class ReplayBuffer(Protocol):
    """Stable-Baselines3's replay buffer, likewise."""

    pos: int
    full: bool


class D3rlpyDataset(Protocol):
    """d3rlpy's ``MDPDataset`` or ``ReplayBuffer``, likewise."""

    @property
    def episodes(self) -> Any: ...

    @property
    def dataset_info(self) -> Any: ...


def is_d3rlpy_dataset(value: Any) -> bool:
    return hasattr(type(value), "episodes") and hasattr(value, "dataset_info")


def from_d3rlpy(dataset: Any, options: LogOptions) -> tuple[Table, LogOptions]:
    """A d3rlpy data set as a table, which has no final observations, and its action space."""
    if not (episodes := list(dataset.episodes)):
        raise ValueError("the d3rlpy data set has no episodes: add some")
    if isinstance(first := episodes[0].observations, np.ndarray):
        columns = {"observations": [x.observations for x in episodes]}
    else:
        columns = {
            f"observations_{k}": [x.observations[k] for x in episodes] for k in range(len(first))
        }
    columns |= {name: [getattr(x, name) for x in episodes] for name in ("actions", "rewards")}
    table = from_episodes(columns, [bool(x.terminated) for x in episodes], "the d3rlpy data set")
    if options.action_space is None:
        size = dataset.dataset_info.action_size
        is_discrete = dataset.dataset_info.action_space.name == "DISCRETE"
        # d3rlpy calls any whole numbers discrete, even vectors and negative ones.
        actions = np.concatenate(columns["actions"])
        is_discrete = is_discrete and not (actions % 1).any()  # It looks at the first episode only.
        size = size if is_discrete else actions[0].size
        if not is_discrete or (actions[0].size == 1 and 0 <= actions.min() <= actions.max() < size):
            space = spaces.Discrete(size) if is_discrete else spaces.Box(-np.inf, np.inf, (size,))
            options = replace(options, action_space=space)
    return table, options


def from_dict(arrays: Mapping[str, Any], options: LogOptions) -> tuple[Table, LogOptions]:
    """A dict of arrays as a table. Open Bandit's has one-step episodes and an action count."""
    if {CONTEXT, "action", "reward"} <= arrays.keys() and arrays.keys() & {"n_rounds", "n_actions"}:
        if options.action_space is None and "n_actions" in arrays:
            options = replace(options, action_space=spaces.Discrete(int(arrays["n_actions"])))
        options = replace(options, max_episode_steps=options.max_episode_steps or 1)
    return from_mapping(arrays), options


def is_minari(value: Any) -> TypeGuard[MinariDataset]:
    minari = sys.modules.get("minari")
    return minari is not None and isinstance(value, minari.MinariDataset)


def is_replay_buffer(value: Any) -> bool:
    buffers = sys.modules.get("stable_baselines3.common.buffers")
    return buffers is not None and isinstance(value, buffers.ReplayBuffer)


def from_minari(dataset: Any) -> Transitions:
    data = Transitions.concatenate(
        [from_episode(x) for x in dataset.iterate_episodes() if len(x.rewards)]
    )
    return changed(data, action_space=copied(dataset.action_space))


def from_episode(episode: Any) -> Transitions:
    states, steps = stack(unstack(episode.observations)), len(episode.rewards)
    lacks_last = len(states) == steps  # as some published sets do
    if lacks_last:
        states = np.concatenate([states, states[-1:]])
    terminated = np.array(episode.terminations, bool)
    truncated = np.array(episode.truncations, bool)
    truncated[-1:] |= ~terminated[-1:]
    actions = stack(unstack(episode.actions))[:steps]
    data = Transitions(
        states[:-1], episode.rewards, states[1:], terminated, truncated, actions=actions
    )
    no_successor = (np.arange(steps) == steps - 1) & ~terminated & lacks_last
    return Steps(with_positions(data), no_successor).transitions()


def from_replay_buffer(buffer: Any, are_scaled: bool | None) -> Transitions:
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

    observation_space, action_space = buffer.observation_space, buffer.action_space
    following = (
        (buffer.observations, observation_space, (rows + 1) % size)
        if shared
        else (buffer.next_observations, observation_space)
    )
    actions = column(buffer.actions, action_space)
    done, truncated = column(buffer.dones) > 0, column(buffer.timeouts) > 0
    if isinstance(action_space, spaces.Box) and (
        _are_scaled(actions, buffer) if are_scaled is None else are_scaled
    ):
        actions = action_space.low + (actions + 1) / 2 * (action_space.high - action_space.low)
    data = Transitions(
        column(buffer.observations, observation_space),
        column(buffer.rewards),
        column(*following),
        done & ~truncated,
        truncated,
        actions=actions,
    )
    firsts = np.arange(len(data)) % len(rows) == 0
    lasts = np.roll(firsts, -1)
    if (resets := np.r_[~follows_on(data), False] & ~done & ~lasts).mean() > 0.5:
        return changed(data, action_space=copied(action_space))  # It was not filled in order.
    if resets.any():
        warn(
            f"{resets.sum():,} steps in the replay buffer, from row {resets.argmax()}, have no "
            "flag, but the next does not start where they ended. Their episodes are taken to be "
            "cut there"
        )
    truncated = truncated | resets | (lasts & ~done & (not buffer.full))
    positions = Positions.of(firsts | np.r_[True, (done | truncated)[:-1]], firsts & buffer.full)
    return changed(
        data, {"truncated": truncated}, positions=positions, action_space=copied(action_space)
    )


def _are_scaled(actions: np.ndarray, buffer: Any) -> bool:
    """Whether the actions are scaled to ±1, as SB3 stores them. CleanRL stores them unscaled."""
    space = buffer.action_space
    low, high = (bound.astype(float) for bound in (space.low, space.high))
    if not space.is_bounded() or (np.allclose(low, -1) and np.allclose(high, 1)):
        return False
    least, most = actions.min(axis=0), actions.max(axis=0)
    ranges = {True: (-np.ones_like(low), np.ones_like(low)), False: (low, high)}
    fitting = [
        is_scaled
        for is_scaled, (a, b) in ranges.items()
        if ((least >= a - _ROUNDING * (b - a)) & (most <= b + _ROUNDING * (b - a))).all()
    ]
    if len(fitting) < 2:
        return fitting == [True]
    # SB3 handles time limits unless it shares memory, and CleanRL never does.
    is_sb3 = buffer.handle_timeout_termination or buffer.optimize_memory_usage
    coverage = min(_MIN_COVERAGE, 1 - 10 / len(actions))  # A few draws seldom come near the ends.
    differs = ~np.isclose(low, -1) | ~np.isclose(high, 1)
    covers = {
        k: ((most - least) >= coverage * (b - a))[differs].any() for k, (a, b) in ranges.items()
    }
    if covers[True] and is_sb3:
        return True
    if covers[False] and not covers[True]:
        return False
    raise ValueError(
        f"the replay buffer's actions, from {actions.min():.3g} to {actions.max():.3g}, could be "
        f"scaled to ±1 or be those of {space}. Give scaled_actions=True if a Stable-Baselines3 "
        "model filled it, and scaled_actions=False if the env's own actions were added"
    )
