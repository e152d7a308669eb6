"""The source exponent θ, and the rates that the theorems predict."""

from __future__ import annotations

from typing import Any, Literal

from kerneltd.agents.kernels import SplineKernel
from kerneltd.agents.td.presets import PlainPreset, ProjectedPreset, exponent
from kerneltd.core.arguments import as_number
from kerneltd.envs.rewards import SmoothReward, smoothness_of


def as_theta(theta: Any) -> float:
    return as_number("theta", theta, -1, 1, "(]")


def known_exponent(kernel: Any, reward: Any) -> float | None:
    smoothness = smoothness_of(reward)
    if smoothness is None or not isinstance(kernel, SplineKernel):
        return None
    return min(smoothness / kernel.order - 1, 1.0)


def source_exponent(kernel: SplineKernel, reward: Literal["abs", "cos"] | SmoothReward) -> float:
    """Give θ, the smoothness of the circle's true value relative to a spline kernel.

    Args:
        kernel: the spline kernel.
        reward: the env's reward: "abs", "cos" or a `SmoothReward`.

    Returns:
        The supremum of the θ ≤ 1 for which V* meets the paper's source condition.

    Raises:
        ValueError: for any other kernel or reward.

    Example:
        >>> import kerneltd as ktd
        >>> ktd.source_exponent(ktd.SplineKernel(order=2), "abs")
        -0.25
    """
    theta = known_exponent(kernel, reward)
    if theta is None:
        raise ValueError("θ is known for a SplineKernel with 'abs', 'cos' or a SmoothReward only")
    return theta


def predicted_slope(preset: PlainPreset | ProjectedPreset, theta: float | None = None) -> float:
    """Give the rate at which a theorem says that the squared error falls.

    Args:
        preset: the name of a preset of ``from_theory``. τ-skip has the rates of "2i" and "2ii".
        theta: the source exponent θ, in (−1, 1]. "finite" needs none.

    Returns:
        The exponent of n in the bound, ignoring logarithms.

    Raises:
        ValueError: if the preset is unknown, or θ is out of its range.
    """
    if preset == "finite":
        return -0.5
    return -(1 + as_theta(theta)) * exponent(preset, theta)
