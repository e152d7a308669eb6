"""Regression imputation of the successors that the last steps of cut episodes lack."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kerneltd.agents.linear.folds import Fold
from kerneltd.core.types import Flags, Floats

_RIDGE = 1e-5  # per step; the largest that the fits themselves use


class Imputation:
    """Such a step did not terminate, so its successor is like those of other steps that did not.

    Leaving it out would lose its reward, and make terminations seem more common than they are.
    Every list has an entry for each fold, and ``steps`` holds the features of the logged steps.
    """

    def __init__(self, folds: list[Fold], steps: list[np.ndarray], lacking: list[Flags]) -> None:
        self._folds, self._steps, self._lacking = folds, steps, lacking
        self._donors = [(f.discounts > 0) & ~own for f, own in zip(folds, lacking, strict=True)]
        count = sum(map(np.count_nonzero, self._donors))
        self._factor = None
        if count and any(own.any() for own in lacking):
            gram = self._sum(self._donors, steps)
            gram[np.diag_indices(len(gram) - 1)] += _RIDGE * count  # The constant goes free.
            self._factor = cho_factor(gram, check_finite=False)

    def fill(self, following: list[np.ndarray]) -> list[np.ndarray]:
        """Among the features of the folds' points, put predicted ones at missing successors."""
        if self._factor is not None:
            known = [x[fold.successors] for x, fold in zip(following, self._folds, strict=True)]
            weights = self._regression(self._donors, known)
            for x, fold, steps, own in zip(
                following, self._folds, self._steps, self._lacking, strict=True
            ):
                x[fold.successors[own]] = steps[own] @ weights
        return following

    def effects(self, visits: list[Floats], onward: list[Floats]) -> Floats | float:
        """By step, the error that its successor's noise causes through the imputed ones."""
        if self._factor is None:
            return 0.0
        lent, expected = (
            self._regression(self._lacking, visits),
            self._regression(self._donors, onward),
        )
        return np.concatenate(
            [
                donors * np.sum((steps @ lent) * (values - steps @ expected), axis=1)
                for steps, donors, values in zip(self._steps, self._donors, onward, strict=True)
            ]
        )

    def _regression(self, rows: list[Flags], targets: list[np.ndarray]) -> np.ndarray:
        solved = cho_solve(self._factor, self._sum(rows, targets), check_finite=False)
        return solved.astype(np.float32)

    def _sum(self, rows: list[Flags], targets: list[np.ndarray]) -> Floats:
        parts = zip(self._steps, rows, targets, strict=True)
        return np.sum([x[own].T @ y[own].astype(np.float32) for x, own, y in parts], 0, np.float64)
