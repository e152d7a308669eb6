"""The whole fit: search on a sample of the data, then fit the winner to all of it, and sharpen."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kerneltd.agents.kernels import DiracKernel, MaternKernel
from kerneltd.agents.linear.equations import MOST_KEPT, LSTDEquations, Solution
from kerneltd.agents.linear.folds import Fold, at_states, make_folds, make_pieces, sampled
from kerneltd.agents.linear.metric import LocalTrend, Scaling, slow_feature_metric
from kerneltd.agents.linear.model import Expansion, Model, Sharpening
from kerneltd.agents.linear.search import (
    TRACE_DECAYS,
    TRIAL_RANK,
    Search,
    Trial,
    UserChoices,
    candidates_for,
    distinct_rows,
    kernel_scale,
    pivots,
    ridges_for,
)
from kerneltd.agents.linear.validation import CrossValidator
from kerneltd.agents.linear.weights import weighted
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions

# docs/benchmarks.md has what each stage gains.
_SEARCHED_STEPS = 30_000  # bounds the time of the search
_LEARNED_FROM = 3  # the dimensions from which a network gives the metric
# States are weighted from this many columns, where it helps the robots of the ablation. In fewer it
# helps some tasks, but costs more where rewards are rare or have heavy tails.
_WEIGHTED_FROM = 8
_NOISE_DECAY, _NOISE_FLOOR = 0.7, 0.01  # the noise is measured over about three steps
_LEAST_RIDGE = 1e-7  # for a kernel whose diagonal is one: what single precision can resolve
# Of a trial's ridge. They lean high, since few centres smooth a fit as a ridge would.
_RIDGE_FACTORS = 0.2, 2, 20
# A fit with a local trend is short of centres, so it gets long traces and a weak ridge. That would
# overfit where noise is the limit, which shows in a trial that chose a strong ridge.
_TREND_RIDGE, _NOISY_RIDGE = 1e-6, 3e-4
# Sharpening. Its inputs are the first fit's smooth functions, so its kernel can be smoother.
SECOND_KERNEL, _SECOND_RIDGES = MaternKernel(1.5, 2.5), (1e-6, 1e-5, 1e-4)
_FUTURE_WEIGHT = 0.6  # the spread of the future states against the value's, which matters most
_WORTH_SHARPENING = 0.5  # standard errors; a low bar, as its share is then fitted too
_MOST_SHARE = 0.8  # of the estimate, since a share that is fitted on noisy returns can overshoot
_MOST_SHARPENED = 40  # dimensions, which bounds the memory of the forecasts


@dataclass(frozen=True)
class Selection:
    """``best`` is the model's first fit, to ``pieces``. Its equations are (A + penalty)·w = b."""

    model: Model
    metric: Scaling  # the model's scaling, less any inputs of a local trend
    best: Trial
    pieces: list[Fold]
    A: Floats
    penalty: Floats
    returns: Floats
    categories: list[int]

    @property
    def is_learned(self) -> bool:
        """Whether the data chose a metric of several dimensions."""
        return self.metric.encoding is not None and self.metric.matrix.shape[1] >= _LEARNED_FROM


def select(data: Transitions, gamma: float, fixed: UserChoices) -> Selection:
    pieces = make_pieces(data, gamma)
    folds = (
        pieces
        if len(data) <= _SEARCHED_STEPS
        else make_folds(sampled(data, _SEARCHED_STEPS), gamma)
    )
    search = Search(folds, fixed)
    small, value = search.best, search.best.expansion
    scaling, kernel, matrix = small.scaling, small.basis.kernel, small.scaling.matrix
    is_free = fixed.kernel is None and not isinstance(kernel, DiracKernel)
    validator = search.validator
    if folds is not pieces:
        validator = CrossValidator(pieces, parallel_map(lambda x: value(scaling(x.points)), pieces))
    if is_free and scaling.encoding is not None:
        columns = len(set(scaling.owners[matrix.any(axis=1)]))
        if columns >= _WEIGHTED_FROM and fixed.regularization is None:
            pieces = weighted(pieces, folds, small, _NOISE_DECAY, _NOISE_FLOOR)
        if _needs_trend(matrix.shape[1], fixed.rank):
            both = np.hstack([matrix, slow_feature_metric(folds, search.inputs, matrix)])
            scaling, kernel = replace(scaling, matrix=both), LocalTrend(kernel)

    fit = _FullFit(pieces, validator, fixed)
    basis = pivots(kernel, scaling(fit.candidates), fixed.rank)
    sharpens = is_free and matrix.shape[1] <= _MOST_SHARPENED
    signals = (lambda i: scaling(pieces[i].points)) if sharpens else None
    equations = LSTDEquations(pieces, lambda i: scaling(pieces[i].points), basis, signals)
    best = Trial(scaling, basis, fit.solved(equations, small, sum(map(len, folds))))
    model = Model(scaling, best.expansion, fit.sharpened(best, equations) if sharpens else None)
    A = equations.matrices(best.solution.trace_decay)[0][-1].copy()
    penalty = equations.penalty(best.solution.regularization, A)
    return Selection(
        model, small.scaling, best, pieces, A, penalty, validator.targets, search.categories
    )


def _needs_trend(dimensions: int, rank: int) -> bool:
    """Whether there are fewer centres than a cubic polynomial has terms."""
    return math.comb(dimensions + 3, 3) > rank


class _FullFit:
    def __init__(self, pieces: list[Fold], validator: CrossValidator, fixed: UserChoices) -> None:
        self._pieces, self.validator, self._fixed = pieces, validator, fixed
        states = at_states(pieces, [piece.points for piece in pieces])
        self._rows = distinct_rows(states)[: candidates_for(fixed.rank)]
        self.candidates = states[self._rows]

    def solved(self, equations: LSTDEquations, small: Trial, searched: int) -> Solution:
        """Solve with settings near those of the small trial, which had ``searched`` steps."""
        basis, (decays, ridges) = equations.basis, (TRACE_DECAYS, ridges_for(equations))
        is_near = len(basis) > 2 * TRIAL_RANK and not isinstance(basis.kernel, DiracKernel)
        if is_near:
            # More centres leave less for a long trace to make up for, so try a shorter one too.
            at = int(np.searchsorted(TRACE_DECAYS, small.solution.trace_decay))
            decays, scale = TRACE_DECAYS[max(at - 1, 0) :][:2], kernel_scale(small.basis)
            ridge = max(small.solution.regularization / scale, _LEAST_RIDGE)
            if isinstance(basis.kernel, LocalTrend) and ridge < _NOISY_RIDGE:
                decays, ridge = TRACE_DECAYS[-2:], min(ridge, _TREND_RIDGE)
            ridges = [ridge * scale * searched / equations.steps * x for x in _RIDGE_FACTORS]
        decays, weakest = self._fixed.decays(decays), ridges[0]
        solutions = equations.solve(decays, self._fixed.ridges(ridges))
        # A trial takes a pattern that its centres cannot hold for noise, and so smooths too much.
        while is_near and weakest > _LEAST_RIDGE * scale and self._is_best(weakest, solutions):
            solutions += equations.solve(decays, [weakest := weakest / 10])
        return self.validator.blend(solutions)

    def _is_best(self, ridge: float, solutions: list[Solution]) -> bool:
        """Whether every solution with another ridge is over a standard error behind the best."""
        behind = self.validator.excess_loss([x.held_out for x in solutions])
        others = behind[[x.regularization != ridge for x in solutions]]
        return self._fixed.regularization is None and others.min() > 1

    def sharpened(self, first: Trial, equations: LSTDEquations) -> Sharpening | None:
        """A second fit on the first one's forecasts, or None if it does no better.

        Both are repeated without each fold, so neither has seen what it is judged on. With very
        many steps a fold changes the first fit too little for that to be needed.
        """
        solution, indices, folds = first.solution, range(len(self._pieces)), equations.folds
        forecasts = solution.weights if equations.steps <= MOST_KEPT else solution.weights[-1:]
        # One product for all the fits, as the time goes into reading the features.
        flat = forecasts.transpose(1, 0, 2).reshape(forecasts.shape[1], -1)
        fitted = parallel_map(
            lambda i: equations.values(i, flat).reshape(-1, *forecasts.shape[::2]), indices
        )
        found = at_states(self._pieces, [values[:, -1] for values in fitted])
        spread = found.std(axis=0, dtype=float)
        varies = spread > 1e-5 * np.abs(found).max(axis=0)
        if not varies[0]:
            return None
        spread[1:] *= np.sqrt(varies[1:].sum()) / _FUTURE_WEIGHT
        decay = solution.trace_decay
        ridges = self._fixed.ridges(
            [x * min(_SEARCHED_STEPS / equations.steps, 1) for x in _SECOND_RIDGES]
        )

        def second(without: int, rank: int) -> LSTDEquations:
            inputs = [values[:, without, varies] / spread[varies] for values in fitted]
            rank = min(rank, self._fixed.rank)
            candidates = at_states(self._pieces, inputs)[self._rows[: candidates_for(rank)]]
            basis = pivots(SECOND_KERNEL, candidates, rank)
            return LSTDEquations(self._pieces, inputs.__getitem__, basis)

        def held_out(fold: int) -> dict[int, Floats]:
            trial = second(fold, TRIAL_RANK)
            weights = np.hstack([trial.weights(decay, ridge, fold) for ridge in ridges])
            return {i: trial.values(i, weights) for i in indices[fold::folds]}

        final = None
        if len(forecasts) > 1:
            by_piece = {i: x for f in parallel_map(held_out, range(folds)) for i, x in f.items()}
            sharper = [[by_piece[i][:, k] for i in indices] for k in range(len(ridges))]
        else:
            final = second(-1, 2 * TRIAL_RANK)
            sharper = [x.held_out for x in final.solve([decay], ridges)]
        shares = self.validator.shares(sharper)
        mean = [shares @ np.array(piece) for piece in zip(*sharper, strict=True)]
        half = [(a + b) / 2 for a, b in zip(mean, solution.held_out, strict=True)]
        if self.validator.lead(half, solution.held_out) < _WORTH_SHARPENING:
            return None
        share = min(_MOST_SHARE, self.validator.best_share(mean, solution.held_out))
        final = final or second(-1, 4 * TRIAL_RANK)
        weights = shares @ [final.weights(decay, ridge)[:, 0] for ridge in ridges]
        inputs = Expansion.of(equations.basis, forecasts[-1][:, varies] / spread[varies])
        return Sharpening(inputs, Expansion.of(final.basis, weights), share)
