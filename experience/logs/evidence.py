"""Test whether the data support a role that was guessed from a column's name."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.experience.logs.columns import LogColumns

SAMPLE = 4000  # rows, which show a share to within about a percent
_NEARLY_ALL = 0.9  # leaves room for a few missing or misplaced rows
_SIGNIFICANCE = 1e-4  # the p-value below which a pattern counts
_ROUNDING = 0.01  # of a column's spread: how far a successor may be from the next row's state
_Z_THRESHOLD = 4  # standard errors between two means, for a p-value near `_SIGNIFICANCE`


@dataclass(frozen=True)
class Pairs:
    """Rows of the table that some order puts one after the other in an episode."""

    earlier: Indices
    later: Indices

    @staticmethod
    def of(rows: Indices, within: Flags) -> "Pairs":
        """Sample consecutive rows. ``within`` marks each that is in the next one's episode."""
        places = np.flatnonzero(within[: len(rows) - 1])[:SAMPLE]
        return Pairs(rows[places], rows[places + 1])

    def __len__(self) -> int:
        return len(self.earlier)


class Evidence:
    def __init__(self, columns: LogColumns) -> None:
        self._columns = columns
        states = columns.states
        self._has_states = states is not None and len(states.parts[0]) == len(columns)

    @cached_property
    def states_recur(self) -> bool:
        return len(np.unique(self._sample.filled(0), axis=0)) < _NEARLY_ALL * len(self._sample)

    def is_clock(
        self, times: Floats, are_dates: bool, by_file: Pairs, by_time: Pairs
    ) -> bool | None:
        """Whether time order fits the rows better than file order, or None if that is unclear."""
        orders = by_file, by_time
        matches = [self.matches(pairs) for pairs in orders]
        if max(matches) >= 0.5 and matches[0] != matches[1]:
            return matches[1] > matches[0]
        early_ends = [self._columns.flagged[pairs.earlier].sum() for pairs in orders]
        if min(early_ends) < (1 - _NEARLY_ALL) * max(early_ends):
            return bool(early_ends[1] < early_ends[0])
        steps = [times[pairs.later] - times[pairs.earlier] for pairs in orders]
        episodes = len(np.setdiff1d(by_time.earlier, by_time.later))
        if are_dates and (np.mean(steps[0] > 0) >= _NEARLY_ALL or np.all(steps[0] < 0)):
            return True  # a few late entries, or the newest first
        median_step = np.median(steps[1])
        irregular = [np.count_nonzero(~np.isclose(x, median_step)) for x in steps]
        is_counter = median_step > 0 and irregular[1] <= (1 - _NEARLY_ALL) * len(by_time)
        # One jump back in each episode is also what an hour of the day does at midnight.
        if is_counter and irregular[0] > irregular[1] + episodes and not np.all(steps[0] < 0):
            return True
        distances = [self._distance(self._states(x.earlier), self._states(x.later)) for x in orders]
        if (nearer := _is_less(*distances[::-1])) or _is_less(*distances):
            return nearer
        rewarded = [np.count_nonzero(self._columns.rewards[pairs.earlier]) for pairs in orders]
        is_decisive = min(rewarded) == 0 and 0.5 ** max(rewarded) < _SIGNIFICANCE
        return rewarded[1] == 0 if is_decisive else None

    def matches(self, pairs: Pairs) -> float:
        """The share of unflagged rows whose candidate successor is the next row's state."""
        found = self._matching(pairs := self._unflagged(pairs), pairs.later)
        return float(found.mean()) if len(found) else 0.0

    def are_successors(self, pairs: Pairs) -> bool | None:
        """Whether the candidate columns hold the next rows' states, or None if that is unclear."""
        if not len(pairs := self._unflagged(pairs)) or self.matches(pairs) >= _NEARLY_ALL:
            return True
        states, candidates = self._states(pairs.earlier), self._successors(pairs.earlier)
        if not self.states_recur:  # Rows that are out of order still lead to some row's state.
            first = self._columns.states.parts[0]  # type: ignore[union-attr]
            logged = first.reshape(len(first), -1)[:, 0]
            if (
                len(np.unique(candidates[:, 0])) > len(candidates) / 2
                and np.isin(candidates[:, 0], logged).mean() > 0.5
            ):
                return True
        to_next_row = self._distance(states, self._states(pairs.later))
        return False if _is_less(to_next_row, self._distance(states, candidates)) else None

    def match_often(self, pairs: Pairs) -> bool:
        """Whether the candidates match the next row's state significantly more than by chance."""
        pairs = self._unflagged(pairs)
        others = np.random.default_rng(0).permutation(pairs.later)
        found, shuffled = (self._matching(pairs, rows) for rows in (pairs.later, others))
        base_rate = (shuffled.sum() + 1) / (len(shuffled) + 1)
        return bool(bdtrc(found.sum() - 1, len(found), base_rate) < _SIGNIFICANCE)

    @cached_property
    def _sample(self) -> np.ma.MaskedArray:
        count = len(self._columns)
        return np.ma.masked_invalid(self._states(np.arange(0, count, 1 + count // SAMPLE)))

    @cached_property
    def _scale(self) -> Floats:
        spread = np.ma.filled(self._sample.std(axis=0), 0)
        return np.where(spread > 0, spread, 1.0)

    def _unflagged(self, pairs: Pairs) -> Pairs:
        ongoing = ~self._columns.flagged[pairs.earlier]
        return Pairs(pairs.earlier[ongoing], pairs.later[ongoing])

    def _matching(self, pairs: Pairs, rows: Indices) -> Flags:
        """For each pair with something to compare, whether its successor is that row's state."""
        if "next_observations" not in self._columns.roles:
            return np.zeros(len(pairs), bool)
        gaps = np.abs(self._successors(pairs.earlier) - self._states(rows)) / self._scale
        return np.asarray(~(gaps[~np.isnan(gaps).all(axis=1)] > _ROUNDING).any(axis=1))

    def _states(self, rows: Indices) -> Floats:
        if self._columns.states is None or not self._has_states:
            return np.zeros((len(rows), 1))
        parts = [x[rows].reshape(len(rows), x[:1].size) for x in self._columns.states.parts]
        return _finite(np.concatenate(parts, axis=1, dtype=float))

    def _successors(self, rows: Indices) -> Floats:
        return _finite(self._columns.successors[0][rows].astype(float))

    def _distance(self, start: Floats, end: Floats) -> Floats:
        return np.nan_to_num(np.abs(end - start) / self._scale).mean(axis=1)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _is_less(first: Floats, second: Floats) -> bool:
    """Whether the first sample's mean is significantly below the second's, by a z-test."""
    if min(len(first), len(second)) < 2:
        return False
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return bool(second.mean() - first.mean() > _Z_THRESHOLD * error)
