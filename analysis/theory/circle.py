"""The theory on the circle, through Fourier modes."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import zeta

from kerneltd.agents.kernels import SplineKernel
from kerneltd.analysis.theory.bounds import Theory
from kerneltd.core.arguments import as_count
from kerneltd.core.types import Floats
from kerneltd.envs.circle import CircleChain
from kerneltd.envs.rewards import smoothness_of, spectrum
from kerneltd.experience.observations import Observations, as_points


class CircleTheory(Theory):
    """The paper's operators, fixed points and bounds on the circle, through Fourier modes.

    A function is a vector of coordinates, which `evaluate` turns into values. The basis is 1, then
    √2·cos 2πωx and then √2·sin 2πωx, for ω = 1 … ``modes``. Σ and Σ₁ are both diagonal in it.

    Args:
        env: a ``KernelMRP-v0`` env.
        kernel: a spline kernel of one dimension.
        gamma: the discount factor, in [0, 1).
        modes: the highest frequency that is kept.

    Attributes:
        value: the coordinates of the true value V*.
        reward: the coordinates of the reward r.
        eigenvalues: the eigenvalue of Σ for each function of the basis.
        kernel_bound: M, the largest K(x, x).
        reward_norm: ‖r‖ in L²(p).
        reward_bound: R, the largest |r|.

    Raises:
        TypeError: for any other env or kernel.
        ValueError: if ``gamma`` or ``modes`` is out of its range.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> theory = ktd.CircleTheory(gym.make("KernelMRP-v0"), ktd.SplineKernel(), gamma=0.5)
        >>> round(theory.squared_error(theory.fixed_point(regularization=0.01)), 4)
        0.0009
    """

    def __init__(
        self, env: gym.Env[Any, Any], kernel: SplineKernel, gamma: float, modes: int = 4096
    ) -> None:
        circle = getattr(env, "unwrapped", env)
        splines = isinstance(kernel, SplineKernel) and kernel.dimensions == 1
        if not (isinstance(circle, CircleChain) and splines):
            raise TypeError("the circle's theory needs KernelMRP-v0 and a SplineKernel")
        self._omega = np.arange(1.0, as_count("modes", modes, high=2**18) + 1)
        self._order = kernel.order
        r = spectrum(circle.reward, len(self._omega))
        reward = np.r_[r[0].real, math.sqrt(2) * r[1:].real, -math.sqrt(2) * r[1:].imag]
        eigenvalues = np.r_[1, np.tile(self._omega ** (-2 * kernel.order), 2)]
        transition = np.r_[1, np.full(len(reward) - 1, circle.mixing_rate)]
        super().__init__(circle, gamma, eigenvalues, transition.reshape(-1, 1, 1), reward)
        states, weights = circle.stationary_distribution()
        rewards = circle.true_value(np.r_[states, [[0.0]]], 0)
        self.kernel_bound, self.reward_bound = kernel.bound, float(np.abs(rewards).max())
        self.reward_norm = math.sqrt(weights @ rewards[:-1] ** 2)
        self._gain = 1 / (1 - self.gamma * circle.mixing_rate)  # of V* over r, at ω ≠ 0

    @cached_property
    def _beyond(self) -> float:
        """The part of ‖r‖² past ``modes``, summed if possible: subtracting is off by 10⁻¹³."""
        reward, modes = self._env.reward, len(self._omega)
        if smoothness_of(reward) is None:
            return max(self.reward_norm**2 - np.square(self.reward).sum(), 0.0)
        return float(2 * np.square(spectrum(reward, 4 * modes + 2**16)[modes + 1 :]).sum())

    def evaluate(self, function: Floats, observations: Observations) -> Floats:
        function, x = self._checked(function), as_points("observations", observations, 1)[:, 0]
        cosines, sines = math.sqrt(2) * function[1:].reshape(2, -1)
        series = np.r_[function[0], cosines - 1j * sines]
        return np.polynomial.polynomial.polyval(np.exp(2j * np.pi * x), series).real

    def mixing_distance(self, steps: int) -> float:
        return self._env.mixing_rate ** as_count("steps", steps, 0)

    def squared_error(self, function: Floats) -> float:
        return super().squared_error(function) + self._gain**2 * self._beyond

    def source_norm(self, theta: float) -> float:
        """Compute ‖Σ^(−θ/2)V*‖_H, the norm in the source condition.

        For "abs" the whole series is summed, and for a function of yours the first ``modes``.

        Args:
            theta: the source exponent θ, in (−1, 1].

        Returns:
            The norm, which is infinite where the condition fails.

        Raises:
            ValueError: if an argument is out of its range.
        """
        norm = super().source_norm(theta)
        if self._env.reward != "abs":
            return norm
        power = 4 - 2 * self._order * (1 + theta)
        if power <= 1:
            return math.inf
        odd_tail = 2**-power * zeta(power, (len(self._omega) + 1) // 2 + 0.5)
        return math.sqrt(norm**2 + self._gain**2 * 8 / math.pi**4 * odd_tail)
