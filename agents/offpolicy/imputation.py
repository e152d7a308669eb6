"""Regression imputation of the successors that the last steps of cut episodes lack."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from kerneltd.agents.offpolicy.features import Design
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Flags, Floats


class Imputation:
    """Such a step did not terminate, so its successor is like those of other steps that did not.

    Leaving it out would lose its reward, and make terminations seem more common than they are.
    """

    def __init__(self, design: Design, penalty: Floats) -> None:
        episodes, self._states = design.states.episodes, design.states
        self.lacking = episodes.no_successor
        self.donors = ~episodes.data.terminated & ~self.lacking
        self._last = self._sum(lambda i: (design.of_steps(i),) * 2, self.lacking)
        ended = self._sum(lambda i: (design.of_steps(i),) * 2, episodes.data.terminated)
        self._factors = lu_factor(design.grams[-1] - self._last - ended + np.diag(penalty))

    def weights(self, features: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """From a step's features to its successor's, both of which ``features(piece)`` gives."""
        return lu_solve(self._factors, self._sum(features, self.donors)).astype(np.float32)

    def duals(self, duals: Floats) -> np.ndarray:
        """The dual weights that donors gain, since their successors are imputed to others."""
        return lu_solve(self._factors, self._last @ duals).astype(np.float32)

    def _sum(self, features: Callable[[int], tuple[np.ndarray, np.ndarray]], rows: Flags) -> Floats:
        def product(piece: int) -> np.ndarray | float:
            if not (own := rows[self._states.steps(piece)]).any():
                return 0.0
            left, right = features(piece)
            return (left * self._states.roots(piece) ** 2)[own].T @ right[own]

        total, pieces = np.float64(0), range(len(self._states.pieces))
        for start in pieces[::6]:  # A few at a time bound the memory.
            total = total + sum(parallel_map(product, pieces[start : start + 6]))
        return np.asarray(total)
