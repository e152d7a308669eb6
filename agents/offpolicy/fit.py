"""What a model of a log, made of counts or of kernels, says about one policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.core.types import Floats, Indices

_BLOCKS = 24  # stretches of a long horizon, which bounds the work of a pass over the log

Support = Callable[[Indices, Floats], Floats]
"""From logged steps and a policy's choices there, to the share of each that the log supports."""


@dataclass(frozen=True)
class Choices:
    """A `TargetPolicy`'s choices at the logged steps, and then at the cuts."""

    table: Floats
    draws: int | None = None

    def at(self, rows: np.ndarray | slice) -> Floats:
        return self.table[..., rows, :]


@dataclass(frozen=True)
class CrossFit:
    """Arrays by logged step, each from a fit that did not see the step's episode.

    With a horizon, each is summed over the times at which the policy could take the step.
    """

    first_values: Floats
    """V at each episode's first state."""
    td_errors: Floats
    onward: Floats
    """The discounted value of the successor."""
    weighted_errors: Floats
    """The TD error times the occupancy ratio of the state and the action."""
    state_ratios: Floats
    """The occupancy ratio of the state alone."""
    state_weighted_errors: Floats
    split_noise: float = 0.0
    """How far the split into folds alone moves the value that the fit's own ratios correct."""


class Fit(ABC):
    """One policy's values, within the horizon of its problem. Points are flattened observations."""

    method: str
    estimate: Estimate
    occupancy_ratios: Floats
    """For each logged step, the discounted number of the policy's steps that it stands for."""
    td_errors: Floats
    """With a horizon, each is a mean over the times at which the policy could take the step."""
    timed_td_errors: Floats
    """The same at each step's own time in its episode."""
    precisions: Floats
    """The weight that each step had in the fit."""
    first_values: Floats

    @abstractmethod
    def values(self, points: Floats, choices: Floats) -> Floats: ...

    @abstractmethod
    def action_values(self, points: Floats, actions: np.ndarray) -> Floats: ...

    @abstractmethod
    def cross_fit(self) -> CrossFit: ...

    @abstractmethod
    def guessed_share(self, support: Support | None) -> float:
        """The share of the policy's steps that are unlike any in the log.

        The logging policy itself has no ``support`` to be held against.
        """

    @property
    def effective_sample_size(self) -> float:
        """The number of equally weighted steps that the log is worth (Kish, 1965)."""
        ratios = self.occupancy_ratios
        return float(ratios.sum() ** 2 / max(np.square(ratios).sum(), 1e-300))


def own_blocks(ages: Indices, horizon: int | None) -> Indices:
    """For each step number, its place among the `horizon_blocks`, or past them the last."""
    if horizon is None:
        return np.zeros(len(ages), np.intp)
    return np.cumsum(horizon_blocks(horizon))[:-1].searchsorted(ages, "right")


def horizon_blocks(horizon: int) -> np.ndarray:
    """The lengths of a few stretches, within each of which TD errors take the values as fixed."""
    return np.diff(np.unique(np.linspace(0, horizon, _BLOCKS + 1).round().astype(int)))
