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
from kerneltd.experience.infos import after_reset, of_member, successor_of_cut
from kerneltd.experience.masks import action_masks
from kerneltd.experience.observations import snapshot, unstack
from kerneltd.experience.policies.base import Episode, Policy
from kerneltd.experience.policies.kinds import argument_names

# The arguments of `update`, then the action and its probability, which is None if it is not known.
Row = tuple[Any, float, Any, bool, bool, Any, float | None]
# A `Row`, then its episode and step.
NumberedRow = tuple[Any, float, Any, bool, bool, Any, float | None, int, int]

Infos = dict[int, Any]

_LONGEST_PIECE = 4096


def step_env(
    env: Any, policy: Policy, seed: int | None, infos: Infos | None = None
) -> Iterator[tuple[int, Row]]:
    """Step any kind of env, and yield each member's index with its row.

    If ``infos`` is given, it holds that member's ``info`` of the step by then.
    """
    if isinstance(env, gym.Env):
        return _step_single(env, policy, seed, infos)
    step = _step_vector if isinstance(env, VectorEnv) else _step_vec_env
    return step(env, policy, seed, infos)


def _step_single(
    env: Any, policy: Policy, seed: int | None, infos: Infos | None
) -> Iterator[tuple[int, Row]]:
    state, info = env.reset(seed=seed)
    state, episodes = snapshot(state), [Episode(info=info)]
    while True:
        (action,) = _act(env, policy, [state], episodes)
        logged_action = snapshot(action)  # an env may clip it in place
        next_state, reward, terminated, truncated, info = env.step(action)
        next_state, episodes[0].info = snapshot(next_state), info
        if truncated and not terminated:
            next_state = successor_of_cut(env, info, next_state)
        if infos is not None:
            infos[0] = info
        transition = state, snapshot(reward), next_state, terminated, truncated
        yield 0, (*transition, logged_action, episodes[0].probability)
        if terminated or truncated:
            next_state, info = env.reset()
            next_state, episodes = snapshot(next_state), [Episode(info=info)]
        state = next_state


def _step_vector(
    env: Any, policy: Policy, seed: int | None, infos: Infos | None
) -> Iterator[tuple[int, Row]]:
    # Before Gymnasium 1.4, instances share one metadata dict, so the attribute comes first. Before
    # 1.1 there is only the next-step mode.
    stated = getattr(
        env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", "NextStep")
    )
    if (mode := getattr(stated, "value", stated)) not in ("NextStep", "SameStep", "Disabled"):
        raise ValueError(f"the env's autoreset mode is {mode!r}: use one of Gymnasium's three")

    def inform(info: Any, members: Any) -> None:
        for i in members if policy.needs_info else ():
            episodes[i].info = of_member(info, i)

    batch, info = env.reset(seed=_first_seed(env, seed))
    states, resetting = unstack(batch), np.zeros(env.num_envs, dtype=bool)
    episodes = [Episode() for _ in states]
    inform(info, range(env.num_envs))
    while True:
        # An env that is about to reset ignores its action, and the policy never sees its state.
        live = np.flatnonzero(~resetting).tolist()
        chosen = dict(zip(live, _act(env, policy, states, episodes, live), strict=True))
        actions = batch_actions(env, [chosen.get(i) for i in range(env.num_envs)])
        batch, rewards, terminated, truncated, info = env.step(actions)
        next_states, done = unstack(batch), terminated | truncated
        for i in live:
            successor, own = (
                next_states[i],
                of_member(info, i) if done[i] or infos is not None else {},
            )
            if mode == "SameStep" and done[i]:
                successor, own = snapshot(own["final_obs"]), own.get("final_info", {})
            if truncated[i] and not terminated[i]:
                successor = successor_of_cut(env, own, successor)
            if infos is not None:
                infos[i] = own
            transition = states[i], rewards[i], successor, terminated[i], truncated[i]
            yield i, (*transition, chosen[i], episodes[i].probability)
            if done[i]:
                episodes[i] = Episode()
        inform(info, range(env.num_envs))
        if mode == "NextStep":
            resetting = done
        elif mode == "Disabled" and done.any():
            batch, info = env.reset(options={"reset_mask": done.copy()})
            next_states = unstack(batch)
            inform(info, np.flatnonzero(done))
        states = next_states


def _step_vec_env(
    env: Any, policy: Policy, seed: int | None, infos: Infos | None
) -> Iterator[tuple[int, Row]]:
    """Step a Stable-Baselines3 ``VecEnv``."""
    states = unstack(reset_vec_env(env, _first_seed(env, seed)))
    episodes = [Episode(info=after_reset(env, i)) for i in range(len(states))]
    while True:
        actions = _act(env, policy, states, episodes)
        batch, rewards, done, by_member = env.step(np.array(actions))
        next_states = unstack(batch)
        for i, info in enumerate(by_member):
            truncated = done[i] and info.get("TimeLimit.truncated", False)
            successor = snapshot(info["terminal_observation"]) if done[i] else next_states[i]
            successor = successor_of_cut(env, info, successor) if truncated else successor
            episodes[i].info = info
            if infos is not None:
                infos[i] = info
            transition = states[i], rewards[i], successor, done[i] and not truncated, truncated
            yield i, (*transition, actions[i], episodes[i].probability)
            if done[i]:
                episodes[i] = Episode(info=after_reset(env, i))
        states = next_states


def reset_vec_env(env: Any, seed: int) -> Any:
    """Some have no ``seed()``, such as SuperSuit's. They take the seed in ``reset``, or none."""
    try:
        env.seed(seed)
    except (AttributeError, NotImplementedError):
        if "seed" in argument_names(env, "reset"):
            return env.reset(seed=seed)
    return env.reset()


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
