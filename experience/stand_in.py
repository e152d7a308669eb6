"""A private env to stand in for the one that a model is training on, which must not be stepped."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from kerneltd.experience.inspection.adjustments import (
    statistics_of,
    unscaled_rewards,
    with_statistics,
)
from kerneltd.experience.inspection.copies import CopyError, copy_of_member
from kerneltd.experience.inspection.hosting import ask_members
from kerneltd.experience.inspection.layers import chain, is_from_library, is_vec_env
from kerneltd.experience.vec_normalize import fixed_normalizer

# These wrappers leave observations alone, or do what the policy can do for itself.
_NOT_NEEDED = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecTransposeImage", "VecNormalize")


@contextlib.contextmanager
def stand_in(training: Any, given: Any) -> Iterator[Any]:
    """``given``, or else a faithful copy of the first member, as the model would see it now.

    It has training's wrappers and statistics, but pays unscaled rewards. If nothing is given and no
    such copy can be made, this raises a `CopyError`.
    """
    with contextlib.ExitStack() as stack:
        if (env := given) is None:
            env = copy_of_member(training)
        elif statistics := ask_members(training, statistics_of):
            stack.enter_context(with_statistics(env, statistics[0]))
        stack.enter_context(unscaled_rewards(env))
        is_ready = (
            not isinstance(env, gym.Env) or env.observation_space == training.observation_space
        )
        yield env if given is not None and is_ready else _wrapped_like(training, env)


def _wrapped_like(training: Any, env: gym.Env[Any, Any]) -> Any:
    from stable_baselines3.common import vec_env

    wrappers = chain(training)[:-1]
    if all(is_from_library(wrapper, *_NOT_NEEDED) for wrapper in wrappers):
        return env
    wrapped: Any = vec_env.DummyVecEnv([lambda: env])
    for wrapper in reversed(wrappers):
        if is_vec_env(wrapper, "VecNormalize"):
            wrapped = fixed_normalizer(wrapper, wrapped)
        elif is_from_library(wrapper, "VecFrameStack"):
            frames = wrapper.stacked_obs
            wrapped = vec_env.VecFrameStack(wrapped, frames.n_stack, _channels_order(frames))
        elif is_from_library(wrapper, "VecTransposeImage"):
            wrapped = vec_env.VecTransposeImage(wrapped, wrapper.skip)
        elif is_from_library(wrapper, "VecExtractDictObs"):
            wrapped = vec_env.VecExtractDictObs(wrapped, wrapper.key)
        elif not is_from_library(wrapper, *_NOT_NEEDED):
            raise CopyError(f"{type(wrapper).__name__} cannot be built again")
    return wrapped


def _channels_order(frames: Any) -> Any:
    if hasattr(frames, "sub_stacked_observations"):
        return {key: _channels_order(sub) for key, sub in frames.sub_stacked_observations.items()}
    return "first" if frames.channels_first else "last"
