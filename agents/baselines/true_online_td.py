"""True online TD(λ)."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from kerneltd.agents.baselines.base import STEP_SIZES, TRACE_DECAYS
from kerneltd.agents.baselines.linear import LinearBaseline
from kerneltd.agents.baselines.rule import Step, add, combine
from kerneltd.agents.compiled import dot
from kerneltd.core.types import Floats


class TrueOnlineRule(NamedTuple):
    lam: float
    w: Floats
    z: Floats  # a dutch trace, which holds the step size
    v_old: Floats  # one number: the state's value before the previous step's update

    def learn(self, step: Step) -> float:
        lam, w, z, v_old = self
        alpha, rho, carry = step.alpha, step.rho, step.gamma_before * lam
        v, v_next = dot(w, step.x), dot(w, step.x_next)
        delta = step.reward + step.gamma * v_next - v
        change = v - v_old[0] if carry else 0.0
        combine(z, rho * carry, z, rho * alpha * (1 - rho * carry * dot(z, step.x)), step.x)
        add(w, delta + change, z)
        add(w, -alpha * rho * change, step.x)
        v_old[0] = v_next
        return delta


class TrueOnlineTD(LinearBaseline):
    """True online TD(λ) (van Seijen et al. 2016), which equals the online λ-return algorithm.

    After each step its weights are those of redoing all the episode's updates toward their
    λ-returns so far. Off-policy, those returns and updates are weighted by the importance ratios.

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

    def _new_rule(self, w: Floats) -> TrueOnlineRule:
        return TrueOnlineRule(self.trace_decay, w, z=np.zeros_like(w), v_old=np.zeros(1))
