"""The units in which an env's values come."""

from typing import Any

from kerneltd.core.warning import warn
from kerneltd.experience.inspection.adjustments import reward_scales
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
