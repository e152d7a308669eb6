"""Population TD in an orthonormal basis of L²(p) that diagonalises Σ."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from kerneltd.analysis.theory.rates import as_theta
from kerneltd.core.arguments import as_column, as_count, as_number, as_positive
from kerneltd.core.types import Floats
from kerneltd.envs.base import endless_discount


class ErrorSplit(NamedTuple):
    """Squared L²(p) distances. ``total = approximation + estimation + cross``."""

    total: float  # V against V*
    approximation: float  # V*_λ against V*
    estimation: float  # V against V*_λ
    cross: float


class Operators(ABC):
    """A function is a vector of coordinates in the basis, which `evaluate` turns into values.

    ``transition`` is the operator P as equal diagonal blocks, of shape (blocks, size, size).
    """

    def __init__(
        self, env: Any, gamma: float, eigenvalues: Floats, transition: Floats, reward: Floats
    ) -> None:
        self._env, self.gamma = env, endless_discount(gamma)
        self.eigenvalues, self._transition, self.reward = eigenvalues, transition, reward
        identity = np.eye(transition.shape[1])
        self.value = self._solve(identity - self.gamma * transition, reward)
        """V*."""

    @abstractmethod
    def evaluate(self, function: Floats, observations: Any) -> Floats:
        """A function's values at n observations."""

    @property
    def covariance(self) -> Any:
        """Σ, as a sparse matrix."""
        return sparse.diags_array(self.eigenvalues).tocsr()

    @property
    def cross_covariance(self) -> Any:
        """Σ₁ = ΣP, as a sparse matrix."""
        blocks = np.arange(len(self._transition) + 1)
        return self.covariance @ sparse.bsr_array((self._transition, blocks[:-1], blocks)).tocsr()

    def fixed_point(self, regularization: float) -> Floats:
        """V*_λ = (Σ + λI − γΣ₁)⁻¹Σr. At λ = 0 it is the limit of unregularised TD."""
        return self._solve(self._generator(regularization), self.eigenvalues * self.reward)

    def population_td(self, regularization: float, step_size: float, steps: int) -> Floats:
        """The iterate after ``steps`` expected updates from zero."""
        generator, rho = self._generator(regularization), as_positive("step_size", step_size)
        step = np.eye(generator.shape[1]) - rho * generator
        if np.abs(np.linalg.eigvals(step)).max() > 1 + 1e-12:
            raise ValueError(f"population TD diverges at step_size {rho:g}: lower it")
        power = np.linalg.matrix_power(step, as_count("steps", steps, 0))
        target = self.fixed_point(regularization)
        return target - self._apply(power, target)

    def ode(self, regularization: float, time: float, averaged: bool = False) -> Floats:
        """V_t of dV/dt = (γΣ₁ − Σ − λI)V + Σr from zero, or its mean over [0, t]."""
        generator, target = self._generator(regularization), self.fixed_point(regularization)
        time = as_number("time", time, 0)
        if not (averaged and time):
            return target - self._apply(expm(-time * generator), target)
        if generator.shape[1] == 1:
            rates = (time * generator.ravel()).clip(min=1e-300)
            return target * (1 + np.expm1(-rates) / rates)
        # The exponential of a bordered matrix holds the integral, with no inverse to take.
        bordered = np.zeros((len(target) + 1,) * 2)
        bordered[:-1] = np.c_[-time * generator[0], target]
        return target - expm(bordered)[:-1, -1]

    def lyapunov(self, function: Floats, regularization: float, beta: float = 0) -> float:
        """W^β = ‖Σ^(−β/2)(V − V*_λ)‖²_H, the RKHS distance at β = 0 and L²(p)'s at β = −1."""
        difference = self._checked(function) - self.fixed_point(regularization)
        return self._squared_norm(difference, as_number("beta", beta, -1, 1))

    def rkhs_norm(self, function: Floats) -> float:
        return math.sqrt(self._squared_norm(self._checked(function), 0))

    def source_norm(self, theta: float) -> float:
        """‖Σ^(−θ/2)V*‖_H, which is infinite where the source condition fails."""
        return math.sqrt(self._squared_norm(self.value, as_theta(theta)))

    def squared_error(self, function: Floats) -> float:
        """‖V − V*‖² in L²(p)."""
        return float(np.square(self._checked(function) - self.value).sum())

    def split_error(self, agent: Any, regularization: float | None = None) -> ErrorSplit:
        """Split an evaluator's measured error. λ is its own unless given."""
        if agent.gamma != self.gamma:
            raise ValueError(f"the evaluator has gamma {agent.gamma}, but the theory {self.gamma}")
        lam = getattr(agent, "regularization", None) if regularization is None else regularization
        if lam is None or callable(lam):
            raise ValueError("this evaluator has no constant λ: pass regularization=...")
        states, weights = self._env.stationary_distribution()
        fixed = self.evaluate(self.fixed_point(lam), states)
        bias = fixed - self._env.true_value(states, self.gamma)
        noise = agent.predict(states) - fixed
        terms = (bias + noise) ** 2, bias**2, noise**2, 2 * bias * noise
        return ErrorSplit(*(float(weights @ term) for term in terms))

    def _squared_norm(self, function: Floats, theta: float) -> float:
        weights = self.eigenvalues ** (1 + theta)
        inside = weights > 0
        if np.abs(function[~inside]).sum() > 1e-9 * max(np.abs(self.value).max(), 1e-300):
            return math.inf
        return float((function[inside] ** 2 / weights[inside]).sum())

    def _generator(self, regularization: float) -> Floats:
        """Σ + λI − γΣ₁. Outside the RKHS, where nothing moves, it is set to the identity."""
        blocks, size, _ = self._transition.shape
        scales, identity = self.eigenvalues.reshape(blocks, size, 1), np.eye(size)
        lam = as_number("regularization", regularization, 0)
        shift = np.where(scales > 0, lam, self.eigenvalues.max())
        return scales * (identity - self.gamma * self._transition) + shift * identity

    def _checked(self, function: Any) -> Floats:
        return as_column("a function's coordinates", function, len(self.eigenvalues))

    @staticmethod
    def _apply(blocks: Floats, vector: Floats) -> Floats:
        return (blocks @ vector.reshape(len(blocks), -1, 1)).ravel()

    @staticmethod
    def _solve(blocks: Floats, vector: Floats) -> Floats:
        return np.linalg.solve(blocks, vector.reshape(len(blocks), -1, 1)).astype(float).ravel()
