"""What an env says in ``info``: to its policy, and of how an episode ended."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorObservationWrapper

from kerneltd.core.warning import warn
from kerneltd.experience.inspection.layers import chain, inner, is_vec_env, layers
from kerneltd.experience.observations import snapshot

_FINAL_KEYS = ("final_observation", "final_obs", "terminal_observation")


def of_member(info: Any, member: int) -> dict[str, Any]:
    """One member's own, from a Gymnasium vector env's arrays and their masks, or from its list."""
    if isinstance(info, list):
        return dict(info[member])
    return {
        key: of_member(value, member) if isinstance(value, Mapping) else value[member]
        for key, value in info.items()
        if f"_{key}" in info and info[f"_{key}"][member]
    }


def after_reset(vec_env: Any, member: int) -> dict[str, Any]:
    """Stable-Baselines3 keeps it on the innermost ``VecEnv``."""
    kept = getattr(chain(vec_env)[-1], "reset_infos", ())
    return dict(kept[member]) if member < len(kept) else {}


def successor_of_cut(env: Any, info: Mapping[str, Any], given: Any) -> Any:
    """Where a truncated step led. An env that resets itself gives the next start as ``given``."""
    own = (
        _FINAL_KEYS if isinstance(env, gym.Env) else _FINAL_KEYS[:1]
    )  # The others are a vector env's.
    if (key := next((x for x in own if info.get(x) is not None), None)) is None:
        return given
    if wrapper := next(filter(_changes_observations, layers(env)), None):
        warn(
            f"info[{key!r}] holds an episode's last observation, but {type(wrapper).__name__} may "
            "not have been applied to it, so it is not used. If the env resets itself in step, "
            "wrap it so that step returns that observation"
        )
        return given
    return snapshot(info[key])


def _changes_observations(layer: Any) -> bool:
    if isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper):
        return True
    if is_vec_env(layer, "VecNormalize"):
        return bool(layer.norm_obs)
    return inner(layer) is not None and layer.observation_space != inner(layer).observation_space
