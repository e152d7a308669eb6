"""Arguments for the TD classes: the paper's schedules, and defaults for envs outside its theory."""

import math
from typing import Any, Literal, TypeAlias, get_args

from kerneltd.agents.td.schedules import PowerSchedule, TwoPhaseSchedule
from kerneltd.core.arguments import as_choice, as_count, as_number, as_positive
from kerneltd.core.types import Floats

PlainPreset: TypeAlias = Literal["1a", "1b", "1c", "finite", "anytime"]
ProjectedPreset: TypeAlias = Literal["2i", "2ii"]
PLAIN_PRESETS, PROJECTED_PRESETS = get_args(PlainPreset), get_args(ProjectedPreset)

PRESET_NAMES = {
    "1a": "Theorem 1(a)",
    "1b": "Theorem 1(b)",
    "1c": "Theorem 1(c)",
    "finite": "the finite-dimensional case",
    "anytime": "Theorem 1(b) for a run of any length",
    "2i": "Theorem 2(i)",
    "2ii": "Theorem 2(ii)",
}

_OFFSETS = {"1a": 3, "1b": 2, "1c": 2, "2i": 2, "2ii": 4, "anytime": 2}

# For a kernel that is scaled by column. docs/benchmarks.md shows what each of these gains.
SCALED_DEFAULTS = {"trace_decay": 0.9, "averaging": "tail", "rank": 200}


def scaled_bandwidths(spreads: Floats) -> Floats:
    """Those that put the states at a root mean square distance of one from their mean."""
    return math.sqrt(len(spreads)) * spreads


def exponent(preset: str, theta: Any) -> float:
    """The a of λ = λ₀·n^−a. The squared error then falls as n^−a(1 + θ)."""
    offset = _OFFSETS[as_choice("preset", preset, _OFFSETS)]
    if theta is None:
        raise TypeError(f"preset {preset} needs theta, the smoothness of V*, in [-1, 1]")
    return 1 / (offset + as_number("theta", theta, -1, 1))


def preset_settings(
    preset: str, steps: Any, theta: Any, scale: Any = 1.0, bound: float | None = None
) -> dict[str, Any]:
    """``regularization``, ``step_size`` and ``averaging``. ``scale`` is λ₀, and ``bound`` is M."""
    scale = as_positive("regularization_scale", scale)
    if preset == "anytime":
        return _anytime(exponent(preset, theta), scale, bound or 1.0)
    if steps is None:
        raise TypeError(f"preset {preset} needs steps in advance: give it, or use preset='anytime'")
    n = as_count("steps", steps, 2)
    if preset == "finite":
        return {"regularization": 0.0, "step_size": n**-0.5, "averaging": "polyak"}
    regularization = scale * n ** -exponent(preset, theta)
    step_size: Any = math.log(n) / (regularization * n)
    if preset == "1c":
        step_size = TwoPhaseSchedule(2 * step_size, n // 2, 1 / regularization)
    elif preset in PROJECTED_PRESETS:
        step_size /= 2
    averaging = {"1a": "last", "1c": "tail"}.get(preset, "exponential")
    return {"regularization": regularization, "step_size": step_size, "averaging": averaging}


def _anytime(power: float, scale: float, bound: float) -> dict[str, Any]:
    """Theorem 1(b) with k in place of n, and ρₖλₖ = 4/(k + k₀) in place of log n/n.

    The offset k₀ holds ρ₁·M to 1, so the first steps are stable.
    """
    if power == 1:
        raise ValueError("the anytime preset needs theta in (-1, 1], got -1")
    offset = max(4.0, math.exp(min(math.log(4 * bound / scale) / (1 - power), 40)))
    return {
        "regularization": PowerSchedule(scale, power, offset),
        "step_size": PowerSchedule(4 / scale, 1 - power, offset),
        "averaging": "exponential",
    }


def skip_length(step_size: float, mixing_rate: Any) -> int:
    """τ = ⌈log(1/ρ)/log(1/μ) + 1⌉, at least 1."""
    mu = as_number("mixing_rate", mixing_rate, 0, 1, "[)")
    return 1 if mu == 0 else max(1, math.ceil(math.log(step_size) / math.log(mu) + 1))
