"""What a model of a log says about a policy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from kerneltd.agents.interval import Interval
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class Appraisal:
    """An estimate, and the three independent parts of its error."""

    estimate: float
    effects: Floats
    """Each episode's share of the sampling error. They sum to about zero."""
    deviations: Floats = field(default_factory=lambda: np.zeros(0))
    """How far other reasonable fits land from it, in a fixed order. NaN where one blew up."""
    bias: float = 0.0
    """The likely size of an error that all those fits share."""

    @property
    def sampling_error(self) -> float:
        count = len(self.effects)
        return float(np.linalg.norm(self.effects) * np.sqrt(count / max(count - 1, 1)))

    @property
    def disagreement(self) -> float:
        """The standard deviation of the fits, which a few wild ones do not move."""
        sane = np.abs(self.deviations[np.isfinite(self.deviations)])
        return 1.48 * float(np.median(sane)) if len(sane) else 0.0

    def interval(self, confidence: float) -> Interval[float]:
        error = np.linalg.norm([self.sampling_error, self.disagreement, self.bias])
        half = float(stdtrit(max(len(self.effects) - 1, 1), (1 + confidence) / 2) * error)
        return Interval(self.estimate, self.estimate - half, self.estimate + half)

    def minus(self, other: "Appraisal") -> "Appraisal":
        """The difference, in which what the same episodes did to both cancels."""
        effects = np.zeros(max(len(self.effects), len(other.effects)))
        effects[: len(self.effects)] += self.effects
        effects[: len(other.effects)] -= other.effects
        gap, bias = self.estimate - other.estimate, float(np.hypot(self.bias, other.bias))
        if self.deviations.shape == other.deviations.shape:
            return Appraisal(gap, effects, self.deviations - other.deviations, bias)
        unpaired = np.linalg.norm([bias, self.disagreement, other.disagreement])
        return Appraisal(gap, effects, bias=float(unpaired))


@dataclass(frozen=True)
class Finding:
    """A policy's value by one model, and how far the log supports it."""

    appraisal: Appraisal
    weights: Floats
    """For each logged step, the discounted number of the policy's steps that it stands for."""
    coverage: float
    """The share of the policy's steps that are like some in the log."""
    missed: float = 0.0
    """The share of the variety of the logged states that the model's features leave out."""

    @property
    def effective_sample_size(self) -> float:
        return float(self.weights.sum() ** 2 / max(np.square(self.weights).sum(), 1e-300))


class Fit(ABC):
    """One policy's action values. Observations come flattened, with shape (n, width)."""

    method: str

    @abstractmethod
    def values(self, points: Floats) -> Floats: ...

    @abstractmethod
    def action_values(self, points: Floats, actions: np.ndarray) -> Floats: ...

    @abstractmethod
    def finding(self, horizon: int | None = None) -> Finding:
        """The value from the log's first states, of the first ``horizon`` rewards or of all."""

    @abstractmethod
    def cross_fitted(self) -> tuple[Floats, Floats, Floats]:
        """Q(s, a), V(s) and V(s') of each logged step, from a fit that did not see its episode."""


def are_possible(values: Floats, rewards: Floats, gamma: float, horizon: int | None) -> np.ndarray:
    """Whether they lie within loose bounds. An estimate outside comes from an unstable fit."""
    steps = horizon or (1 / (1 - gamma) if gamma < 1 else len(rewards))
    steps = min(steps, 1 / (1 - gamma)) if gamma < 1 else steps
    low, high = min(rewards.min(), 0) * steps, max(rewards.max(), 0) * steps
    return np.abs(values - (low + high) / 2) <= high - low


def horizon_blocks(horizon: int) -> np.ndarray:
    """The lengths of a few stretches, within each of which the values count as fixed.

    That only affects the standard error, and saves a pass over the log for every step.
    """
    return np.diff(np.unique(np.linspace(0, horizon, 25).round().astype(int)))
