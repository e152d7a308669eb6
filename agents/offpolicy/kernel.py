"""Kernel LSTD-Q, with less regularisation than a regression would want.

Shrinkage that suits a prediction biases a policy's value, because it adds up over the steps and the
policy picks the actions whose effects are large. So the fit is undersmoothed, by three amounts. The
estimate is their median, and their spread is part of its error.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kerneltd.agents.linear.equations import Equations
from kerneltd.agents.offpolicy import solvers
from kerneltd.agents.offpolicy.episodes import discounted_steps
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.fit import Choices, CrossFit, Fit, Support, own_blocks
from kerneltd.agents.offpolicy.kernel_model import STRENGTHS, KernelModel
from kerneltd.agents.offpolicy.overlap import guessed_share
from kerneltd.core.progress import phase
from kerneltd.core.threads import parallel_map, threaded
from kerneltd.core.types import Floats

_NEAR_SINGULAR = 2  # a fit is dropped if its standard error is this many times the least
_DAMPING = (1, 3, 10, 30, 100, 300, 1000)  # factors on the penalty, for a recursion that diverges
# A fit has diverged if its standard error is over this share of the returns' standard deviation.
# A plain mean of four episodes would be more precise than such a fit.
_DIVERGED = 0.5
_CLEAR_GAIN = 4  # A fit whose gain over those returns is so many standard errors has not diverged.
_MOST_REWARD = 2  # twice the largest that a reward can be in the fit's units
_CHUNK = 8192


class _Features(NamedTuple):
    """Φ of a piece's steps, and the policy's mean Φ at their successors and at its first states."""

    steps: np.ndarray
    following: np.ndarray
    first: np.ndarray


class _Sums(NamedTuple):
    """The LSTD-Q equations. A, b and the Gram matrix are those of each fold, and last of all."""

    A: Floats
    b: Floats
    gram: Floats
    start: Floats
    """The mean features at the first states."""


@dataclass(frozen=True)
class _Terms:
    """What one pass finds, in the fit's own units. Those that `CrossFit` has are explained there.

    The last axis runs over the steps, or for first values over the episodes.
    """

    td_errors: Floats
    timed_td_errors: Floats
    onward: Floats
    weighted_errors: Floats
    weighted_shifts: Floats
    """The occupancy ratio times the change in the TD error that holding out the fold causes."""
    state_ratios: Floats
    state_weighted_errors: Floats
    held_out_first_values: Floats
    first_values: Floats
    """With the next two, it has a row for each of the `STRENGTHS`."""
    occupancy_ratios: Floats
    influence: Floats

    @staticmethod
    def joined(pieces: list["_Terms"]) -> "_Terms":
        by_name = {name: [vars(piece)[name] for piece in pieces] for name in vars(pieces[0])}
        return _Terms(**{k: np.concatenate(x, axis=-1, dtype=float) for k, x in by_name.items()})


class KernelFit(Fit):
    method = "kernel LSTD-Q"

    def __init__(self, model: KernelModel, choices: Choices) -> None:
        self.model, self._design, self._states = model, model.design, model.states
        self._episodes, self._pieces = model.states.episodes, model.states.pieces
        self._choices = choices
        with phase("fitting"), threaded():
            self._expected = parallel_map(self._contrasts, range(len(self._pieces)))
            self._imputed = None
            if model.imputation is not None:
                self._imputed = model.imputation.weights(lambda i: self._features(i)[:2])
            self._stabilise(self._sums())
        del self._expected, self._held_out

    def values(self, points: Floats, choices: Floats) -> Floats:
        return self._median(points, self._design.contrasts.expected(choices))

    def action_values(self, points: Floats, actions: np.ndarray) -> Floats:
        return self._median(points, self._design.contrasts(actions))

    def cross_fit(self) -> CrossFit:
        return self._cross_fit

    def guessed_share(self, support: Support | None) -> float:
        if support is None:
            return 0.0
        return guessed_share(self._design, self.occupancy_ratios, self._choices, support)

    def _contrasts(self, piece: int) -> np.ndarray:
        """The action's contrasts, averaged under the policy, at a piece's points."""
        fold, steps = self._pieces[piece], self._states.steps(piece)
        after = self._episodes.successors[steps][fold.successors >= len(fold)]
        return _single(self._design.contrasts.expected(self._choices.at(np.r_[steps, after])))

    def _features(self, piece: int) -> _Features:
        fold, own = self._pieces[piece], self._states.steps(piece)
        steps, states = self._design.of_piece(piece, self._expected[piece])
        following = states[fold.successors]
        if self._imputed is not None and (lacking := self._episodes.no_successor[own]).any():
            following[lacking] = steps[lacking] @ self._imputed
        first = states[: len(fold)][self._episodes.starts[own]]
        self.model.objective.adapt_features(following, first)
        return _Features(steps, following, first)

    def _stabilise(self, sums: _Sums) -> None:
        """Solve, with more regularisation for as long as the recursion diverges.

        All of that damping's first-order effect counts as bias. It also shrinks the episodes'
        influence, so the standard error of their mean return is added.
        """
        objective = self.model.objective
        limit, logged = _DIVERGED * objective.divergence_scale(), objective.returns()[0].mean()
        for attempt, factor in enumerate((*_DAMPING, 1)):  # If none will do, the first is judged.
            if not self._solve(sums, factor, bool(limit) and attempt < len(_DAMPING)):
                continue
            self._measure()
            # The logged returns may be all alike, where a better policy's are not.
            gain = abs(self.estimate.value - logged)
            if not limit or self.estimate.standard_error <= max(limit, gain / _CLEAR_GAIN):
                break
        if factor > 1:
            held = self._cross_fit
            debiased = held.first_values.mean() + held.weighted_errors.sum() - held.split_noise
            damped = self.estimate.widened(Part.REGULARISATION, debiased - self.estimate.value)
            self.estimate = damped.widened(Part.SAMPLING, objective.mean_return_error())

    def _sums(self) -> _Sums:
        starts = {}

        def rows(piece: int) -> tuple[np.ndarray, np.ndarray]:
            steps, following, first = self._features(piece)
            starts[piece] = first.sum(axis=0, dtype=float)
            following *= -_single(self._pieces[piece].discounts[:, None])
            return steps, np.add(following, steps, out=following)

        A, b = Equations(self._pieces, rows).matrices(0.0)
        start = np.sum([starts[i] for i in sorted(starts)], axis=0) / len(self._episodes)
        return _Sums(A, b, self._design.grams, start)

    def _solve(self, sums: _Sums, factor: float, may_stop: bool) -> bool:
        """Solve with each strength on all the data, and with the first without each fold.

        With ``may_stop`` it gives False at once if a value is more than the rewards can add up to.
        """
        model, count, start = self.model, len(sums.A) - 1, sums.start

        def solved(strength: float, without: int | None = None) -> solvers.QWeights:
            by_fold = sums.A, sums.b, sums.gram
            A, b, gram = (x[-1] if without is None else x[-1] - x[without] for x in by_fold)
            penalty = factor * model.penalty(strength)
            if model.horizon is None:
                return solvers.lstdq(A, b, start, penalty)
            return solvers.fitted_q(A, b, start, penalty, gram, model.horizon)

        first = solved(STRENGTHS[0])
        if may_stop and model.horizon and abs(start @ first.first) > _MOST_REWARD * model.horizon:
            return False
        self._ensemble = [first, *parallel_map(solved, STRENGTHS[1:])]
        folds = range(count) if count > 1 else [None]
        self._held_out = parallel_map(lambda fold: solved(STRENGTHS[0], fold), folds)
        return True

    def _measure(self) -> None:
        """One pass over the log, for the held-out TD errors and each fit's influence."""
        episodes, model, duals = self._episodes, self.model, self._ensemble[0].duals
        visits = np.abs(self._design.grams[-1, -1] @ duals)
        of_piece = partial(
            self._terms_of_piece,
            time_shares=visits / (visits.sum() or 1),
            state_duals=_single(model.given_state(duals)),
            donor_duals=None if model.imputation is None else model.imputation.duals(duals),
        )
        terms = _Terms.joined(parallel_map(of_piece, range(len(self._pieces))))
        unit, first_values = self._states.unit, self._in_own_units(terms.first_values)
        held_out_first_values = self._in_own_units(terms.held_out_first_values)
        offset = episodes.gamma * ~episodes.data.terminated * self._in_own_units(0.0)
        first_shift = np.mean(held_out_first_values - first_values[0])
        self._cross_fit = CrossFit(
            first_values=held_out_first_values,
            td_errors=unit * terms.td_errors,
            onward=unit * terms.onward + offset,
            weighted_errors=unit * terms.weighted_errors,
            state_ratios=terms.state_ratios,
            state_weighted_errors=unit * terms.state_weighted_errors,
            split_noise=float(first_shift + (unit * terms.weighted_shifts).sum()),
        )
        self.td_errors, self.timed_td_errors = unit * terms.td_errors, unit * terms.timed_td_errors
        self.precisions = np.concatenate([np.asarray(x.weights, float) for x in self._pieces])
        self._take_median(first_values, terms.occupancy_ratios, unit * terms.influence)

    def _terms_of_piece(
        self,
        piece: int,
        time_shares: Floats,
        state_duals: np.ndarray,
        donor_duals: np.ndarray | None,
    ) -> _Terms:
        """The arrays in here have a row for each step, and a column for each stretch of time."""
        fold, main = self._pieces[piece], self._ensemble[0]
        held_out = self._held_out[piece % len(self._held_out)]
        steps, following, first = self._features(piece)
        precisions, discounts = self._states.roots(piece) ** 2, fold.discounts[:, None]

        onward = discounts * (following @ _single(held_out.later))
        errors = fold.rewards[:, None] + onward - steps @ _single(held_out.now)
        shifts = discounts * (following @ _single(held_out.later - main.later))
        shifts -= steps @ _single(held_out.now - main.now)
        ratios = np.array([precisions * (steps @ _single(x.duals)) for x in self._ensemble])
        state_ratios = precisions * (steps[:, self._design.state_columns] @ state_duals)

        influence = weighted_errors = np.sum(ratios * errors, axis=2)
        if self.model.imputation is not None and self._imputed is not None:
            # A donor's successor also stands in for those that other steps lack.
            surprise = onward - discounts * (steps @ (self._imputed @ _single(held_out.later)))
            is_donor = self.model.imputation.donors[self._states.steps(piece)]
            lent = np.sum(precisions * (steps @ donor_duals) * surprise, axis=1)
            influence = weighted_errors + is_donor * lent
        ages = self._episodes.ages[self._states.steps(piece)]
        firsts = _single(np.array([x.first for x in (held_out, *self._ensemble)])) @ first.T
        return _Terms(
            td_errors=errors @ time_shares,
            timed_td_errors=errors[np.arange(len(fold)), own_blocks(ages, self.model.horizon)],
            onward=onward @ time_shares,
            weighted_errors=weighted_errors[0],
            weighted_shifts=np.sum(ratios[0] * shifts, axis=1),
            state_ratios=state_ratios.sum(axis=1, dtype=float),
            state_weighted_errors=np.sum(state_ratios * errors, axis=1),
            occupancy_ratios=ratios.sum(axis=2),
            influence=influence,
            held_out_first_values=firsts[0],
            first_values=firsts[1:],
        )

    def _take_median(self, firsts: Floats, ratios: Floats, terms: Floats) -> None:
        """Each argument has a row for each fit."""
        values, held_out = firsts.mean(axis=1), self._cross_fit.first_values
        # A fit remembers its own clusters, so its first values would count their noise again.
        starts = [held_out] * len(firsts) if self._episodes.are_clustered else firsts
        influence = [self._episodes.start_value(*x)[1] for x in zip(starts, terms, strict=True)]
        errors = np.linalg.norm(influence, axis=1)
        self._stable = stable = np.flatnonzero(errors <= _NEAR_SINGULAR * errors.min())
        value = float(np.median(np.take(values, stable)))
        middle = min(stable, key=lambda k: abs(values[k] - value))
        deviations = np.full(len(values), np.nan)
        deviations[stable] = np.take(values, stable) - value
        self.estimate = Estimate(value, influence[middle], deviations)
        self.occupancy_ratios, self.first_values = ratios[middle], firsts[middle]
        self.estimate = self.estimate.widened(Part.RARE, self._unseen_outcome())

    def _unseen_outcome(self) -> float:
        """What makes the error at least that of one more step, as surprising as any in the log.

        It counts where the policy's steps all came out alike, and so show no noise. A surprise in
        a state that the policy visits less than most counts for that much less.
        """
        states = self._cross_fit.state_ratios
        visited = (np.abs(states) / (_usual_weight(states) or 1)).clip(max=1)
        surprise = np.abs(visited * self.td_errors)[~self._episodes.is_lost].max()
        one_step = _usual_weight(self.occupancy_ratios) * surprise
        return float(np.sqrt(max(one_step**2 - self.estimate.standard_error**2, 0)))

    def _in_own_units(self, values: Floats | float) -> Floats:
        states, gamma = self._states, self._episodes.gamma
        # With an offset, either no step terminates or all do.
        steps = 1 if self._episodes.data.terminated.any() else self.model.objective.counted_steps
        offset = states.offset and states.offset * discounted_steps(steps, gamma)
        return states.unit * np.asarray(values) + offset

    def _median(self, points: Floats, contrasts: Floats) -> Floats:
        weights = np.transpose([self._ensemble[i].first for i in self._stable])
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK))
        medians = [
            np.median(self._design(points[x], contrasts[x]) @ weights, axis=1) for x in chunks
        ]
        return self._in_own_units(np.concatenate(medians))


def _usual_weight(ratios: Floats) -> float:
    """The mean size of the ratios, under the distribution that they give."""
    return float(np.square(ratios).sum() / (np.abs(ratios).sum() or 1))


def _single(values: Floats) -> np.ndarray:
    return values.astype(np.float32)
