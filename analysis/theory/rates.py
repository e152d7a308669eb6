"""The source exponent θ, and the rates that the theorems predict."""

from typing import Any

from kerneltd.agents.kernels import SplineKernel
from kerneltd.agents.td.presets import exponent
from kerneltd.core.arguments import as_number
from kerneltd.envs.rewards import smoothness_of


def as_theta(theta: Any) -> float:
    return as_number("theta", theta, -1, 1, "(]")


def known_exponent(kernel: Any, reward: Any) -> float | None:
    smoothness = smoothness_of(reward)
    if smoothness is None or not isinstance(kernel, SplineKernel):
        return None
    return min(smoothness / kernel.order - 1, 1.0)


def source_exponent(kernel: SplineKernel, reward: Any) -> float:
    """The supremum of the θ ≤ 1 for which V* meets the source condition, on the circle."""
    theta = known_exponent(kernel, reward)
    if theta is None:
        raise ValueError("θ is known for a SplineKernel with 'abs', 'cos' or a SmoothReward only")
    return theta


def predicted_slope(preset: str, theta: float | None = None) -> float:
    """The exponent of n in the preset's bound on the squared error, ignoring logarithms.

    The corollary for τ-skip has the exponents of "2i" and "2ii".
    """
    if preset == "finite":
        return -0.5
    return -(1 + as_theta(theta)) * exponent(preset, theta)
