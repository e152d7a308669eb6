"""Step single and vector envs, and yield only the transitions that really happened."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.experience.masks import action_masks
from kerneltd.experience.observations import snapshot, unstack
from kerneltd.experience.policies.base import Episode, Policy

# The arguments of `update`, then the action and its probability, which is None if it is not known.
Row = tuple[Any, float, Any, bool, bool, Any, float | None]
# A `Row`, then its episode and step.
NumberedRow = tuple[Any, float, Any, bool, bool, Any, float | None, int, int]

_LONGEST_PIECE = 4096


def step_single(env: gym.Env[Any, Any], policy: Policy, seed: int | None) -> Iterator[Row]:
    state, episodes = snapshot(env.reset(seed=seed)[0]), [Episode()]
    while True:
        (action,) = _act(env, policy, [state], episodes)
        logged_action = snapshot(action)  # an env may clip it in place
        next_state, reward, terminated, truncated, _ = env.step(action)
        next_state = snapshot(next_state)
        transition = state, snapshot(reward), next_state, terminated, truncated
        yield *transition, logged_action, episodes[0].probability
        if terminated or truncated:
            next_state, episodes = snapshot(env.reset()[0]), [Episode()]
        state = next_state


def step_vector(env: VectorEnv, policy: Policy, seed: int | None) -> Iterator[tuple[int, Row]]:
    # Before Gymnasium 1.4, instances share one metadata dict, so the attribute comes first. Before
    # 1.1 there is only the next-step mode.
    stated = getattr(
        env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", "NextStep")
    )
    if (mode := getattr(stated, "value", stated)) not in ("NextStep", "SameStep", "Disabled"):
        raise ValueError(f"the env's autoreset mode is {mode!r}: use one of Gymnasium's three")
    states = unstack(env.reset(seed=_first_seed(env, seed))[0])
    episodes, resetting = [Episode() for _ in states], np.zeros(env.num_envs, dtype=bool)
    while True:
        # An env that is about to reset ignores its action, and the policy never sees its state.
        live = np.flatnonzero(~resetting).tolist()
        chosen = dict(zip(live, _act(env, policy, states, episodes, live), strict=True))
        actions = batch_actions(env, [chosen.get(i) for i in range(env.num_envs)])
        batch, rewards, terminated, truncated, info = env.step(actions)
        next_states, done = unstack(batch), terminated | truncated
        for i in live:
            replaced = mode == "SameStep" and done[i]
            successor = snapshot(_final_observation(info, i)) if replaced else next_states[i]
            transition = states[i], rewards[i], successor, terminated[i], truncated[i]
            yield i, (*transition, chosen[i], episodes[i].probability)
            if done[i]:
                episodes[i] = Episode()
        if mode == "NextStep":
            resetting = done
        elif mode == "Disabled" and done.any():
            next_states = unstack(env.reset(options={"reset_mask": done})[0])
        states = next_states


def step_vec_env(env: Any, policy: Policy, seed: int | None) -> Iterator[tuple[int, Row]]:
    """Step a Stable-Baselines3 ``VecEnv``, and yield each member's index with its row."""
    env.seed(_first_seed(env, seed))
    states = unstack(env.reset())
    episodes = [Episode() for _ in states]
    while True:
        actions = _act(env, policy, states, episodes)
        batch, rewards, done, infos = env.step(np.array(actions))
        next_states = unstack(batch)
        for i, info in enumerate(infos):
            truncated = done[i] and info.get("TimeLimit.truncated", False)
            successor = snapshot(info["terminal_observation"]) if done[i] else next_states[i]
            transition = states[i], rewards[i], successor, done[i] and not truncated, truncated
            yield i, (*transition, actions[i], episodes[i].probability)
            if done[i]:
                episodes[i] = Episode()
        states = next_states


def batch_actions(env: VectorEnv, actions: list[Any]) -> Any:
    """One action for each member, as the vector env takes them. None stands for any action."""
    space = env.single_action_space
    if any(action is None for action in actions):
        filler = next((action for action in actions if action is not None), None)
        filler = copy.deepcopy(space).sample() if filler is None else filler
        actions = [filler if action is None else action for action in actions]
    empty: Any = create_empty_array(space, env.num_envs)
    return concatenate(space, actions, empty)


def _act(
    env: Any,
    policy: Policy,
    observations: list[Any],
    episodes: list[Episode],
    members: list[int] | None = None,
) -> list[Any]:
    if policy.needs_masks:
        for episode, mask in zip(episodes, action_masks(env), strict=True):
            episode.mask = mask
    if members is None:
        return policy.act(observations, episodes)
    if not members:
        return []
    return policy.act([observations[i] for i in members], [episodes[i] for i in members])


def _first_seed(env: Any, seed: int | None) -> int:
    """Member 0's seed. Member i adds i, so it is hashed lest nearby seeds share their streams."""
    return seed if seed is not None and env.num_envs == 1 else derive_seed(seed, Purpose.MEMBERS)


def _final_observation(info: Any, member: int) -> Any:
    return info[member]["final_obs"] if isinstance(info, list) else info["final_obs"][member]


def numbered(rows: Iterator[tuple[int, Row]]) -> Iterator[tuple[int, NumberedRow]]:
    """Add to each member's row its episode, counted over all the members, and its step there."""
    places: dict[int, tuple[int, int]] = {}
    episodes = itertools.count()
    for member, row in rows:
        episode, step = places.pop(member) if member in places else (next(episodes), 0)
        if not (row[3] or row[4]):
            places[member] = episode, step + 1
        yield member, (*row, episode, step)


def by_episode(rows: Iterator[tuple[int, NumberedRow]], steps: int) -> Iterator[NumberedRow]:
    """Regroup the interleaved steps of several envs into whole episodes, in each env's order.

    Episodes come out as they finish. Long ones come in pieces, which bounds the memory.
    """
    pending: dict[int, list[NumberedRow]] = {}
    for index, row in itertools.islice(rows, steps):
        episode = pending.setdefault(index, [])
        episode.append(row)
        if row[3] or row[4] or len(episode) == _LONGEST_PIECE:
            yield from pending.pop(index)
    for index in sorted(pending):
        yield from pending[index]
