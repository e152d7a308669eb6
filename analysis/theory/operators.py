"""Population TD in an orthonormal basis of L²(p) that diagonalises Σ."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from kerneltd.agents.contract import Evaluator
from kerneltd.analysis.theory.rates import as_theta
from kerneltd.core.arguments import as_column, as_count, as_number, as_positive
from kerneltd.core.printing import labelled
from kerneltd.core.types import Floats
from kerneltd.envs.base import endless_discount
from kerneltd.experience.observations import Observations


class ErrorSplit(NamedTuple):
    """An evaluator's squared error in L²(p), as the sum of three parts.

    Attributes:
        total: the squared distance from the estimate V to the true value V*.
        approximation: that from the regularised fixed point V*_λ to V*.
        estimation: that from V to V*_λ.
        cross: twice the inner product of those two differences. It may be negative.
    """

    total: float
    approximation: float
    estimation: float
    cross: float

    def __repr__(self) -> str:
        return labelled(self._asdict())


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
    def evaluate(self, function: Floats, observations: Observations) -> Floats:
        """Turn a function's coordinates into its values at states.

        Args:
            function: a function's coordinates in the basis.
            observations: n states of the env.

        Returns:
            An array of shape (n,).

        Raises:
            ValueError: if the coordinates are not as many as the basis has.
        """

    @property
    def covariance(self) -> sparse.csr_array:
        """The covariance operator Σ in the basis, as a sparse matrix."""
        return sparse.diags_array(self.eigenvalues).tocsr()

    @property
    def cross_covariance(self) -> sparse.csr_array:
        """The cross-covariance operator Σ₁ = ΣP in the basis, as a sparse matrix."""
        blocks = np.arange(len(self._transition) + 1)
        return self.covariance @ sparse.bsr_array((self._transition, blocks[:-1], blocks)).tocsr()

    def fixed_point(self, regularization: float) -> Floats:
        """Solve for the fixed point of regularised TD, V*_λ = (Σ + λI − γΣ₁)⁻¹Σr.

        Args:
            regularization: the regularisation λ.

        Returns:
            The function's coordinates. At λ = 0 it is the limit of unregularised TD.

        Raises:
            ValueError: if λ is negative.
        """
        return self._solve(self._generator(regularization), self.eigenvalues * self.reward)

    def population_td(self, regularization: float, step_size: float, steps: int) -> Floats:
        """Run TD from zero with expected updates in place of sampled ones.

        Args:
            regularization: the regularisation λ.
            step_size: the step size ρ.
            steps: the number of updates n.

        Returns:
            The coordinates of the last iterate.

        Raises:
            ValueError: if an argument is out of its range, or the iteration diverges.
        """
        generator, rho = self._generator(regularization), as_positive("step_size", step_size)
        step = np.eye(generator.shape[1]) - rho * generator
        if np.abs(np.linalg.eigvals(step)).max() > 1 + 1e-12:
            raise ValueError(f"population TD diverges at step_size {rho:g}: lower it")
        power = np.linalg.matrix_power(step, as_count("steps", steps, 0))
        target = self.fixed_point(regularization)
        return target - self._apply(power, target)

    def ode(self, regularization: float, time: float, averaged: bool = False) -> Floats:
        """Solve the ODE dV/dt = (γΣ₁ − Σ − λI)V + Σr, from V = 0.

        Args:
            regularization: the regularisation λ.
            time: the time t of the ODE.
            averaged: give the mean of the solution over [0, t] instead.

        Returns:
            The coordinates of the solution at time t.

        Raises:
            ValueError: if an argument is out of its range.
        """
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
        """Compute the Lyapunov function W^β = ‖Σ^(−β/2)(V − V*_λ)‖²_H.

        Args:
            function: a function's coordinates in the basis.
            regularization: the regularisation λ.
            beta: β in [−1, 1]. 0 gives the squared RKHS distance, and −1 the one in L²(p).

        Returns:
            Its value, which is infinite outside the space that it measures.

        Raises:
            ValueError: if an argument is out of its range.
        """
        difference = self._checked(function) - self.fixed_point(regularization)
        return self._squared_norm(difference, as_number("beta", beta, -1, 1))

    def rkhs_norm(self, function: Floats) -> float:
        """Compute a function's RKHS norm, ‖V‖_H.

        Args:
            function: a function's coordinates in the basis.

        Returns:
            The norm, which is infinite outside the RKHS.

        Raises:
            ValueError: if the coordinates are not as many as the basis has.
        """
        return math.sqrt(self._squared_norm(self._checked(function), 0))

    def source_norm(self, theta: float) -> float:
        """Compute ‖Σ^(−θ/2)V*‖_H, the norm in the source condition.

        Args:
            theta: the source exponent θ, in (−1, 1].

        Returns:
            The norm, which is infinite where the condition fails.

        Raises:
            ValueError: if an argument is out of its range.
        """
        return math.sqrt(self._squared_norm(self.value, as_theta(theta)))

    def squared_error(self, function: Floats) -> float:
        """Compute a function's squared distance to the true value, ‖V − V*‖² in L²(p).

        Args:
            function: a function's coordinates in the basis.

        Returns:
            The squared error.

        Raises:
            ValueError: if the coordinates are not as many as the basis has.
        """
        return float(np.square(self._checked(function) - self.value).sum())

    def split_error(self, agent: Evaluator, regularization: float | None = None) -> ErrorSplit:
        """Split an evaluator's measured error into approximation and estimation.

        Args:
            agent: an evaluator with the same gamma, after its run.
            regularization: λ. By default it is the evaluator's own.

        Returns:
            The total and its three parts.

        Raises:
            ValueError: if the gammas differ, or λ is missing and the evaluator has no constant one.
        """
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
