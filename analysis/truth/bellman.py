"""The projected Bellman error, which linear TD methods drive to zero."""

from dataclasses import dataclass

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.envs.chain import Chain

PROJECTED_ERROR = "error/projected_bellman"


@dataclass(frozen=True)
class ProjectedBellmanError:
    """gᵀ(XᵀDX)⁺g, where g = XᵀD(R + γPV − V). It is held as ‖matrix·V + offset‖².

    D weights the states as the behavior policy visits them, and P and R are the target policy's.
    """

    matrix: Floats
    offset: Floats

    @staticmethod
    def of(
        target: Chain,
        first: int,
        gamma: float,
        states: np.ndarray,
        weights: Floats,
        features: Floats,
    ) -> "ProjectedBellmanError":
        """``features`` has a row for each of the ``states``, whose numbers start from ``first``."""
        roots = np.sqrt(weights)
        directions, strengths, _ = np.linalg.svd(roots[:, None] * features, full_matrices=False)
        is_spanned = strengths > strengths[0] * max(features.shape) * np.finfo(float).eps
        projection = directions[:, is_spanned].T * roots
        moves = target.moves.toarray()[np.ix_(states - first, states - first)]
        matrix = gamma * projection @ moves - projection
        return ProjectedBellmanError(matrix, projection @ target.rewards[states - first])

    def __call__(self, values: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.square(self.matrix @ values + self.offset).sum())
