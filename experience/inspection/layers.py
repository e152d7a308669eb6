"""See through wrappers, and make private copies of envs."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from kerneltd.experience.policies import sb3

_CHECKERS = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
_PROBE_STEPS = 500


def layers(env: gym.Env[Any, Any]) -> Iterator[Any]:
    """The wrappers, from the outside in."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def time_limit(env: gym.Env[Any, Any]) -> int | None:
    limits = [w._max_episode_steps for w in layers(env) if isinstance(w, wrappers.TimeLimit)]
    return min(limits, default=None)


def extend_time_limit(env: gym.Env[Any, Any], steps: int) -> None:
    for wrapper in layers(env):
        if isinstance(wrapper, wrappers.TimeLimit):
            wrapper._max_episode_steps += steps


def is_bare(env: gym.Env[Any, Any]) -> bool:
    """Whether the only wrappers are those that `gym.make` adds."""
    return all(type(wrapper) in (*_CHECKERS, wrappers.TimeLimit) for wrapper in layers(env))


def steps_as_written(env: gym.Env[Any, Any], member: str) -> bool:
    """Whether ``step`` and ``reset`` are still those of the class that defines ``member``."""
    author = next((kind for kind in type(env).__mro__ if member in vars(kind)), None)
    return all(
        getattr(getattr(env, name), "__func__", None) is getattr(author, name, False)
        for name in ("step", "reset")
    )


def is_unaltered(env: gym.Env[Any, Any], core: gym.Env[Any, Any] | None = None) -> bool:
    """Whether the wrappers around ``core``, by default all, leave its true values as they are.

    A class says little about what a wrapper does, so copies with and without the wrappers are
    stepped side by side.
    """
    if env is core or is_bare(env):
        return True
    outer, inner = private_copy(env), private_copy(core or env.unwrapped)
    if outer is None or inner is None or outer.action_space != inner.action_space:
        return False
    outer.action_space.seed(0)
    done = True
    for step in range(_PROBE_STEPS):
        if done and not data_equivalence(outer.reset(seed=step)[0], inner.reset(seed=step)[0]):
            return False
        action = outer.action_space.sample()
        seen, real = outer.step(action), inner.step(action)
        if not data_equivalence(seen[0], real[0]) or seen[1:3] != real[1:3]:
            return False
        done = seen[2] or seen[3]
    return True


def private_copy(env: Any) -> gym.Env[Any, Any] | None:
    """A single env like ``env``, or like its members, that can be stepped without disturbing it.

    None if no faithful copy can be made.
    """
    while isinstance(env, wrappers.vector.RecordEpisodeStatistics):
        env = env.env
    while sb3.is_vec_env(env, "VecMonitor") or sb3.is_vec_env(env, "VecCheckNan"):
        env = env.venv
    if isinstance(env, SyncVectorEnv) or sb3.is_vec_env(env, "DummyVecEnv"):
        env = env.envs[0]
    try:
        if isinstance(env, AsyncVectorEnv):
            return _without_recorders(env.env_fns[0]())
        if sb3.is_vec_env(env, "SubprocVecEnv"):
            spec = env.get_attr("spec", 0)[0]
            kept = tuple(w for w in spec.additional_wrappers if w.name != "Monitor")
            return gym.make(dataclasses.replace(spec, additional_wrappers=kept))
        if isinstance(env, gym.Env):
            return copy.deepcopy(_without_recorders(env))
    except (TypeError, ValueError, AttributeError, copy.Error):  # open files, windows, no spec
        pass
    return None


def _without_recorders(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """A shallow copy without the wrappers that write files, and so belong to the real run."""
    if not isinstance(env, gym.Wrapper):
        return env
    inner = _without_recorders(env.env)
    if type(env).__name__ in ("Monitor", "RecordVideo", "DataCollector"):
        return inner
    clone = copy.copy(env)
    clone.env = inner
    return clone
