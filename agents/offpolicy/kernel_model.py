"""The work of kernel LSTD-Q that all policies share: its features, penalty and imputation."""

from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from kerneltd.agents.offpolicy.features import Design
from kerneltd.agents.offpolicy.imputation import Imputation
from kerneltd.core.types import Floats

STRENGTHS = (0.3, 0.1, 0.03)  # shares of the penalty that the marginal likelihood chose
_LEAST_RIDGE = 1e-8  # per step: what sums in single precision can resolve
_CONSTANT_RIDGE = 1e-12  # per step
_IMPUTING_RIDGE = 1e-5  # per step: with much less, a successor beyond the logged states blows up


class KernelModel:
    def __init__(self, design: Design) -> None:
        self.design, self.states = design, design.states
        self.objective, self.horizon = self.states.objective, self.states.objective.horizon
        episodes = self.states.episodes
        has_donors = (~episodes.data.terminated & ~episodes.no_successor).any()
        self.imputation = None
        if has_donors and episodes.no_successor.any():
            penalty = self.penalty(STRENGTHS[0])
            penalty[:-1] = penalty[:-1].clip(_IMPUTING_RIDGE * len(episodes.data))
            self.imputation = Imputation(design, penalty)

    def penalty(self, strength: float) -> Floats:
        """The ridge of each feature. The constant's is only enough to keep A invertible."""
        steps = len(self.states.episodes.data)
        ridges = (strength * self.design.penalty[:-1]).clip(_LEAST_RIDGE * steps)
        return np.r_[ridges, _CONSTANT_RIDGE * steps]

    @cached_property
    def _state_factors(self) -> tuple[Floats, np.ndarray]:
        own = self.design.state_columns
        return lu_factor(self.design.grams[-1][own, own] + np.diag(self.penalty(STRENGTHS[0])[own]))

    def given_state(self, weights: Floats) -> Floats:
        """From the weights of a function of pairs, to those of its mean over the logged actions."""
        moments = self.design.grams[-1][self.design.state_columns] @ weights
        return lu_solve(self._state_factors, moments)
