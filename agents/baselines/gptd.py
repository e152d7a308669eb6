"""Gaussian process TD.

A state's value is w·φ, where φ is an orthonormal basis of the span of the dictionary, and w is
standard normal. The noise of the rewards has the tridiagonal covariance σ²HHᵀ. Its LDLᵀ
factors grow a row at a time, and turn each step into an independent observation of w, which a
Kalman filter takes in.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self

import gymnasium as gym
import numpy as np

from kerneltd.agents.baselines.base import RuleBaseline
from kerneltd.agents.baselines.rule import TERMINATED, Step, add, add_outer, combine, multiply
from kerneltd.agents.compiled import dot
from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.representations.basis import Basis
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.arguments import as_count, as_discount, as_number, as_positive
from kerneltd.core.limits import MAX_RANK
from kerneltd.core.types import Floats

_BLOCK = 128  # steps that are searched at once for a state to add to the dictionary


class GPTDRule(NamedTuple):
    variance: float  # σ²
    w: Floats  # the posterior mean
    covariance: Floats
    difference: Floats  # φ − γφ′ of the latest step, less what earlier steps' noise explains
    latest: Floats  # the same for its reward, and the variance that is left, over σ²
    work: Floats

    def learn(self, step: Step) -> float:
        variance, w, covariance, _, latest, _ = self
        difference, gain = self.difference[: len(step.x)], self.work[: len(step.x)]
        carry = step.gamma_before / latest[1]
        combine(difference, carry, difference, 1.0, step.x)
        add(difference, -step.gamma, step.x_next)
        latest[0] = step.reward + carry * latest[0]
        latest[1] = 1 + step.gamma**2 - carry * step.gamma_before
        multiply(gain, covariance, difference)
        spread = variance * latest[1] + dot(gain, difference)
        surprise = latest[0] - dot(w, difference)
        add(w, surprise / spread, gain)
        add_outer(covariance, -1 / spread, gain, gain)
        return surprise


class GPTD(RuleBaseline):
    """Gaussian process TD (Engel, Mannor and Meir 2005), online, with a sparse dictionary.

    It gives the posterior mean V(s) = k(s)ᵀHᵀ(HKHᵀ + σ²HHᵀ)⁻¹r, where H has a row (1, −γ) for each
    step. A step costs the square of the dictionary's size. It is on-policy only.

    Args:
        kernel: a `Kernel`, a scikit-learn kernel, or a function k(X, Y): the prior covariance of V.
        gamma: the discount factor γ, in [0, 1].
        noise: σ, the standard deviation of a return about its state's value.
        tolerance: a state joins the dictionary if the others leave more than this share of its
            K(x, x) unexplained. Near zero the result is exact.
        rank: the most states in the dictionary. Once it is full, no more join.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``kernel`` is not a kernel.
    """

    grid: ClassVar[dict[str, list[Any]]] = {
        "noise": [0.01, 0.1, 1.0, 10.0],
        "kernel": [None, "matern"],
    }
    _takes_ratio = False
    _learned = (*RuleBaseline._learned, "_basis")
    _basis: Basis

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        noise: float = 1.0,
        tolerance: float = 1e-3,
        rank: int = 200,
    ) -> None:
        self.kernel, self.gamma = as_kernel(kernel), as_discount(gamma)
        self.noise = as_positive("noise", noise)
        self.tolerance = as_number("tolerance", tolerance, 1e-8, 1, "[)")
        self.rank = as_count("rank", rank, high=MAX_RANK)

    def prepare(self, observation_space: gym.Space[Any] | None, steps: int) -> None:
        if observation_space is not None:
            self.kernel.check_space(observation_space)
        super().prepare(observation_space, steps)

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        return cls(
            recipe.scaled_kernel()[0], recipe.gamma, **recipe.arguments_of(cls, "kernel", "gamma")
        )

    def _learn(self, points: Floats, outcomes: Floats) -> None:
        if not self.steps:
            self._start(self._new_rule(), points.shape[1])
            self._basis = Basis.empty(self.kernel, points.shape[1])
        while len(outcomes):
            count, block = min(len(outcomes), _BLOCK), points[: 2 * _BLOCK]
            features = self._basis.features(block)
            explained = np.square(features).sum(axis=1)
            is_novel = explained < (1 - self.tolerance) * self.kernel.gram_diagonal(block)
            is_novel[1::2] &= outcomes[:count, TERMINATED] == 0
            if len(self._basis) < self.rank and is_novel.any():
                count = int(is_novel.argmax()) // 2  # the steps before the first novel state
            if count:
                self._advance(points[: 2 * count], features[: 2 * count], outcomes[:count])
                points, outcomes = points[2 * count :], outcomes[count:]
            else:
                self._basis = self._basis.extended(block[is_novel][:1], self.rank, pivot=False)[0]

    def _new_rule(self) -> GPTDRule:
        w, difference, work = np.zeros((3, self.rank))
        return GPTDRule(self.noise**2, w, np.eye(self.rank), difference, np.array([0.0, 1.0]), work)

    def _predict(self, points: Floats) -> Floats:
        coefficients = self._basis.coefficients(self._rule.w[: len(self._basis)])
        return self.kernel.expand(points, self._basis.centres, coefficients)

    def _check_width(self, width: int) -> None:
        super()._check_width(width)
        self.kernel.check_width(width)

    def _state(self) -> State:
        if not self.steps:
            return {}
        return super()._state() | {"centres": self._basis.centres, "factor": self._basis.factor}

    def _restore(self, saved: Reader) -> None:
        if self.steps:
            self._restore_rule(saved, self._new_rule())
            centres = saved.array("centres", None, self._width)
            factor = saved.array("factor", len(centres), len(centres))
            require(len(centres) <= self.rank and (factor.diagonal() > 0).all(), "centres")
            self._basis = Basis(self.kernel, centres, factor)
