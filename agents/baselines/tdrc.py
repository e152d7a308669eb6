"""TD with regularised corrections."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.baselines.base import STEP_SIZES
from kerneltd.agents.baselines.features import Features
from kerneltd.agents.baselines.linear import GradientBaseline
from kerneltd.agents.baselines.tdc import TDCRule
from kerneltd.agents.td.schedules import Schedule
from kerneltd.core.arguments import as_number
from kerneltd.core.types import Floats


class TDRC(GradientBaseline):
    """TD with regularised corrections (Ghiassian et al. 2020): nearly as quick as TD, and stable.

    It is `TDC`, whose h also shrinks at each step by ηαβ·h. Its authors tune α alone.

    Args:
        features: a function from n observations to an (n, d) array, such as a `TileCoding`.
        gamma: the discount factor γ, in [0, 1].
        step_size: α. It is a number, or a function of the update's number, counted from 1.
        trace_decay: λ, in [0, 1].
        weights: the first w. By default it is zero.
        eta: η, the step size of h as a multiple of α.
        beta: β, the regularisation of h. Zero gives `TDC`.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.
    """

    grid: ClassVar[dict[str, list[Any]]] = {"step_size": STEP_SIZES}

    def __init__(
        self,
        features: Features,
        gamma: float,
        step_size: Schedule = 0.1,
        trace_decay: float = 0.0,
        weights: ArrayLike | None = None,
        *,
        eta: float = 1.0,
        beta: float = 1.0,
    ) -> None:
        super().__init__(features, gamma, step_size, trace_decay, weights, eta=eta)
        self.beta = as_number("beta", beta, 0)

    def _new_rule(self, w: Floats) -> TDCRule:
        h, z = np.zeros_like(w), np.zeros_like(w)
        return TDCRule(self.trace_decay, self.eta, self.beta, w, h, z)
