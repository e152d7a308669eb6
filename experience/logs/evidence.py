"""Whether the rows bear out a role that only a column's name suggests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.experience.logs.columns import LogColumns

SAMPLE = 4000  # rows, which show a share to within about a percent
_NEARLY_ALL = 0.9  # leaves room for a few missing or misplaced rows
_CHANCE = 1e-4  # a pattern counts if luck would give it this seldom
_ROUNDING = 0.01  # of a column's spread: how far a successor may be from the next row's state
_NOISE = 4  # standard errors by which a mean must differ, which is about `_CHANCE` again


@dataclass(frozen=True)
class Pairs:
    """Rows of the table that some order puts one after the other in an episode."""

    earlier: Indices
    later: Indices

    @staticmethod
    def of(rows: Indices, within: Flags) -> "Pairs":
        """``within`` marks each row that is in the same episode as the next."""
        places = np.flatnonzero(within[: len(rows) - 1])[:SAMPLE]
        return Pairs(rows[places], rows[places + 1])

    def __len__(self) -> int:
        return len(self.earlier)


class Evidence:
    def __init__(self, columns: LogColumns) -> None:
        self._columns = columns
        self._has_states = columns.states is not None and len(columns.states.parts[0]) == len(
            columns
        )

    @cached_property
    def states_recur(self) -> bool:
        return len(np.unique(self._sample.filled(0), axis=0)) < _NEARLY_ALL * len(self._sample)

    def is_clock(self, times: Floats, are_dates: bool, filed: Pairs, timed: Pairs) -> bool | None:
        """Whether the order of the times fits the rows better than the file's. None if neither."""
        orders = filed, timed
        matches = [self.matches(pairs) for pairs in orders]
        if max(matches) >= 0.5 and matches[0] != matches[1]:
            return matches[1] > matches[0]
        early_ends = [self._columns.flagged[pairs.earlier].sum() for pairs in orders]
        if min(early_ends) < (1 - _NEARLY_ALL) * max(early_ends):
            return bool(early_ends[1] < early_ends[0])
        steps = [times[pairs.later] - times[pairs.earlier] for pairs in orders]
        episodes = len(np.setdiff1d(timed.earlier, timed.later))
        if are_dates and (np.mean(steps[0] > 0) >= _NEARLY_ALL or np.all(steps[0] < 0)):
            return True  # a few late entries, or the newest first
        usual = np.median(steps[1])
        odd = [np.count_nonzero(~np.isclose(x, usual)) for x in steps]
        counts_on = usual > 0 and odd[1] <= (1 - _NEARLY_ALL) * len(timed)
        # One jump back in each episode is also what an hour of the day does at midnight.
        if counts_on and odd[0] > odd[1] + episodes and not np.all(steps[0] < 0):
            return True
        moves = [self._distance(self._states(x.earlier), self._states(x.later)) for x in orders]
        if (nearer := _is_less(*moves[::-1])) or _is_less(*moves):
            return nearer
        paid = [np.count_nonzero(self._columns.rewards[pairs.earlier]) for pairs in orders]
        return paid[1] == 0 if min(paid) == 0 and 0.5 ** max(paid) < _CHANCE else None

    def matches(self, pairs: Pairs) -> float:
        """The share of unflagged rows whose candidate successor is the next row's state."""
        found = self._matching(pairs := self._unflagged(pairs), pairs.later)
        return float(found.mean()) if len(found) else 0.0

    def are_successors(self, pairs: Pairs) -> bool | None:
        """True if the candidates are the next rows' states, and False if they cannot be."""
        if not len(pairs := self._unflagged(pairs)) or self.matches(pairs) >= _NEARLY_ALL:
            return True
        here, there = self._states(pairs.earlier), self._successors(pairs.earlier)
        if not self.states_recur:  # Rows that are out of order still lead to some row's state.
            first = self._columns.states.parts[0]  # type: ignore[union-attr]
            logged = first.reshape(len(first), -1)[:, 0]
            if (
                len(np.unique(there[:, 0])) > len(there) / 2
                and np.isin(there[:, 0], logged).mean() > 0.5
            ):
                return True
        moves = self._distance(here, self._states(pairs.later)), self._distance(here, there)
        return False if _is_less(*moves) else None

    def match_often(self, pairs: Pairs) -> bool:
        """Whether more of the candidates are the next row's state than luck would give."""
        pairs = self._unflagged(pairs)
        others = np.random.default_rng(0).permutation(pairs.later)
        found, by_luck = (self._matching(pairs, rows) for rows in (pairs.later, others))
        chance = (by_luck.sum() + 1) / (len(by_luck) + 1)
        return bool(bdtrc(found.sum() - 1, len(found), chance) < _CHANCE)

    @cached_property
    def _sample(self) -> np.ma.MaskedArray:
        count = len(self._columns)
        return np.ma.masked_invalid(self._states(np.arange(0, count, 1 + count // SAMPLE)))

    @cached_property
    def _scale(self) -> Floats:
        spread = np.ma.filled(self._sample.std(axis=0), 0)
        return np.where(spread > 0, spread, 1.0)

    def _unflagged(self, pairs: Pairs) -> Pairs:
        going = ~self._columns.flagged[pairs.earlier]
        return Pairs(pairs.earlier[going], pairs.later[going])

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
    """Whether the first sample's mean is below the second's, beyond what luck would give."""
    if min(len(first), len(second)) < 2:
        return False
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return bool(second.mean() - first.mean() > _NOISE * error)
