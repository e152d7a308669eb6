"""Reward functions on the circle, with what the theory needs to know of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.core.arguments import as_choice, as_column, as_positive
from kerneltd.core.types import Floats

Reward = Callable[[Floats], Any]


def _abs(x: Floats) -> Floats:
    return 2 * np.abs(x - 0.5)


def _cos(x: Floats) -> Floats:
    return (1 + np.cos(2 * np.pi * x)) / 2


REWARDS = {"abs": _abs, "cos": _cos}
_SMOOTHNESS = {"abs": 1.5, "cos": math.inf}


@dataclass(frozen=True)
class SmoothReward:
    """A reward on the circle, in [0, 1], whose Sobolev smoothness you choose.

    It is a cosine series with coefficients ω^−(α + 1/2), so the spline kernel of order s sees
    θ = α/s − 1, capped at 1. The series stops at frequency 1024, which keeps it bounded for every
    α and lies beyond what a run resolves.

    Args:
        smoothness: α, a positive number. Larger is smoother.

    Raises:
        ValueError: if it is not positive.
    """

    smoothness: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "smoothness", as_positive("smoothness", self.smoothness))

    def __call__(self, positions: ArrayLike) -> Floats:
        """Evaluate the reward on the circle.

        Args:
            positions: points of [0, 1), in an array of any shape.

        Returns:
            The rewards, in an array of the same shape.
        """
        return self._interpolant(np.asarray(positions))

    @cached_property
    def _interpolant(self) -> Reward:
        from scipy.interpolate import CubicSpline

        size = 2**16
        values = np.fft.irfft(spectrum(self, size // 2), size, norm="forward")
        return CubicSpline(
            np.linspace(0, 1, size + 1), np.r_[values, values[0]], bc_type="periodic"
        )


def as_reward(reward: str | Reward) -> Reward:
    return reward if callable(reward) else REWARDS[as_choice("reward", reward, REWARDS)]


def smoothness_of(reward: str | Reward) -> float | None:
    """The supremum of the α for which the reward lies in H^α, where we know it."""
    if isinstance(reward, str):
        return _SMOOTHNESS[as_choice("reward", reward, REWARDS)]
    return reward.smoothness if isinstance(reward, SmoothReward) else None


def spectrum(reward: str | Reward, modes: int) -> np.ndarray:
    """The Fourier coefficients r̂₀ … r̂_modes, in closed form where there is one."""
    omega = np.arange(1, modes + 1)
    if isinstance(reward, SmoothReward):
        amplitudes = np.arange(1, 1025) ** -(reward.smoothness + 0.5)
        return np.r_[0.5, amplitudes / (4 * amplitudes.sum()), np.zeros(modes)][: modes + 1]
    if reward == "abs":
        return np.r_[0.5, 2 * (omega % 2) / (np.pi * omega) ** 2]
    if reward == "cos":
        return np.r_[0.5, (omega == 1) / 4]
    size = 64 * modes
    found = np.fft.rfft(
        evaluate_reward(as_reward(reward), (np.arange(size) + 0.5) / size), norm="forward"
    )
    found = found[: modes + 1] * np.exp(-1j * np.pi * np.arange(modes + 1) / size)
    return np.where(np.abs(found) > 1e-14 * np.abs(found).max(), found, 0)


def evaluate_reward(reward: Reward, positions: Floats) -> Floats:
    """The checked rewards at n positions."""
    try:
        rewards = reward(positions.copy())
    except (TypeError, ValueError) as error:
        raise TypeError(
            "a callable reward must map an array of positions to an array of rewards "
            f"(np.vectorize adapts a scalar function), but it raised: {error}"
        ) from error
    return as_column("the reward function's result", rewards, len(positions))
