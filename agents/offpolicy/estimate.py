"""An estimate with the parts of its error, so that any two from the same data can be subtracted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
from scipy.special import stdtrit

from kerneltd.agents.interval import Interval
from kerneltd.core.types import Floats

CERTAIN = 3.3
"""Standard errors, which noise exceeds once in a thousand times."""
_MAD = 1.48  # a normal distribution's standard deviation, over its median absolute deviation
_LEAST_DEGREES = 4  # of freedom. One outlying episode then widens an interval by 30% at most.


class Part(StrEnum):
    """The names of an error's parts, as a result shows them."""

    SAMPLING = "sampling"
    REGULARISATION = "regularisation"
    MODEL = "model bias"
    GUESSED = "guessed steps"
    OMITTED = "omitted variables"
    RARE = "rare outcomes"
    DRAWS = "draws of the policy"


@dataclass(frozen=True)
class Estimate:
    """The parts of the error are independent, and add in squares."""

    value: float
    influence: Floats
    """Each episode's share of the sampling error. They sum to about zero."""
    deviations: Floats = field(default_factory=lambda: np.zeros(0))
    """How far other reasonable fits land from it, in a fixed order. NaN where one blew up."""
    biases: Mapping[str, float] = field(default_factory=dict)
    """The likely size of each error that no other estimate shares, by its `Part`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored the biases as one number."""
        vars(self).update(state)
        if "bias" in state:
            vars(self)["biases"] = {Part.MODEL: vars(self).pop("bias")}

    @property
    def bias(self) -> float:
        return float(np.linalg.norm(list(self.biases.values())))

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

    @property
    def parts(self) -> dict[str, float]:
        """The parts of the error that are not zero, by name, the largest first."""
        spreads = {Part.SAMPLING: self.standard_error, Part.REGULARISATION: self.disagreement}
        parts = _added(spreads, self.biases)
        return {str(k): parts[k] for k in sorted(parts, key=lambda k: -parts[k]) if parts[k]}

    def interval(self, confidence: float) -> Interval[float]:
        half = float(stdtrit(self._degrees_of_freedom(), (1 + confidence) / 2) * self.error)
        return Interval(self.value, self.value - half, self.value + half)

    def minus(self, other: Estimate) -> Estimate:
        """The difference, in which what the same episodes did to both cancels."""
        influence = np.zeros(max(len(self.influence), len(other.influence)))
        influence[: len(self.influence)] += self.influence
        influence[: len(other.influence)] -= other.influence
        gap, biases = self.value - other.value, _added(self.biases, other.biases)
        if self.deviations.shape == other.deviations.shape:
            return type(self)(gap, influence, self.deviations - other.deviations, biases)
        unpaired = float(np.hypot(self.disagreement, other.disagreement))
        return type(self)(gap, influence, biases=biases).widened(Part.REGULARISATION, unpaired)

    def widened(self, part: Part, size: float) -> Estimate:
        return replace(self, biases=_added(self.biases, {part: size}))

    def _degrees_of_freedom(self) -> float:
        """Satterthwaite's (1946). They are few if a few episodes make most of the variance."""
        count, squares = len(self.influence), np.square(self.influence / (self.error or 1))
        return float(
            min(max(2 / max(count * squares.var(), 1e-12), _LEAST_DEGREES), max(count - 1, 1))
        )


def _added(first: Mapping[Any, float], second: Mapping[Any, float]) -> dict[str, float]:
    """Add errors in squares, name by name."""
    return {k: float(np.hypot(first.get(k, 0), second.get(k, 0))) for k in {**first, **second}}


class Appraisal(Estimate):
    """An `Estimate` as pickles of the second release hold it, which keeps its intervals."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = {"estimate": "value", "effects": "influence"}
        super().__setstate__({names.get(k, k): v for k, v in state.items()})

    def _degrees_of_freedom(self) -> float:
        return max(len(self.influence) - 1, 1)
