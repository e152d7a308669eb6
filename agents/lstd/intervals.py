"""Confidence intervals, from how much each episode moves the LSTD solution."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from kerneltd.agents.interval import Interval
from kerneltd.agents.linear.equations import whitened
from kerneltd.agents.linear.folds import Fold, split_at_episodes
from kerneltd.agents.lstd.selection import Selection
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats, Indices

_GROUPS = 72  # of the jackknife; Student's t is then within 2% of the normal quantile
_CHUNK = 2048  # points at a time, which bounds memory
_HALF_UNKNOWN = 0.25  # of a column's range, about its standard deviation: see `_extrapolation`


class Influence:
    """The errors of a fit, which add in squares.

    Noise is measured by a linearised jackknife over groups of whole episodes or clusters, or blocks
    of a long episode. Leaving out a group moves the weights by about A⁻¹·Σ z·δ over its steps. Each
    δ is that of the fit that held its fold out, because a fit's own residuals are too small.

    The rest is what the data has not shown: see `_approximation_error`, `_extrapolation` and
    `_rare_episode`. docs/benchmarks.md has what each part gains.
    """

    def __init__(self, selection: Selection, level: float, is_ridge_given: bool) -> None:
        """``level`` is what was taken from every value before the fit."""
        self._model, pieces, trial = selection.model, selection.pieces, selection.best
        self._basis, weights = trial.basis, trial.solution.weights[-1, :, 0]
        scores = _group_scores(selection)
        self._groups = len(scores)
        inverse = np.linalg.inv(selection.A + np.diag(selection.penalty))
        shrinkage = (inverse * selection.penalty)[:, :-1]
        self._jackknife_deltas = inverse @ (scores - scores.mean(axis=0)).T
        kept = np.eye(len(self._basis)) - shrinkage[:-1]
        self._prior = _prior_variance(weights[:-1], kept)
        if is_ridge_given:
            unshrunk = _unshrunk_variance(weights[:-1], kept, self._jackknife_deltas[:-1])
            self._prior = max(self._prior, unshrunk)
        self._shrinkage, returns = shrinkage, selection.returns
        self._spread, self._rare = returns.std(), _rare_episode(pieces, returns, level)
        self._low = np.min([piece.points.min(axis=0) for piece in pieces], axis=0)
        self._high = np.max([piece.points.max(axis=0) for piece in pieces], axis=0)
        self._propagated = self._propagated_error(pieces) if selection.is_learned else 0.0
        # A local trend would let the variance outside the span grow without bound.
        self._most_outside = returns.var() if selection.is_learned else np.inf

    def at(self, points: Floats, confidence: float) -> Interval[Floats]:
        values, errors = self._model(points), []
        for start in range(0, len(points), _CHUNK):
            terms, own = self._terms(points[start : start + _CHUNK])
            errors.append(np.square(terms).sum(axis=1) + own)
        half = self._half_width(np.concatenate([[], *errors]), confidence)
        return Interval(values, values - half, values + half)

    def of_mean(self, points: Floats, confidence: float, units: Indices) -> Interval[Any]:
        """For the mean value under the distribution of which ``points`` are a sample.

        Those that have the same one of the ``units`` are not independent.
        """
        values = self._model(points)
        some = slice(None, None, 1 + len(points) // _CHUNK)
        terms, own = self._terms(points[some])
        _, first, counts = np.unique(points[some], axis=0, return_index=True, return_counts=True)
        variance = np.square(terms.mean(axis=0)).sum() + own[first] @ (counts / counts.sum()) ** 2
        half = self._half_width(variance, confidence)
        if (count := len(sums := np.bincount(units, values - values.mean()))) > 1:
            error = np.linalg.norm(sums) / len(values) * np.sqrt(count / (count - 1))
            half = np.hypot(half, stdtrit(count - 1, (1 + confidence) / 2) * error)
        return Interval(values.mean(), values.mean() - half, values.mean() + half)

    def _terms(self, points: Floats) -> tuple[Floats, Floats]:
        """For each point a row of errors that points share, and a variance that is its own."""
        inputs = self._model.scaling(points)
        features, shrunk, outside = self._approximation_error(inputs)
        beyond = self._extrapolation(points)
        terms = np.c_[features @ self._jackknife_deltas, shrunk, self._spread * beyond]
        return terms, outside.clip(max=self._most_outside) + self._propagated

    def _approximation_error(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """The features, and two parts of the true value that the fit misses.

        That value is taken to be a Gaussian process with the fit's kernel. The parts are what the
        regularisation shrinks, as a row of errors, and what lies outside the span of the centres,
        as a variance. Both grow away from the data.
        """
        features = whitened(self._basis, inputs).astype(float)
        outside = self._basis.kernel.gram_diagonal(inputs) - np.square(features[:, :-1]).sum(axis=1)
        shrunk = np.sqrt(self._prior) * features @ self._shrinkage
        return features, shrunk, self._prior * outside.clip(0)

    def _propagated_error(self, pieces: list[Fold]) -> float:
        """The mean approximation error over the data, which counts again at every state.

        Bootstrapping carries it there. And a learned metric makes the value look smoother than it
        is, so that a state's own error is too small.
        """
        stride = 1 + sum(map(len, pieces)) // _CHUNK
        some = np.concatenate([piece.points[::stride] for piece in pieces])
        _, shrunk, outside = self._approximation_error(self._model.scaling(some))
        return float(np.mean(np.square(shrunk).sum(axis=1) + outside))

    def _extrapolation(self, points: Floats) -> Floats:
        """From 0 inside every column's range, to 1 far outside one or at an unseen category.

        A kernel cannot be left to judge these: a metric may ignore the column, and the code of an
        unseen category lies amid the others.
        """
        if (encoding := self._model.scaling.encoding) is None:
            return np.zeros(len(points))
        is_new = encoding.is_new(points)
        low, high, points = self._low / 2, self._high / 2, points / 2  # so as not to overflow
        excess = np.abs(points - points.clip(low, high))
        excess *= excess > 1e-9 * np.maximum(-low, high)
        return np.maximum(
            (excess / (excess + _HALF_UNKNOWN * (high - low) + 1e-300)).max(axis=1), is_new
        )

    def _half_width(self, variance: Any, confidence: float) -> Any:
        groups = self._groups
        quantile = stdtrit(groups - 1, (1 + confidence) / 2) * np.sqrt(groups / (groups - 1))
        return quantile * np.sqrt(variance + self._rare**2)


def _group_scores(selection: Selection) -> Floats:
    """Σ z·δ over each group of steps."""
    trial, pieces = selection.best, selection.pieces

    def of_piece(piece: Fold, held_out: Floats) -> list[Floats]:
        features = whitened(trial.basis, trial.scaling(piece.points[: len(piece)]))
        traces = piece.traces(features, trial.solution.trace_decay)
        errors = piece.td_errors(held_out).astype(np.float32)
        parts = split_at_episodes(~piece.continues, -(-_GROUPS // len(pieces)))
        if piece.cluster_ends is not None:
            edges = np.r_[0, np.flatnonzero(piece.cluster_ends[:-1]) + 1, len(piece)]
            parts = list(map(slice, edges[:-1], edges[1:]))
        return [errors[part] @ traces[part] for part in parts]

    parts = np.concatenate(parallel_map(of_piece, pieces, trial.solution.held_out), dtype=float)
    groups = min(len(parts), _GROUPS)
    return np.array([parts[k::groups].sum(axis=0) for k in range(groups)])


def _prior_variance(weights: Floats, kept: Floats) -> float:
    """The variance of a true weight, by empirical Bayes (MacKay, 1992), at a well-chosen ridge."""
    return float(weights @ weights / max(np.trace(kept), 1))


def _unshrunk_variance(weights: Floats, kept: Floats, noise: Floats) -> float:
    """The same by the method of moments, for a user's ridge, which may be far too strong."""
    return float((weights @ weights - np.square(noise).sum()) / (np.square(kept).sum() + 1e-300))


def _rare_episode(pieces: list[Fold], returns: Floats, level: float) -> float:
    """What one more episode would change, if it was of a kind too rare to have shown.

    Its return differs by the range of those seen. That says nothing if the rewards are all alike,
    if there is one episode, or if the returns are level because none has ended yet. It then differs
    by a whole return, or by 1 if all were zero. An endless run has an episode every horizon.
    """
    episodes = max(sum((1 - piece.discounts).sum() for piece in pieces), 1)
    spread = np.ptp([bound(piece.rewards) for piece in pieces for bound in (np.min, np.max)])
    whole, goes_on = np.abs(returns + level).max(), all(x.discounts.all() for x in pieces)
    if spread < 1e-6 or episodes == 1 or (goes_on and np.ptp(returns) < 1e-3 * whole):
        return max(whole, 1.0) / episodes
    return max(np.ptp(returns), spread) / episodes
