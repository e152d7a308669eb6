"""Linear TD(λ)."""

from typing import NamedTuple

import numpy as np

from kerneltd.agents.baselines.linear import LinearBaseline
from kerneltd.agents.baselines.rule import Step, add, combine, td_error
from kerneltd.core.types import Floats


class TDRule(NamedTuple):
    lam: float
    w: Floats
    z: Floats

    def learn(self, step: Step) -> float:
        lam, w, z = self
        delta = td_error(w, step)
        combine(z, step.rho * step.gamma_before * lam, z, step.rho, step.x)
        add(w, step.alpha * delta, z)
        return delta


class LinearTD(LinearBaseline):
    """Linear TD(λ) (Sutton 1988), with importance ratios off-policy (Precup et al. 2001).

    Each step is z ← ρ(γλz + x), and w ← w + αδz. Off-policy it can diverge.

    Args:
        features: a function from n observations to an (n, d) array, such as a `TileCoding`.
        gamma: the discount factor γ, in [0, 1].
        step_size: α. It is a number, or a function of the update's number, counted from 1.
        trace_decay: λ, in [0, 1].
        weights: the first w. By default it is zero.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.

    Example:
        >>> import numpy as np, kerneltd as ktd
        >>> agent = ktd.LinearTD(lambda states: np.eye(2)[states], gamma=0.9, step_size=0.5)
        >>> agent.update(0, reward=2.0, next_observation=1, terminated=True)
        >>> agent.predict([0, 1])
        array([1., 0.])
    """

    def _new_rule(self, w: Floats) -> TDRule:
        return TDRule(self.trace_decay, w, z=np.zeros_like(w))
