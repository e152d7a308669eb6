"""The bounds for which the paper gives constants. Names follow its symbols."""

from __future__ import annotations

import math
from abc import abstractmethod

from kerneltd.analysis.theory.operators import Operators
from kerneltd.core.arguments import as_count, as_number, as_positive


class Theory(Operators):
    kernel_bound: float
    reward_norm: float
    reward_bound: float

    @abstractmethod
    def mixing_distance(self, steps: int) -> float:
        """Measure how far the chain is from having mixed: the m·μⁿ of assumption (A3).

        Args:
            steps: the number of steps n of the chain.

        Returns:
            The largest total variation distance to p, over the states that it may start in.

        Raises:
            ValueError: if an argument is out of its range.
        """

    def norm_bound(self, regularization: float) -> float:
        """Proposition 1: bound the norm of the regularised fixed point.

        Args:
            regularization: the regularisation λ.

        Returns:
            √M·‖r‖/λ, which is at least ‖V*_λ‖_H.

        Raises:
            ValueError: if an argument is out of its range.
        """
        lam = as_positive("regularization", regularization)
        return math.sqrt(self.kernel_bound) * self.reward_norm / lam

    def approximation_bound(self, regularization: float, theta: float) -> float:
        """Proposition 2: bound the error that regularisation causes.

        Args:
            regularization: the regularisation λ.
            theta: the source exponent θ, in (−1, 1].

        Returns:
            A bound on ‖V*_λ − V*‖² in L²(p).

        Raises:
            ValueError: if an argument is out of its range.
        """
        lam = as_positive("regularization", regularization)
        return (self.source_norm(theta) / (1 - self.gamma)) ** 2 * lam ** (1 + theta)

    def descent_bound(self, regularization: float, time: float) -> float:
        """Lemma 3: bound the rate at which the ODE nears its fixed point.

        Args:
            regularization: the regularisation λ.
            time: the time t of the ODE.

        Returns:
            A bound on dW⁰/dt, which is negative.

        Raises:
            ValueError: if an argument is out of its range.
        """
        function = self.ode(regularization, time)
        in_l2, in_h = (self.lyapunov(function, regularization, beta) for beta in (-1, 0))
        return -2 * (1 - self.gamma) * in_l2 - 2 * regularization * in_h

    def averaged_ode_bound(self, time: float) -> float:
        """Proposition 3, under (A1): bound the error of the averaged, unregularised ODE.

        Args:
            time: the time t of the ODE.

        Returns:
            A bound on its squared error in L²(p).

        Raises:
            ValueError: if an argument is out of its range.
        """
        return self.source_norm(0) ** 2 / (2 * (1 - self.gamma) * as_positive("time", time))

    def ode_bound(self, regularization: float, time: float) -> float:
        """Proposition 3, under (A2): bound the ODE's distance to its fixed point.

        Args:
            regularization: the regularisation λ.
            time: the time t of the ODE.

        Returns:
            A bound on ‖V_t − V*_λ‖²_H.

        Raises:
            ValueError: if an argument is out of its range.
        """
        decay = math.exp(-2 * regularization * as_number("time", time, 0))
        return self._start(regularization) * decay

    def ode_error_bound(self, regularization: float, time: float, theta: float) -> float:
        """The decomposition after Proposition 3: bound the ODE's whole error.

        Args:
            regularization: the regularisation λ.
            time: the time t of the ODE.
            theta: the source exponent θ, in (−1, 1].

        Returns:
            A bound on ‖V_t − V*‖² in L²(p).

        Raises:
            ValueError: if an argument is out of its range.
        """
        estimation = self.kernel_bound * self.ode_bound(regularization, time)
        return 2 * estimation + 2 * self.approximation_bound(regularization, theta)

    def iid_bound(self, regularization: float, step_size: float, steps: int) -> float:
        """The descent lemma of appendix A.3, unrolled: bound TD on independent transitions.

        Args:
            regularization: the regularisation λ.
            step_size: the step size ρ.
            steps: the number of updates n.

        Returns:
            A bound on E‖Vₙ − V*_λ‖²_H.

        Raises:
            ValueError: if an argument is out of its range, or the lemma needs a smaller step size.
        """
        lam, M, gamma = as_positive("regularization", regularization), self.kernel_bound, self.gamma
        largest = min(1 / (2 * lam), (1 - gamma) / (8 * M * (1 + gamma**2)))
        rho = as_number("step_size", step_size, 0, largest, "(]")
        factor = (1 + gamma**2) * (8 / (1 - gamma) ** 2 + 16)
        variance = M * (10 * self.reward_norm**2 + factor * self.squared_error(0 * self.value))
        decay = (1 - rho * lam) ** as_count("steps", steps, 0)
        return decay * self._start(lam) + (1 - decay) * 4 * rho * variance / lam

    def markov_bound(
        self, regularization: float, step_size: float, steps: int, radius: float, lag: int
    ) -> float:
        """The descent lemma of appendix A.4, unrolled: bound projected TD on the chain itself.

        Args:
            regularization: the regularisation λ.
            step_size: the step size ρ.
            steps: the number of updates n.
            radius: the radius B of the projection, at least ‖V*_λ‖_H.
            lag: τ, the number of steps allowed for mixing, at least 2.

        Returns:
            A bound on E‖Vₙ − V*_λ‖²_H.

        Raises:
            ValueError: if an argument is out of its range.
        """
        lam = as_positive("regularization", regularization)
        M, R = self.kernel_bound, self.reward_bound
        rho = as_number("step_size", step_size, 0, 1 / (2 * lam), "(]")
        B, lag = as_number("radius", radius, math.sqrt(self._start(lam))), as_count("lag", lag, 2)
        G2 = 4 * M**2 * B**2 + lam**2 * B**2 + M * R**2 / 2
        L, C = 12 * M * B + 2 * math.sqrt(M) * R, 2 * M * B + lam * B + math.sqrt(M) * R
        coupling = 2 * (8 * M * B**2 + 4 * math.sqrt(M) * B * R) * self.mixing_distance(lag)
        decay = (1 - 2 * rho * lam) ** as_count("steps", steps, 0)
        floor = (coupling + L * C * lag * rho + 2 * G2 * rho) / lam
        return decay * self._start(lam) + (1 - decay) * floor

    def _start(self, regularization: float) -> float:
        """The Lyapunov function W⁰ at the initial V = 0, which is ‖V*_λ‖²_H."""
        return self.rkhs_norm(self.fixed_point(as_positive("regularization", regularization))) ** 2
