"""Emphatic TD(λ)."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from kerneltd.agents.baselines.base import STEP_SIZES, TRACE_DECAYS
from kerneltd.agents.baselines.linear import LinearBaseline
from kerneltd.agents.baselines.rule import Step, add, combine, td_error
from kerneltd.core.types import Floats


class EmphaticRule(NamedTuple):
    lam: float
    w: Floats
    z: Floats
    passed_on: Floats  # one number: ρ·F of the previous step

    def learn(self, step: Step) -> float:
        lam, w, z, passed_on = self
        delta = td_error(w, step)
        follow_on = step.gamma_before * passed_on[0] + 1
        emphasis = lam + (1 - lam) * follow_on
        combine(z, step.rho * step.gamma_before * lam, z, step.rho * emphasis, step.x)
        add(w, step.alpha * delta, z)
        passed_on[0] = step.rho * follow_on
        return delta


class EmphaticTD(LinearBaseline):
    """Emphatic TD(λ) (Sutton, Mahmood and White 2016), with equal interest in every state.

    Each step is F ← γρ₋F + 1, z ← ρ(γλz + (λ + (1 − λ)F)x), and w ← w + αδz, where ρ₋ is the
    previous step's ratio. It is stable off-policy, but F can have a very large variance.

    Args:
        features: a function from n observations to an (n, d) array, such as a `TileCoding`.
        gamma: the discount factor γ, in [0, 1].
        step_size: α. It is a number, or a function of the update's number, counted from 1.
        trace_decay: λ, in [0, 1].
        weights: the first w. By default it is zero.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.
    """

    grid: ClassVar[dict[str, list[Any]]] = {"step_size": STEP_SIZES, "trace_decay": TRACE_DECAYS}

    def _new_rule(self, w: Floats) -> EmphaticRule:
        return EmphaticRule(self.trace_decay, w, z=np.zeros_like(w), passed_on=np.zeros(1))
