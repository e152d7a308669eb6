"""An estimate with the parts of its error, so that any two from the same data can be subtracted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from kerneltd.agents.interval import Interval
from kerneltd.core.types import Floats

_MAD = 1.48  # a normal distribution's standard deviation, over its median absolute deviation
_LEAST_DEGREES = 4  # of freedom. One outlying episode then widens an interval by 30% at most.


@dataclass(frozen=True)
class Estimate:
    """The parts of the error are independent, and add in squares."""

    value: float
    influence: Floats
    """Each episode's share of the sampling error. They sum to about zero."""
    deviations: Floats = field(default_factory=lambda: np.zeros(0))
    """How far other reasonable fits land from it, in a fixed order. NaN where one blew up."""
    bias: float = 0.0
    """The likely size of an error that no other estimate shares."""

    @property
    def standard_error(self) -> float:
        count = len(self.influence)
        return float(np.linalg.norm(self.influence) * np.sqrt(count / max(count - 1, 1)))

    @property
    def disagreement(self) -> float:
        """The standard deviation of the fits, robust to a few outliers."""
        finite = np.abs(self.deviations[np.isfinite(self.deviations)])
        return _MAD * float(np.median(finite)) if len(finite) else 0.0

    @property
    def error(self) -> float:
        return float(np.linalg.norm([self.standard_error, self.disagreement, self.bias]))

    def interval(self, confidence: float) -> Interval[float]:
        half = float(stdtrit(self._degrees_of_freedom(), (1 + confidence) / 2) * self.error)
        return Interval(self.value, self.value - half, self.value + half)

    def minus(self, other: Estimate) -> Estimate:
        """The difference, in which what the same episodes did to both cancels."""
        influence = np.zeros(max(len(self.influence), len(other.influence)))
        influence[: len(self.influence)] += self.influence
        influence[: len(other.influence)] -= other.influence
        if self.value == other.value and not influence.any():  # the same policy
            return Estimate(0.0, influence)
        gap, bias = self.value - other.value, float(np.hypot(self.bias, other.bias))
        if self.deviations.shape == other.deviations.shape:
            return type(self)(gap, influence, self.deviations - other.deviations, bias)
        unpaired = np.linalg.norm([bias, self.disagreement, other.disagreement])
        return type(self)(gap, influence, bias=float(unpaired))

    def widened(self, bias: float) -> Estimate:
        return replace(self, bias=float(np.hypot(self.bias, bias)))

    def _degrees_of_freedom(self) -> float:
        """Satterthwaite's (1946). They are few if a few episodes make most of the variance."""
        count, squares = len(self.influence), np.square(self.influence / (self.error or 1))
        return float(
            min(max(2 / max(count * squares.var(), 1e-12), _LEAST_DEGREES), max(count - 1, 1))
        )


class Appraisal(Estimate):
    """An `Estimate` as pickles of the second release hold it, which keeps its intervals."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = {"estimate": "value", "effects": "influence"}
        vars(self).update({names.get(k, k): v for k, v in state.items()})

    def _degrees_of_freedom(self) -> float:
        return max(len(self.influence) - 1, 1)
