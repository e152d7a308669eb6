"""A log's episodes: which steps belong together, and which are independent."""

from functools import cached_property
from typing import Any

import numpy as np

from kerneltd.core.types import Floats, Indices
from kerneltd.experience.episodes import Positions
from kerneltd.experience.steps import Steps

LEAST_GROUPS = 10
"""The independent episodes, or stretches of long ones, that a standard error needs."""
_STRETCHES = 40  # which gives the standard error to about a tenth


class LoggedEpisodes:
    """Arrays by episode hold those whose start was logged, as far as their first break."""

    def __init__(self, steps: Steps, gamma: float) -> None:
        data, self.no_successor = steps.rows, steps.no_successor
        self.data, self.gamma, self.starts, self.ends = data, gamma, data.starts(), data.ends()
        self.starts[0] |= not self.starts.any()  # the fits need one, though no value is then given
        self.first, stops = np.flatnonzero(self.starts), np.flatnonzero(self.ends)
        self.last = stops[np.searchsorted(stops, self.first)]
        positions = Positions.of(np.r_[True, self.ends[:-1]])
        self.lengths, self.ages = self.last - self.first + 1, positions.step
        self.groups: Indices = positions.episode
        """For each step, its episode, or in a few long runs its stretch."""
        if self.groups[-1] + 1 < LEAST_GROUPS:
            self.groups = np.arange(len(data)) * min(_STRETCHES, len(data)) // len(data)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def cuts(self) -> Indices:
        """The steps that lead to a state which is not the next step's."""
        return np.flatnonzero(self.ends & ~self.data.terminated)

    @cached_property
    def successors(self) -> Indices:
        """For each step, its successor's place among the steps and then the `cuts`."""
        places = np.arange(1, len(self.data) + 1)
        places[self.cuts] = len(self.data) + np.arange(len(self.cuts))
        return places

    def start_value(self, first_values: Floats, influence: Floats) -> tuple[float, Floats]:
        """The mean value at the first states, and each group's influence on it.

        That is the influence of its steps, and of where it happened to start.
        """
        mean, count = float(first_values.mean()), self.groups[-1] + 1
        starts = np.bincount(self.groups[self.first], first_values - mean, count)
        return mean, np.bincount(self.groups, influence, count) + starts / np.sqrt(
            len(self) * max(len(self) - 1, 1)
        )

    def totals(self, signals: Floats, horizon: int | None) -> Floats:
        """For each episode, the discounted sum of a signal over its steps within the horizon."""
        weighted = signals * self.gamma**self.ages * (self.ages < (horizon or np.inf))
        owners = np.cumsum(self.ages == 0) - 1
        return np.bincount(owners, weighted)[owners[self.first]].astype(float)


def discounted_steps(count: Any, gamma: float) -> Any:
    """1 + γ + … over so many steps, for a number or an array."""
    return count if gamma == 1 else (1 - gamma**count) / (1 - gamma)


def share_beyond(lengths: np.ndarray, gamma: float, horizon: int | None) -> Floats:
    """The share of the discounted steps within the horizon that come after ``lengths``."""
    if horizon is None:
        return gamma ** lengths.astype(np.float64)
    return 1 - discounted_steps(np.minimum(lengths, horizon), gamma) / discounted_steps(
        horizon, gamma
    )
