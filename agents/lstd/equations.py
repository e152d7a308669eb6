"""The LSTD(λ) equations on one set of centres, solved with each fold held out in turn."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from kerneltd.agents.lstd.folds import Fold, flush_tiny
from kerneltd.agents.representations.basis import Basis
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class Solution:
    """Row i of ``weights`` is the fit without fold i, and gives ``held_out[i]``.

    The last row is the fit to all the folds. The last column is the weight of a constant.
    """

    trace_decay: float
    regularization: float
    weights: Floats
    held_out: list[Floats]


def whitened(basis: Basis, inputs: list[Floats]) -> list[np.ndarray]:
    """The basis's features of each array of points, and last a constant.

    They are whitened in double precision. They are then well scaled, so the large products can be
    taken in single precision, at twice the speed.
    """
    size = len(basis)
    whitening = lapack.dtrtri(basis.factor, lower=1)[0].T if size else basis.factor

    def of(points: Floats) -> np.ndarray:
        features = np.ones((len(points), size + 1), np.float32)
        for row in range(0, len(points) if size else 0, 512):
            gram = basis.kernel.gram(points[row : row + 512], basis.centres)
            for start in range(0, size, 128):  # by blocks, to skip the triangle of zeros
                stop = min(start + 128, size)
                features[row : row + 512, start:stop] = (
                    gram[:, :stop] @ whitening[:stop, start:stop]
                )
        flush_tiny(features.reshape(-1))
        return features

    return parallel_map(of, inputs)


class Equations:
    """For each fold, its features φ, whose last is a constant, and the differences φ − γφ'."""

    def __init__(
        self, folds: list[Fold], features: list[np.ndarray], differences: list[np.ndarray]
    ) -> None:
        self.folds, self.features, self._differences = folds, features, differences
        self.steps, self.size = sum(map(len, folds)), features[0].shape[1]
        self._matrices: dict[float, tuple[Floats, Floats]] = {}

    def matrices(self, trace_decay: float) -> tuple[Floats, Floats]:
        """A = Σ z(φ − γφ')ᵀ and b = Σ z·r, for each fold and then for all."""
        if trace_decay not in self._matrices:
            count, size = len(self.folds) + 1, self.size
            A, b = np.empty((count, size, size)), np.empty((count, size))

            def fill(i: int) -> None:
                traces = self.folds[i].traces(self.features[i], trace_decay)
                A[i] = traces.T @ self._differences[i]
                b[i] = traces.T @ self.folds[i].rewards.astype(np.float32)

            parallel_map(fill, range(len(self.folds)))
            A[-1], b[-1] = A[:-1].sum(axis=0), b[:-1].sum(axis=0)
            self._matrices[trace_decay] = A, b
        return self._matrices[trace_decay]

    def penalty(self, regularization: float, contraction: float) -> Floats:
        """The diagonal that is added to A, whose last entry is ``contraction``.

        The constant goes free, unless nothing else pins it down: at γ = 1, before any episode ends.
        """
        free = 1e-9 * contraction if contraction > 1e-9 else 1.0
        return np.r_[np.full(self.size - 1, self.steps * max(regularization, 1e-13)), free]

    def weights(
        self,
        trace_decay: float,
        regularization: float,
        without: int | None = None,
        b: Floats | None = None,
    ) -> Floats:
        """The solution on all the folds, or on all but one. ``b`` replaces the rewards' own."""
        A, own = self.matrices(trace_decay)
        b = own if b is None else b
        matrix, vector = A[-1].copy(), b[-1].copy()
        if without is not None:
            matrix -= A[without]
            vector -= b[without]
        matrix.flat[:: len(vector) + 1] += self.penalty(regularization, matrix[-1, -1])
        return np.linalg.solve(matrix, vector)


class LSTDEquations(Equations):
    """Those of state values. ``inputs`` holds what the kernel sees of each fold's points."""

    def __init__(self, folds: list[Fold], inputs: list[Floats], basis: Basis) -> None:
        self.basis, features = basis, whitened(basis, inputs)
        super().__init__(folds, features, parallel_map(Fold.differences, folds, features))

    def discounted_sums(
        self, signals: list[Floats], trace_decay: float, regularization: float
    ) -> Floats:
        """Weights as in `Solution`, for the value of each column of ``signals`` as a reward."""

        def right(fold: Fold, features: np.ndarray, signal: Floats) -> Floats:
            return fold.traces(features, trace_decay).T @ signal[: len(fold)].astype(np.float32)

        parts = np.array(parallel_map(right, self.folds, self.features, signals), np.float64)
        b = np.concatenate([parts, parts.sum(axis=0, keepdims=True)])
        solve = functools.partial(self.weights, trace_decay, regularization, b=b)
        return np.array(parallel_map(solve, [*range(len(self.folds)), None]))

    def values(self, fold: int, weights: Floats) -> Floats:
        return (self.features[fold] @ weights.astype(np.float32)).astype(np.float64)

    def solve(self, trace_decay: float, regularization: float) -> Solution:
        folds = range(len(self.folds))
        weights = np.array([self.weights(trace_decay, regularization, i) for i in (*folds, None)])
        held_out = [self.values(i, weights[i]) for i in folds]
        return Solution(trace_decay, regularization, weights, held_out)
