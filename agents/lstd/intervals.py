"""Confidence intervals, from how much each episode moves the LSTD solution."""

import functools
from typing import Any

import numpy as np
from scipy.special import stdtrit

from kerneltd.agents.interval import Interval
from kerneltd.agents.linear.equations import whitened
from kerneltd.agents.linear.folds import Fold, split_at_episodes
from kerneltd.agents.linear.search import Trial
from kerneltd.agents.lstd.selection import Selection
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats

_GROUPS, _CHUNK = 72, 2048
# All are for a metric of several dimensions, which was learned from the same data and makes the
# value look smoother than it is. The prior variance of what is shrunk counts _CAUTION times, and
# the jackknife's, which holds the metric fixed, _REFIT times. And a share of what the fit misses at
# a typical state reaches all the others, through bootstrapping.
_CAUTION, _REFIT, _SPREAD = 3.0, 1.5, 0.9


class Influence:
    """The errors of a fit, which add in squares.

    Noise is measured by a linearised jackknife over groups of whole episodes, or blocks of a long
    one. Leaving out a group moves the weights by about A⁻¹·Σ z·δ over its steps. Each δ is that of
    the fit that held its fold out, because a fit's own residuals are too small.

    The rest is what the data has not shown: see `_unseen` and `_rare`. The pull of the
    regularisation, and the gap between the model and its first fit, count as well.
    """

    def __init__(self, selection: Selection, level: float) -> None:
        """``level`` is what was taken from every value before the fit."""
        self._model, pieces, trial = selection.model, selection.pieces, selection.best
        self._basis, weights = trial.basis, trial.solution.weights[-1, :, 0]
        by_piece = parallel_map(
            functools.partial(_pulls, trial, len(pieces)), pieces, trial.solution.held_out
        )
        parts = np.concatenate(by_piece, dtype=float)
        self._groups = min(len(parts), _GROUPS)
        pulls = np.array([parts[k :: self._groups].sum(axis=0) for k in range(self._groups)])
        inverse = np.linalg.inv(selection.A + np.diag(selection.penalty))
        shrinkage = (inverse * selection.penalty)[:, :-1]
        moves = inverse @ (pulls - pulls.mean(axis=0)).T
        self._moves = np.c_[moves, shrinkage @ weights[:-1]]
        self._shrinkage = shrinkage

        self._prior, returns = _prior(weights[:-1], moves[:-1], shrinkage[:-1]), selection.returns
        self._caution = _CAUTION if selection.is_learned else 1.0
        self._spread, self._rare = returns.std(), _rare(pieces, returns, level)
        self._low = np.min([piece.points.min(axis=0) for piece in pieces], axis=0)
        self._high = np.max([piece.points.max(axis=0) for piece in pieces], axis=0)
        self._everywhere, self._most_outside = 0.0, np.inf
        if selection.is_learned:
            self._moves *= np.sqrt(_REFIT)
            self._most_outside = returns.var()  # a trend would let it grow without bound
            some = np.concatenate([x.points[:: 1 + len(returns) // 1000] for x in pieces])
            _, shrunk, outside = self._unseen(self._model.scaling(some))
            self._everywhere = _SPREAD * np.mean(np.square(shrunk).sum(axis=1) + outside)

    def at(self, points: Floats, confidence: float) -> Interval[Floats]:
        values, errors = self._model(points), []
        for start in range(0, len(points), _CHUNK):
            terms, own = self._terms(points[start : start + _CHUNK], values[start : start + _CHUNK])
            errors.append(np.square(terms).sum(axis=1) + own)
        half = self._half_width(np.concatenate([[], *errors]), confidence)
        return Interval(values, values - half, values + half)

    def of_mean(self, points: Floats, confidence: float) -> Interval[Any]:
        """For the mean value under the distribution of which ``points`` are a sample."""
        values = self._model(points)
        some = slice(None, None, 1 + len(points) // _CHUNK)
        terms, own = self._terms(points[some], values[some])
        _, first, counts = np.unique(points[some], axis=0, return_index=True, return_counts=True)
        variance = np.square(terms.mean(axis=0)).sum() + own[first] @ (counts / counts.sum()) ** 2
        half = self._half_width(variance, confidence)
        if len(values) > 1:
            error = values.std(ddof=1) / np.sqrt(len(values))
            half = np.hypot(half, stdtrit(len(values) - 1, (1 + confidence) / 2) * error)
        return Interval(values.mean(), values.mean() - half, values.mean() + half)

    def _terms(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        """For each point a row of errors that points share, and a variance that is its own."""
        inputs = self._model.scaling(points)
        features, shrunk, outside = self._unseen(inputs)
        gap = values - self._model.first(inputs)
        terms = np.c_[features @ self._moves, shrunk, gap, self._spread * self._beyond(points)]
        return terms, outside.clip(max=self._most_outside) + self._everywhere

    def _unseen(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """The features, and two parts of the true value that the fit misses.

        That value is taken to be a Gaussian process with the fit's kernel. The parts are what the
        regularisation shrinks, as a row of errors, and what lies outside the span of the centres,
        as a variance. Both grow away from the data.
        """
        features = whitened(self._basis, inputs).astype(float)
        outside = self._basis.kernel.gram_diagonal(inputs) - np.square(features[:, :-1]).sum(axis=1)
        shrunk = np.sqrt(self._caution * self._prior) * features @ self._shrinkage
        return features, shrunk, self._prior * outside.clip(0)

    def _beyond(self, points: Floats) -> Floats:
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
        return np.maximum((excess / (excess + (high - low) / 4 + 1e-300)).max(axis=1), is_new)

    def _half_width(self, variance: Any, confidence: float) -> Any:
        groups = self._groups
        quantile = stdtrit(groups - 1, (1 + confidence) / 2) * np.sqrt(groups / (groups - 1))
        return quantile * np.sqrt(variance + self._rare**2)


def _pulls(trial: Trial, pieces: int, piece: Fold, held_out: Floats) -> list[Floats]:
    """Σ z·δ for each group of a piece's steps."""
    features = whitened(trial.basis, trial.scaling(piece.points[: len(piece)]))
    traces, errors = piece.traces(features, trial.solution.trace_decay), piece.td_errors(held_out)
    parts = split_at_episodes(~piece.continues, -(-_GROUPS // pieces))
    return [errors[part].astype(np.float32) @ traces[part] for part in parts]


def _prior(weights: Floats, noise: Floats, shrinkage: Floats) -> float:
    """The variance of a true weight, from those that the data determines.

    A fit that is shrunk to a constant has small weights whatever the truth. So this adds the
    variance, before shrinkage, that the noise could just have hidden.
    """
    kept = np.eye(len(weights)) - shrinkage
    squares = kept @ kept.T
    hidden = np.square(noise).sum() * np.sqrt(2) * np.linalg.norm(squares)
    hidden /= np.trace(squares) ** 2 + 1e-300
    return float(weights @ weights / max(np.trace(kept), 1) + hidden)


def _rare(pieces: list[Fold], returns: Floats, level: float) -> float:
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
