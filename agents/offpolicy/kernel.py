"""Kernel LSTD-Q, with less regularisation than a regression would want.

Shrinkage that suits a prediction biases a policy's value, because it adds up over the steps and the
policy picks the actions whose effects are large. So the fit is undersmoothed, by three amounts. The
estimate is their median, and their spread is part of its error.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from kerneltd.agents.linear.equations import Equations
from kerneltd.agents.offpolicy import solvers
from kerneltd.agents.offpolicy.episodes import discounted_steps
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.offpolicy.features import Design
from kerneltd.agents.offpolicy.fit import Choices, CrossFit, Fit
from kerneltd.agents.offpolicy.imputation import Imputation
from kerneltd.core.progress import phase
from kerneltd.core.threads import parallel_map, threaded
from kerneltd.core.types import Floats

STRENGTHS = (0.3, 0.1, 0.03)  # shares of the penalty that the marginal likelihood chose
_LEAST_RIDGE = 1e-8  # per step: what sums in single precision can resolve
_IMPUTING_RIDGE = 1e-5  # per step: with much less, a successor beyond the logged states blows up
_NEAR_SINGULAR = 2  # a fit is dropped if its standard error is this many times the least
_DAMPING = (1, 3, 10, 30, 100, 300, 1000)  # factors on the penalty, for a recursion that diverges
# A fit has diverged if its standard error is over this share of the returns' standard deviation,
# which four episodes would beat, unless its gain over those returns is so many standard errors.
_DIVERGED, _CLEAR_GAIN = 0.5, 4
_CHUNK = 8192


class KernelModel:
    """The work that all policies share."""

    def __init__(self, design: Design) -> None:
        self.design, self.states = design, design.states
        self.objective, self.horizon = self.states.objective, self.states.objective.horizon
        episodes = self.states.episodes
        has_donors = (~episodes.data.terminated & ~episodes.no_successor).any()
        self.imputation = None
        if has_donors and episodes.no_successor.any():
            penalty = self.penalty(STRENGTHS[0])
            penalty[:-1] = penalty[:-1].clip(_IMPUTING_RIDGE * len(episodes.data))
            self.imputation = Imputation(design, penalty)

    def penalty(self, strength: float) -> Floats:
        """The ridge of each feature. The constant's is only enough to keep A invertible."""
        steps = len(self.states.episodes.data)
        ridges = (strength * self.design.penalty[:-1]).clip(_LEAST_RIDGE * steps)
        return np.r_[ridges, 1e-12 * steps]

    @cached_property
    def _state_factors(self) -> tuple[Floats, np.ndarray]:
        own = self.design.state_columns
        return lu_factor(self.design.grams[-1][own, own] + np.diag(self.penalty(STRENGTHS[0])[own]))

    def given_state(self, weights: Floats) -> Floats:
        """From the weights of a function of pairs, to those of its mean over the logged actions."""
        moments = self.design.grams[-1][self.design.state_columns] @ weights
        return lu_solve(self._state_factors, moments)


class KernelFit(Fit):
    method = "kernel LSTD-Q"

    def __init__(self, model: KernelModel, choices: Choices) -> None:
        self.model, self._design, self._states = model, model.design, model.states
        self._episodes, self._pieces = model.states.episodes, model.states.pieces
        with phase("fitting"), threaded():
            self._expected = parallel_map(
                lambda i: self._contrasts(i, choices), range(len(self._pieces))
            )
            self._imputed = None
            if model.imputation is not None:
                self._imputed = model.imputation.weights(lambda i: self._features(i)[:2])
            self._stabilise(*self._sums())
        del self._expected, self._held_out

    def values(self, points: Floats, choices: Floats) -> Floats:
        return self._median(points, self._design.contrasts.expected(choices))

    def action_values(self, points: Floats, actions: np.ndarray) -> Floats:
        return self._median(points, self._design.contrasts(actions))

    def cross_fit(self) -> CrossFit:
        return self._cross_fit

    def _contrasts(self, piece: int, choices: Choices) -> np.ndarray:
        """The action's contrasts, averaged under the policy, at a piece's points."""
        fold, steps = self._pieces[piece], self._states.steps(piece)
        after = self._episodes.successors[steps][fold.successors >= len(fold)]
        return _single(self._design.contrasts.expected(choices.at(np.r_[steps, after])))

    def _features(self, piece: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Φ of a piece's steps, and the policy's mean Φ at the successors and the first states."""
        fold, own = self._pieces[piece], self._states.steps(piece)
        steps, states = self._design.of_piece(piece, self._expected[piece])
        following = states[fold.successors]
        if self._imputed is not None and (lacking := self._episodes.no_successor[own]).any():
            following[lacking] = steps[lacking] @ self._imputed
        first = states[: len(fold)][self._episodes.starts[own]]
        self.model.objective.adapt_features(following, first)
        return steps, following, first

    def _stabilise(self, sums: tuple[Floats, ...], start: Floats) -> None:
        """Solve, with more regularisation for as long as the recursion diverges.

        All of that damping's first-order effect counts as bias. It also shrinks the episodes'
        influence, so the standard error of their mean return is added.
        """
        objective = self.model.objective
        limit, logged = _DIVERGED * objective.divergence_scale(), objective.returns()[0].mean()
        for attempt, factor in enumerate((*_DAMPING, 1)):  # If none will do, the first is judged.
            if not self._solve(sums, start, factor, bool(limit) and attempt < len(_DAMPING)):
                continue
            self._measure()
            # The logged returns may be all alike, where a better policy's are not.
            gain = abs(self.estimate.value - logged)
            if not limit or self.estimate.standard_error <= max(limit, gain / _CLEAR_GAIN):
                break
        if factor > 1:
            held = self._cross_fit
            debiased = held.first_values.mean() + held.weighted_errors.sum() - held.split_noise
            noise = objective.mean_return_error()
            self.estimate = self.estimate.widened(np.hypot(debiased - self.estimate.value, noise))

    def _sums(self) -> tuple[tuple[Floats, ...], Floats]:
        """A, b and the Gram matrix, of each fold and last of all; and the mean first features."""
        starts = {}

        def rows(piece: int) -> tuple[np.ndarray, np.ndarray]:
            steps, following, first = self._features(piece)
            starts[piece] = first.sum(axis=0, dtype=float)
            following *= -_single(self._pieces[piece].discounts[:, None])
            return steps, np.add(following, steps, out=following)

        sums = *Equations(self._pieces, rows).matrices(0.0), self._design.grams
        return sums, np.sum([starts[i] for i in sorted(starts)], axis=0) / len(self._episodes)

    def _solve(
        self, sums: tuple[Floats, ...], start: Floats, factor: float, may_stop: bool
    ) -> bool:
        """Solve with each strength on all the data, and with the first without each fold.

        With ``may_stop`` it gives False at once if a value is more than the rewards can add up to.
        """
        model, count = self.model, len(sums[0]) - 1

        def solved(strength: float, without: int | None = None) -> solvers.QWeights:
            A, b, gram = (x[-1] if without is None else x[-1] - x[without] for x in sums)
            penalty = factor * model.penalty(strength)
            if model.horizon is None:
                return solvers.lstdq(A, b, start, penalty)
            return solvers.fitted_q(A, b, start, penalty, gram, model.horizon)

        first = solved(STRENGTHS[0])
        if may_stop and model.horizon and abs(start @ first.first) > 2 * model.horizon:
            return False
        self._ensemble = [first, *parallel_map(solved, STRENGTHS[1:])]
        folds = range(count) if count > 1 else [None]
        self._held_out = parallel_map(lambda fold: solved(STRENGTHS[0], fold), folds)
        return True

    def _measure(self) -> None:
        """One pass over the log, for the held-out TD errors and each fit's influence."""
        episodes, model, main = self._episodes, self.model, self._ensemble[0]
        by_state = _single(model.given_state(main.duals))
        times = np.abs(self._design.grams[-1, -1] @ main.duals)
        donor_duals = None if model.imputation is None else model.imputation.duals(main.duals)
        times /= times.sum() or 1

        def of_piece(piece: int) -> tuple[np.ndarray, ...]:
            fold, held = self._pieces[piece], self._held_out[piece % len(self._held_out)]
            steps, following, first = self._features(piece)
            weights, discounts = self._states.roots(piece) ** 2, fold.discounts[:, None]
            onward = discounts * (following @ _single(held.later))
            errors = fold.rewards[:, None] + onward - steps @ _single(held.now)
            shifts = discounts * (following @ _single(held.later - main.later))
            shifts -= steps @ _single(held.now - main.now)
            ratios = np.array([weights * (steps @ _single(x.duals)) for x in self._ensemble])
            states = weights * (steps[:, self._design.state_columns] @ by_state)
            terms = np.sum(ratios * errors, axis=2)
            summed = np.sum([ratios[0] * shifts, states * errors, states], axis=2)
            crossed = np.vstack([errors @ times, onward @ times, terms[0], summed])
            if model.imputation is not None and self._imputed is not None:
                onward -= discounts * (steps @ (self._imputed @ _single(held.later)))
                donors = model.imputation.donors[self._states.steps(piece)]
                terms = terms + donors * np.sum(weights * (steps @ donor_duals) * onward, axis=1)
            firsts = _single(np.array([x.first for x in (held, *self._ensemble)])) @ first.T
            return crossed, firsts, ratios.sum(axis=2), terms

        parts = zip(*parallel_map(of_piece, range(len(self._pieces))), strict=True)
        crossed, firsts, ratios, terms = (np.concatenate(x, axis=1, dtype=float) for x in parts)
        firsts, unit = self._in_own_units(firsts), self._states.unit
        errors, onward, weighted, shifts, state_weighted = unit * crossed[:-1]
        onward += episodes.gamma * ~episodes.data.terminated * self._in_own_units(0.0)
        noise = float(np.mean(firsts[0] - firsts[1]) + shifts.sum())
        self._cross_fit = CrossFit(
            firsts[0], errors, onward, weighted, crossed[-1], state_weighted, noise
        )
        self.td_errors = errors
        self.precisions = np.concatenate([np.asarray(x.weights, float) for x in self._pieces])
        self._take_median(firsts[1:], ratios, unit * terms)

    def _take_median(self, firsts: Floats, ratios: Floats, terms: Floats) -> None:
        """Each argument has a row for each fit."""
        values, influence = zip(*map(self._episodes.start_value, firsts, terms), strict=True)
        errors = np.linalg.norm(influence, axis=1)
        self._stable = stable = np.flatnonzero(errors <= _NEAR_SINGULAR * errors.min())
        value = float(np.median(np.take(values, stable)))
        middle = min(stable, key=lambda k: abs(values[k] - value))
        deviations = np.full(len(values), np.nan)
        deviations[stable] = np.take(values, stable) - value
        self.estimate = Estimate(value, influence[middle], deviations)
        self.occupancy_ratios, self.first_values = ratios[middle], firsts[middle]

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


def _single(values: Floats) -> np.ndarray:
    return values.astype(np.float32)
