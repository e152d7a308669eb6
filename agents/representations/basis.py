"""An orthonormal basis for the span of a few centres, by incomplete Cholesky factorisation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from kerneltd.agents.kernels.base import Kernel
from kerneltd.core.types import Floats

# Both are shares of K(x, x). The jitter keeps nearly dependent centres from amplifying rounding.
_NOVELTY, _JITTER = 1e-9, 1e-11


@dataclass(frozen=True)
class Basis:
    """``factor @ factor.T`` is the Gram matrix of ``centres``. Extending keeps the old features."""

    kernel: Kernel
    centres: Floats
    factor: Floats

    @staticmethod
    def empty(kernel: Kernel, width: int) -> "Basis":
        return Basis(kernel, np.zeros((0, width)), np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def whitening(self) -> Floats:
        """The upper triangular matrix that turns kernel values at the centres into features."""
        return lapack.dtrtri(self.factor, lower=1)[0].T

    def features(self, points: Floats) -> Floats:
        """The (n, centres) coordinates of each K(x, ·), projected on the span."""
        if not len(self):
            return np.zeros((len(points), 0))
        gram = self.kernel.gram(points, self.centres)
        solved = solve_triangular(
            self.factor, gram.T, lower=True, overwrite_b=True, check_finite=False
        )
        return np.ascontiguousarray(solved.T)

    def coefficients(self, weights: Floats) -> Floats:
        """Weights on the features, as coefficients on K(centre, ·)."""
        if not len(self):
            return weights
        return solve_triangular(self.factor, weights, lower=True, trans="T", check_finite=False)

    def extended(self, candidates: Floats, rank: int, pivot: bool) -> tuple["Basis", list[int]]:
        """A basis with up to ``rank`` centres, and which candidates it added.

        It takes the worst represented candidate each time if ``pivot``, and otherwise the first
        that is not yet represented.
        """
        known, rank = len(self), min(rank, len(self) + len(candidates))
        features, factor = np.zeros((rank, len(candidates))), np.zeros((rank, rank))
        features[:known], factor[:known, :known] = self.features(candidates).T, self.factor
        diagonal = self.kernel.gram_diagonal(candidates)
        residual = diagonal - np.square(features[:known]).sum(axis=0)
        # Kernels read their second argument by columns.
        chosen, running, points = [], np.arange(len(candidates)), np.asfortranarray(candidates)
        for j in range(known, rank):
            if pivot and j % 128 == 0 < j and len(running) > (keep := 4 * (rank - j) + 256):
                # The best represented will hardly be picked now, and dropping them halves the work.
                kept = np.sort(np.argsort(-residual, kind="stable")[:keep])
                features, previous = np.zeros((rank, keep)), features[:j]
                previous.take(kept, axis=1, out=features[:j], mode="clip")
                running, points = running[kept], np.asfortranarray(points[kept])
                diagonal, residual = diagonal[kept], residual[kept]
            novel = residual > _NOVELTY * np.abs(diagonal)
            i = int(np.argmax(residual * novel if pivot else novel))
            if not novel[i]:
                break
            factor[j, :j] = features[:j, i]
            factor[j, j] = np.sqrt(residual[i] + _JITTER * diagonal[i])
            column = self.kernel.gram(points[i : i + 1], points)[0]
            features[j] = (column - factor[j, :j] @ features[:j]) / factor[j, j]
            residual -= features[j] ** 2
            chosen.append(int(running[i]))
        size = known + len(chosen)
        centres = np.concatenate([self.centres, candidates[chosen]])
        return Basis(self.kernel, centres, factor[:size, :size].copy()), chosen
