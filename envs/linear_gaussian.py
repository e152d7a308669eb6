"""A linear system with Gaussian noise and a quadratic reward."""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import ndtri

from kerneltd.core.arguments import as_finite, as_positive
from kerneltd.core.types import Floats
from kerneltd.envs.base import ExactEnv, endless_discount, square_grid
from kerneltd.envs.quadrature import sobol_rule
from kerneltd.experience.observations import as_points


class LinearGaussian(ExactEnv):
    """``LinearGaussian-v0``: x' = Ax + σ·w, with w standard normal.

    - Observations: an unbounded float64 ``Box`` of shape (d,). Actions: ``Discrete(1)``.
    - Reward: −xᵀQx, for the state being left.
    - Start: p, the stationary Gaussian. End: never.

    Args:
        dynamics: A, a (d, d) matrix with every eigenvalue inside the unit circle.
        cost: Q, by default the identity.
        noise: σ.
    """

    def __init__(
        self,
        dynamics: Any = ((0.8, 0.2), (-0.2, 0.8)),
        cost: Any = None,
        noise: float = 0.5,
        render_mode: str | None = None,
    ) -> None:
        self._dynamics = np.atleast_2d(as_finite("dynamics", dynamics)).copy()
        size = len(self._dynamics)
        self._cost = np.eye(size) if cost is None else np.atleast_2d(as_finite("cost", cost)).copy()
        if not self._dynamics.shape == self._cost.shape == (size, size):
            raise ValueError(
                "dynamics and cost must be square matrices of one size, "
                f"got shapes {self._dynamics.shape} and {self._cost.shape}"
            )
        radius = np.abs(np.linalg.eigvals(self._dynamics)).max()
        if radius >= 1:
            raise ValueError(f"dynamics must have a spectral radius below 1, got {radius:g}")
        self._noise = as_positive("noise", noise)
        covariance = solve_discrete_lyapunov(self._dynamics, self._noise**2 * np.eye(size))
        self._spread = np.linalg.cholesky(covariance)
        bound = float(np.finfo(np.float32).max)  # Gymnasium's checker warns of infinite bounds
        super().__init__(gym.spaces.Box(-bound, bound, (size,), np.float64), render_mode)
        self._state = np.zeros(size)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._spread @ self.np_random.standard_normal(len(self._state))
        return self._state.copy(), {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        x = self._state
        self._state = self._dynamics @ x + self._noise * self.np_random.standard_normal(len(x))
        return self._state.copy(), float(-x @ self._cost @ x), False, False, {}

    def true_value(self, observations: Any, gamma: float) -> Floats:
        """V* = −xᵀPx − γσ²·tr P/(1 − γ), where P = Q + γAᵀPA."""
        gamma = endless_discount(gamma)
        x = as_points("observations", observations, len(self._state))
        form = solve_discrete_lyapunov(np.sqrt(gamma) * self._dynamics.T, self._cost)
        return -(x @ form * x).sum(axis=1) - gamma * self._noise**2 * np.trace(form) / (1 - gamma)

    def stationary_distribution(
        self, max_episode_steps: int | None = None
    ) -> tuple[Floats, Floats]:
        points, weights = sobol_rule(len(self._state))
        return ndtri(points) @ self._spread.T, weights

    def _scene(self) -> tuple[Floats, Floats, Floats]:
        dots, span = square_grid(), 8 * np.abs(self._spread).max()
        x = np.zeros((len(dots), len(self._state)))
        x[:, :2] = (dots[:, : len(self._state)] - 0.5) * span
        return dots, -(x @ self._cost * x).sum(axis=1), np.r_[self._state, 0][:2] / span + 0.5
