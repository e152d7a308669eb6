"""Confidence intervals, from how much each episode moves the LSTD solution."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.special import stdtrit

from kerneltd.agents.lstd.equations import LSTDEquations
from kerneltd.agents.lstd.folds import Fold, split_at_episodes
from kerneltd.agents.lstd.model import Expansion, Model
from kerneltd.agents.lstd.selection import Trial
from kerneltd.core.printing import brief, labelled
from kerneltd.core.types import Floats

_GROUPS_A_FOLD = 12


Value = TypeVar("Value", bound=float | Floats)


class Interval(NamedTuple, Generic[Value]):
    """An estimate with a confidence interval. It prints as ``estimate [low, high]``.

    The three are floats for one quantity, and arrays of shape (n,) for n observations.

    Attributes:
        estimate: the estimate itself.
        low: the lower end of the interval.
        high: the upper end.
    """

    estimate: Value
    low: Value
    high: Value

    def __repr__(self) -> str:
        if np.ndim(self.estimate):
            return labelled(self._asdict())
        return f"{brief(self.estimate)} {brief([self.low, self.high])}"


class Influence:
    """A linearised jackknife over groups of whole episodes, or blocks of a long one.

    Leaving out a group moves the weights by about A⁻¹·Σ z·δ over its steps. Each δ is that of the
    fit that held its fold out, because a fit's own residuals are too small. Two measures of bias
    widen the interval: the pull of the regularisation, and the gap between the model and this fit.
    """

    def __init__(self, folds: list[Fold], model: Model, trial: Trial) -> None:
        self._model, solution = model, trial.solution
        equations = LSTDEquations(
            folds, [trial.scaling(fold.points) for fold in folds], trial.basis
        )
        pulls = []
        for fold, features, values in zip(
            folds, equations.features, solution.held_out, strict=True
        ):
            traces, errors = fold.traces(features, solution.trace_decay), fold.td_errors(values)
            pulls += [
                errors[part] @ traces[part]
                for part in split_at_episodes(~fold.continues, _GROUPS_A_FOLD)
            ]
        matrix = equations.matrices(solution.trace_decay)[0][-1]
        penalty = equations.penalty(solution.regularization, matrix[-1, -1])
        right = np.array([*(pulls - np.mean(pulls, axis=0)), penalty * solution.weights[-1]]).T
        self._moves = Expansion.of(trial.basis, np.linalg.solve(matrix + np.diag(penalty), right))
        self._groups = len(pulls)

    def at(self, points: Floats, confidence: float) -> Interval[Floats]:
        values, terms = self._terms(points)
        half = self._quantile(confidence) * np.linalg.norm(terms, axis=1)
        return Interval(values, values - half, values + half)

    def of_mean(self, points: Floats, confidence: float) -> Interval[Any]:
        """For the mean value under the distribution of which ``points`` are a sample."""
        values, terms = self._terms(points)
        half = self._quantile(confidence) * np.linalg.norm(terms.mean(axis=0))
        if len(values) > 1:
            error = values.std(ddof=1) / np.sqrt(len(values))
            half = np.hypot(half, stdtrit(len(values) - 1, (1 + confidence) / 2) * error)
        return Interval(values.mean(), values.mean() - half, values.mean() + half)

    def _terms(self, points: Floats) -> tuple[Floats, Floats]:
        """The values, and for each a row of errors that add in squares."""
        inputs, values = self._model.scaling(points), self._model(points)
        return values, np.c_[self._moves(inputs), values - self._model.first(inputs)]

    def _quantile(self, confidence: float) -> float:
        groups = self._groups
        return float(stdtrit(groups - 1, (1 + confidence) / 2) * np.sqrt(groups / (groups - 1)))
