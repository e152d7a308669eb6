"""The legal actions, for policies that are trained with masks."""

from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.experience.inspection.layers import chain, is_vec_env


def has_masks(env: Any) -> bool:
    if isinstance(env, gym.Env):
        return env.has_wrapper_attr("action_masks")
    if is_vec_env(env):
        return bool(env.has_attr("action_masks"))
    base = chain(env)[-1]
    if hasattr(base, "call"):  # Asking a worker for a missing method would end it.
        return all(base.call("has_wrapper_attr", "action_masks"))
    return hasattr(base, "action_masks")


def action_masks(env: Any) -> list[np.ndarray]:
    """What ``action_masks()`` gives, for a single env or for each member of a vector env."""
    if not has_masks(env):
        raise ValueError(
            "this model acts under action masks, but the env has no action_masks() method: "
            "use the env that it was trained on, with its ActionMasker"
        )
    if isinstance(env, gym.Env):
        found = [env.get_wrapper_attr("action_masks")()]
    elif is_vec_env(env):
        found = env.env_method("action_masks")
    else:
        base = chain(env)[-1]
        found = base.call("action_masks") if hasattr(base, "call") else base.action_masks()
    return [np.array(mask, dtype=bool).ravel() for mask in found]
