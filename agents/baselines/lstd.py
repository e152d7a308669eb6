"""Recursive least-squares TD(λ)."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.baselines.features import Features
from kerneltd.agents.baselines.linear import LinearBaseline
from kerneltd.agents.baselines.rule import (
    Step,
    add,
    add_outer,
    combine,
    multiply,
    multiply_transposed,
    td_error,
)
from kerneltd.agents.compiled import dot
from kerneltd.core.arguments import as_positive
from kerneltd.core.types import Floats


class LSTDRule(NamedTuple):
    lam: float
    w: Floats
    z: Floats
    inverse: Floats
    work: Floats

    def learn(self, step: Step) -> float:
        lam, w, z, inverse, work = self
        difference, column, row = work[0], work[1], work[2]
        delta = td_error(w, step)
        combine(z, step.rho * step.gamma_before * lam, z, step.rho, step.x)
        combine(difference, 1.0, step.x, -step.gamma, step.x_next)
        # Sherman and Morrison's formula, for adding z·differenceᵀ to the matrix.
        multiply(column, inverse, z)
        multiply_transposed(row, inverse, difference)
        gain = 1 / (1 + dot(difference, column))
        add_outer(inverse, -gain, column, row)
        add(w, gain * delta, column)
        return gain * delta


class LSTD(LinearBaseline):
    """Recursive least-squares TD(λ) (Boyan 2002), which has no step size.

    After each step w solves (cI + Σ z(x − γx′)ᵀ)·w = c·w₀ + Σ z·r, with z as in `LinearTD`. A step
    costs the square of the number of features.

    Args:
        features: a function from n observations to an (n, d) array, such as a `TileCoding`.
        gamma: the discount factor γ, in [0, 1].
        regularization: c. A larger one steadies the first steps, and slows learning.
        trace_decay: λ, in [0, 1].
        weights: w₀, the first w. By default it is zero.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.
    """

    grid: ClassVar[dict[str, list[Any]]] = {
        "regularization": [0.001, 0.01, 0.1, 1.0, 10.0, 100.0],
        "trace_decay": [0.0, 0.9],
    }

    def __init__(
        self,
        features: Features,
        gamma: float,
        regularization: float = 0.01,
        trace_decay: float = 0.0,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(features, gamma, trace_decay=trace_decay, weights=weights)
        self.regularization = as_positive("regularization", regularization)

    def _new_rule(self, w: Floats) -> LSTDRule:
        inverse = np.eye(len(w)) / self.regularization
        return LSTDRule(self.trace_decay, w, np.zeros_like(w), inverse, np.zeros((3, len(w))))
