"""The LSTD(λ) equations on one set of centres, solved with each fold held out in turn."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kerneltd.agents.linear.folds import FOLDS, Fold, flush_tiny
from kerneltd.agents.representations.basis import Basis
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats

MOST_KEPT = 100_000  # the most steps whose features stay in memory


@dataclass(frozen=True)
class Solution:
    """Row i of ``weights`` is the fit without fold i, and ``held_out`` has its values on that fold.

    The last row is the fit to all the folds. The last column is the weight of a constant.
    """

    trace_decay: float
    regularization: float
    weights: Floats
    held_out: list[Floats]


def whitened(basis: Basis, points: Floats) -> np.ndarray:
    """The basis's features of the points, and last a constant.

    They are whitened in double precision. They are then well scaled, so the large products can be
    taken in single precision, at twice the speed.
    """
    size = len(basis)
    features = np.ones((len(points), size + 1), np.float32)
    for row in range(0, len(points) if size else 0, 256):
        gram = basis.kernel.gram(points[row : row + 256], basis.centres)
        for start in range(0, size, 128):  # by blocks, to skip the triangle of zeros
            stop = min(start + 128, size)
            block = gram[:, :stop] @ basis.whitening[:stop, start:stop]
            features[row : row + 256, start:stop] = block
    flush_tiny(features.reshape(-1))
    return features


class Equations:
    """``rows(i)`` gives the features φ of piece i, whose last is a constant, and φ − γφ'.

    Piece i belongs to fold i modulo their number, so that only a piece at a time is in memory.
    ``signals(i)`` gives further columns to take as rewards.
    """

    def __init__(
        self,
        pieces: list[Fold],
        rows: Callable[[int], tuple[np.ndarray, np.ndarray]],
        signals: Callable[[int], Floats] | None = None,
    ) -> None:
        self.pieces, self._rows, self._signals = pieces, rows, signals
        self.steps, self.folds = sum(map(len, pieces)), min(len(pieces), FOLDS)
        self._matrices: dict[float, tuple[Floats, Floats]] = {}

    def accumulate(self, trace_decays: Sequence[float]) -> None:
        """Sum the equations of these trace decays, in one pass over the data."""
        decays = [decay for decay in trace_decays if decay not in self._matrices]

        def of_fold(fold: int) -> list[list[Floats]]:
            sums: list = [[np.float64(0), np.float64(0)] for _ in decays]
            for i in range(fold, len(self.pieces), self.folds):
                piece, (features, differences) = self.pieces[i], self._rows(i)
                signals = [] if self._signals is None else [self._signals(i)[: len(piece)]]
                rewards = np.column_stack([piece.rewards, *signals]).astype(np.float32)
                for decay, total in zip(decays, sums, strict=True):
                    traces = piece.traces(features, decay).T
                    total[0] += traces @ differences
                    total[1] += traces @ rewards
            return sums

        by_fold = parallel_map(of_fold, range(self.folds)) if decays else []
        for k, decay in enumerate(decays):
            A, b = ([fold[k][part] for fold in by_fold] for part in (0, 1))
            self._matrices[decay] = np.array([*A, sum(A)]), np.array([*b, sum(b)])

    def matrices(self, trace_decay: float) -> tuple[Floats, Floats]:
        """A = Σ z(φ − γφ')ᵀ and b = Σ z·r, for each fold and then for all."""
        self.accumulate([trace_decay])
        A, b = self._matrices[trace_decay]
        return A, b[..., 0]

    def penalty(self, regularization: float, A: Floats) -> Floats:
        """The diagonal that is added to A.

        The constant goes free, unless nothing else pins it down: at γ = 1, before any episode ends.
        """
        free = 1e-9 * A[-1, -1] if A[-1, -1] > 1e-9 else 1.0
        return np.r_[np.full(len(A) - 1, self.steps * max(regularization, 1e-13)), free]

    def weights(
        self, trace_decay: float, regularization: float, without: int | None = None
    ) -> Floats:
        """The solution on all the folds, or on all but one: for the rewards, then each signal."""
        self.accumulate([trace_decay])
        A, b = (x[-1] - (0 if without is None else x[without]) for x in self._matrices[trace_decay])
        A.flat[:: len(A) + 1] += self.penalty(regularization, A)
        return np.linalg.solve(A, b)


class LSTDEquations(Equations):
    """Those of state values. ``inputs(i)`` is what the kernel sees of the points of piece i."""

    def __init__(
        self,
        pieces: list[Fold],
        inputs: Callable[[int], Floats],
        basis: Basis,
        signals: Callable[[int], Floats] | None = None,
    ) -> None:
        self.basis, self._inputs, self._kept = basis, inputs, None

        def features(i: int) -> np.ndarray:
            return whitened(basis, inputs(i))

        if sum(map(len, pieces)) <= MOST_KEPT:
            self._kept = parallel_map(features, range(len(pieces)))
        of_piece = features if self._kept is None else self._kept.__getitem__
        super().__init__(pieces, lambda i: (x := of_piece(i), pieces[i].differences(x)), signals)

    def values(self, piece: int, weights: Floats) -> np.ndarray:
        """At the points of a piece, for each column of weights."""
        if self._kept is not None:
            return self._kept[piece] @ weights.astype(np.float32)
        basis = self.basis
        coefficients = basis.coefficients(weights[:-1])
        values = basis.kernel.expand(self._inputs(piece), basis.centres, coefficients)
        return (values + weights[-1]).astype(np.float32)

    def solve(self, decays: Sequence[float], ridges: Sequence[float]) -> list[Solution]:
        """For each trace decay with each regularisation. The weights have the signals' columns."""
        self.accumulate(decays)
        settings = [(decay, ridge) for decay in decays for ridge in ridges]

        def without_each(setting: tuple[float, float]) -> list[Floats]:
            return list(map(functools.partial(self.weights, *setting), [*range(self.folds), None]))

        weights = np.array(parallel_map(without_each, settings))
        values = parallel_map(
            lambda i: self.values(i, weights[:, i % self.folds, :, 0].T), range(len(self.pieces))
        )
        return [
            Solution(*setting, weights[k], [x[:, k] for x in values])
            for k, setting in enumerate(settings)
        ]
