"""A log's episodes: which steps belong together, and which are independent."""

from functools import cached_property
from typing import Any

import numpy as np

from kerneltd.agents.linear.folds import group_ends
from kerneltd.agents.offpolicy.lost_outcomes import lost_outcomes, with_stand_ins
from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.experience.episodes import Positions
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import details_of

LEAST_GROUPS = 10
"""The independent episodes, or stretches of long ones, that a standard error needs."""
_STRETCHES = 40  # which gives the standard error to about a tenth
_ALL = slice(None)


class LoggedEpisodes:
    """Arrays by episode hold those whose start was logged, as far as their first break."""

    def __init__(self, steps: Steps, gamma: float) -> None:
        self.is_lost = lost_outcomes(steps)
        """The steps whose outcome is not known, to which no fit gives any weight."""
        steps = with_stand_ins(steps, self.is_lost)
        data, self.no_successor = steps.rows, steps.no_successor
        self.data, self.gamma, self.starts, self.ends = data, gamma, data.starts(), data.ends()
        self.starts[0] |= not self.starts.any()  # the fits need one, though no value is then given
        self.first, stops = np.flatnonzero(self.starts), np.flatnonzero(self.ends)
        self.last = stops[np.searchsorted(stops, self.first)]
        positions = Positions.of(np.r_[True, self.ends[:-1]])
        self.lengths, self.ages = self.last - self.first + 1, positions.step
        self.groups: Indices = positions.episode
        """For each step, its cluster, or else its episode, or in a few long runs its stretch."""
        self.are_clustered = details_of(data).context.cluster is not None
        self._root_shares: Floats | float = np.sqrt(
            details_of(data).context.column("variance_share", len(data))
        )
        if self.are_clustered:
            self.groups, self._root_shares = Positions.of(np.roll(group_ends(data), 1)).episode, 1.0
        elif self.group_count < LEAST_GROUPS:
            self.groups = np.arange(len(data)) * min(_STRETCHES, len(data)) // len(data)

    @property
    def clusters(self) -> Indices | None:
        return self.groups if self.are_clustered else None

    @property
    def group_count(self) -> int:
        return int(self.groups[-1]) + 1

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
        mean = float(first_values.mean())
        starts = (first_values - mean) / np.sqrt(len(self) * max(len(self) - 1, 1))
        return mean, self.by_group(influence) + self.by_group(starts, self.first)

    def by_group(self, terms: Floats, steps: Indices | slice = _ALL) -> Floats:
        """Sum the influence of some steps over each group."""
        scaled = terms * np.broadcast_to(self._root_shares, len(self.data))[steps]
        return np.bincount(self.groups[steps], scaled, self.group_count).astype(float)

    def survival(self, stops: Flags | None = None) -> Floats:
        """For each step number, the chance of getting that far without a step that ``stops``.

        By default that is a step that terminates. This is Kaplan and Meier's estimate.
        """
        stops = self.data.terminated if stops is None else stops
        hazards = np.bincount(self.ages, stops) / np.bincount(self.ages)
        return np.cumprod(np.r_[1, 1 - hazards[:-1]], dtype=float)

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
