"""The wrappers and members of any kind of env."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "minari", "kerneltd")


def is_vec_env(value: Any, name: str = "VecEnv") -> bool:
    """Whether this is an instance of a Stable-Baselines3 class, without importing the library."""
    loaded = sys.modules.get("stable_baselines3.common.vec_env")
    return loaded is not None and issubclass(type(value), getattr(loaded, name))


def is_env(value: Any) -> bool:
    return issubclass(type(value), gym.Env | VectorEnv) or is_vec_env(value)


def is_library_class(kind: Any) -> bool:
    return str(getattr(kind, "__module__", "")).partition(".")[0] in _LIBRARIES


def is_from_library(layer: Any, *names: str) -> bool:
    """Whether a layer's exact class is from a known library, and has one of ``names`` if given."""
    return is_library_class(type(layer)) and (not names or type(layer).__name__ in names)


def inner(layer: Any) -> Any:
    """What a wrapper wraps, or None if this is no wrapper."""
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return layer.env
    return layer.venv if is_vec_env(layer, "VecEnvWrapper") else None


def chain(env: Any) -> list[Any]:
    """The wrappers from the outside in, and last the env or the vector env that they wrap."""
    return [] if env is None else [env, *chain(inner(env))]


def local_members(env: Any) -> list[gym.Env[Any, Any]]:
    """The single envs inside a vector env that keeps them in this process."""
    base = chain(env)[-1]
    return base.envs if isinstance(base, SyncVectorEnv) or is_vec_env(base, "DummyVecEnv") else []


def has_workers(env: Any) -> bool:
    """Whether this is a vector env whose members live in other processes."""
    base = chain(env)[-1]
    return isinstance(base, AsyncVectorEnv) or is_vec_env(base, "SubprocVecEnv")


def layers(env: Any) -> Iterator[Any]:
    """Every wrapper and env in this process, those of a vector env's members included."""
    yield from chain(env)
    for member in local_members(env):
        yield from chain(member)


def spaces_of(env: Any) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The observation and action spaces of an env, or of one member of a vector env."""
    if isinstance(env, VectorEnv):
        observed = env.single_observation_space
        normalisers = (x for x in chain(env) if is_from_library(x, "NormalizeObservation"))
        is_theirs = any(x.single_observation_space is observed for x in normalisers)
        if is_theirs and isinstance(observed, gym.spaces.Box):
            # Up to Gymnasium 1.2.0, this wrapper keeps the bounds of the raw observations.
            observed = gym.spaces.Box(-math.inf, math.inf, observed.shape, observed.dtype.type)
        return observed, env.single_action_space
    return env.observation_space, env.action_space


def has_choices(env: Any) -> bool:
    """Whether there are several actions, so that the policy matters."""
    actions = spaces_of(env)[1]
    return not (isinstance(actions, gym.spaces.Discrete) and actions.n == 1)


def limit_attribute(layer: Any) -> str | None:
    """The attribute in which this layer keeps a time limit, if it has one."""
    if isinstance(layer, gym.wrappers.TimeLimit):
        return "_max_episode_steps"
    is_native = isinstance(layer, VectorEnv) and is_from_library(layer)
    return "max_episode_steps" if is_native and vars(layer).get("max_episode_steps") else None


def time_limit(env: Any) -> int | None:
    limits = (getattr(layer, name) for layer in layers(env) if (name := limit_attribute(layer)))
    return min(limits, default=None)


def is_bare(env: gym.Env[Any, Any]) -> bool:
    """Whether the only wrappers are those that `gym.make` adds."""
    added = "OrderEnforcing", "PassiveEnvChecker", "TimeLimit"
    return all(is_from_library(w, *added) and "step" not in vars(w) for w in chain(env)[:-1])
