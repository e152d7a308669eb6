"""TD with gradient correction."""

from typing import NamedTuple

import numpy as np

from kerneltd.agents.baselines.linear import GradientBaseline
from kerneltd.agents.baselines.rule import Step, add, combine, td_error
from kerneltd.agents.compiled import dot
from kerneltd.core.types import Floats


class TDCRule(NamedTuple):
    lam: float
    eta: float
    beta: float  # which is zero but for TDRC
    w: Floats
    h: Floats
    z: Floats

    def learn(self, step: Step) -> float:
        lam, eta, beta, w, h, z = self
        alpha, delta = step.alpha, td_error(w, step)
        combine(z, step.rho * step.gamma_before * lam, z, step.rho, step.x)
        add(w, alpha * delta, z)
        add(w, -alpha * step.gamma * (1 - lam) * dot(z, h), step.x_next)
        combine(h, 1 - eta * alpha * beta, h, -eta * alpha * dot(h, step.x), step.x)
        add(h, eta * alpha * delta, z)
        return delta


class TDC(GradientBaseline):
    """TD with gradient correction (Sutton et al. 2009), which converges off-policy.

    With z as in `LinearTD`, each step is w ← w + α[δz − γ(1 − λ)(z·h)x′], and
    h ← h + ηα[δz − (h·x)x].

    Args:
        features: a function from n observations to an (n, d) array, such as a `TileCoding`.
        gamma: the discount factor γ, in [0, 1].
        step_size: α. It is a number, or a function of the update's number, counted from 1.
        trace_decay: λ, in [0, 1].
        weights: the first w. By default it is zero.
        eta: η, the step size of h as a multiple of α.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.
    """

    def _new_rule(self, w: Floats) -> TDCRule:
        return TDCRule(self.trace_decay, self.eta, 0.0, w, h=np.zeros_like(w), z=np.zeros_like(w))
