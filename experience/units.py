"""The units in which an env's values come."""

from typing import Any

from kerneltd.core.warning import warn
from kerneltd.experience.inspection.adjustments import has_learning_normalizers, reward_scales
from kerneltd.experience.inspection.layers import is_env, is_vec_env, layers


def units_of(env: Any) -> str | None:
    """Describe the units of the rewards if a wrapper normalises them, or else return None."""
    if not is_env(env):
        return None
    if scales := reward_scales(env):
        low, high = f"{min(scales):.4g}", f"{max(scales):.4g}"
        divisor = low if low == high else f"{low} to {high}"
        return f"the env's rewards divided by {divisor}, as NormalizeReward now scales them"
    if any(is_vec_env(layer, "VecNormalize") and layer.norm_reward for layer in layers(env)):
        return "the env's own rewards, without VecNormalize's scaling"
    return None


def warn_of_units(env: Any) -> None:
    if is_env(env) and reward_scales(env):
        warn(f"values are in units of {units_of(env)}: remove that wrapper for the env's own units")


def warn_of_normalizers(env: Any) -> None:
    """For a loop of the user's own, in which we can neither freeze nor bypass a normaliser."""
    if not is_env(env):
        return
    if any(is_vec_env(layer, "VecNormalize") for layer in layers(env)):
        warn(
            "the error is measured on what the env gives beneath VecNormalize: train the agent on "
            "get_original_obs() and get_original_reward(), or track the env without that wrapper"
        )
    elif has_learning_normalizers(env):
        warn(
            "a wrapper's running statistics change during the loop, but the error is measured with "
            "those of its start: set the wrapper's update_running_mean to False, or remove it"
        )
