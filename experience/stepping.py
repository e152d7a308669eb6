"""Step single and vector envs, and yield only the transitions that really happened."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from kerneltd.experience.observations import snapshot, unstack
from kerneltd.experience.policies.adapters import Actor

Row = tuple[Any, float, Any, bool, bool]

_LONGEST_PIECE = 4096


def step_single(env: gym.Env[Any, Any], actor: Actor, seed: int | None) -> Iterator[Row]:
    here = snapshot(env.reset(seed=seed)[0])
    while True:
        there, reward, terminated, truncated, _ = env.step(actor.act([here])[0])
        there = snapshot(there)
        yield here, snapshot(reward), there, terminated, truncated
        here = snapshot(env.reset()[0]) if terminated or truncated else there


def step_vector(env: VectorEnv, actor: Actor, seed: int | None) -> Iterator[tuple[int, Row]]:
    # Before Gymnasium 1.4, instances share one metadata dict, so the attribute comes first.
    stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", stated))
    space = env.single_action_space
    here = unstack(env.reset(seed=seed)[0])
    resetting = np.zeros(env.num_envs, dtype=bool)
    while True:
        empty: Any = create_empty_array(space, env.num_envs)
        actions = concatenate(space, actor.act(here), empty)
        batch, rewards, terminated, truncated, info = env.step(actions)
        there, done = unstack(batch), terminated | truncated
        for i in np.flatnonzero(~resetting).tolist():
            replaced = mode == AutoresetMode.SAME_STEP and done[i]
            successor = snapshot(info["final_obs"][i]) if replaced else there[i]
            yield i, (here[i], rewards[i], successor, terminated[i], truncated[i])
        if mode == AutoresetMode.NEXT_STEP:
            resetting = done
        elif mode == AutoresetMode.DISABLED and done.any():
            there = unstack(env.reset(options={"reset_mask": done})[0])
        here = there


def step_vec_env(env: Any, actor: Actor, seed: int | None) -> Iterator[tuple[int, Row]]:
    """The same for a Stable-Baselines3 ``VecEnv``."""
    env.seed(seed)
    here = unstack(env.reset())
    while True:
        batch, rewards, done, infos = env.step(np.array(actor.act(here)))
        there = unstack(batch)
        for i, info in enumerate(infos):
            truncated = done[i] and info.get("TimeLimit.truncated", False)
            successor = snapshot(info["terminal_observation"]) if done[i] else there[i]
            yield i, (here[i], rewards[i], successor, done[i] and not truncated, truncated)
        here = there


def by_episode(rows: Iterator[tuple[int, Row]], steps: int) -> Iterator[Row]:
    """Regroup the interleaved steps of several envs into whole episodes, in each env's order.

    Episodes come out as they finish. Long ones come in pieces, which bounds the memory.
    """
    pending: dict[int, list[Row]] = {}
    for index, row in islice(rows, steps):
        episode = pending.setdefault(index, [])
        episode.append(row)
        if row[3] or row[4] or len(episode) == _LONGEST_PIECE:
            yield from pending.pop(index)
    for index in sorted(pending):
        yield from pending[index]
