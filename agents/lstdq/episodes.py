"""A log's episodes: which steps belong together, and what they earned."""

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.episodes import Positions
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import details_of

_LEAST_GROUPS = 10


class LoggedEpisodes:
    """Arrays by episode hold those whose start was logged, as far as their first break."""

    def __init__(self, steps: Steps, gamma: float) -> None:
        data, self.no_successor = steps.rows, steps.no_successor
        self.data, self.gamma, self.starts = data, gamma, data.starts()
        self.starts[0] |= not self.starts.any()  # the fits need one, though no value is then given
        self.first, ends = np.flatnonzero(self.starts), data.ends()
        stops = np.flatnonzero(ends)
        self.last = stops[np.searchsorted(stops, self.first)]
        self.lengths, self.ages = (
            self.last - self.first + 1,
            Positions.of(np.r_[True, ends[:-1]]).step,
        )
        self._groups = np.cumsum(np.r_[False, ends[:-1]])
        if self._groups[-1] + 1 < _LEAST_GROUPS:  # a few long runs: stretches of them stand in
            self._groups = np.arange(len(data)) * min(2 * _LEAST_GROUPS, len(data)) // len(data)

    def __len__(self) -> int:
        return len(self.first)

    def grouped(self, effects: Floats, first_values: Floats) -> Floats:
        """Each episode's effect: that of its steps, and that of where it happened to start."""
        effects = effects.copy()
        effects[self.first] += (first_values - first_values.mean()) / len(self)
        return np.bincount(self._groups, effects).astype(np.float64)

    def returns(self, horizon: int | None) -> tuple[Floats, Floats]:
        """Each one's return within the horizon, and the share of the discount that was cut off."""
        data, gamma, limit = self.data, self.gamma, horizon or np.inf
        sums = np.r_[0, np.cumsum(data.rewards * gamma**self.ages * (self.ages < limit))]
        returns, lengths = sums[self.last + 1] - sums[self.first], self.lengths
        if (last := details_of(data).last_steps) is not None:  # of which only rewards are known
            final = last.rewards_after(len(data))
            counts = np.isfinite(final[self.last]) & (lengths < limit)
            returns += np.where(counts, gamma**lengths * final[self.last], 0)
            lengths = lengths + counts
        return returns, share_beyond(lengths, gamma, horizon) * ~data.terminated[self.last]


def share_beyond(lengths: np.ndarray, gamma: float, horizon: int | None) -> Floats:
    """The share of the discounted steps within the horizon that come after so many."""
    if horizon is None:
        return gamma ** lengths.astype(np.float64)
    lengths = np.minimum(lengths, horizon)
    if gamma == 1:
        return 1 - lengths / horizon
    return (gamma**lengths - gamma**horizon) / (1 - gamma**horizon)
