"""The linear algebra of a finite Markov reward process."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from kerneltd.core.arguments import as_discount
from kerneltd.core.types import Floats

_MAX_TIME_LIMIT = 100_000  # a longer time limit counts as none
_RESTART_PROBABILITY = 1e-10


@dataclass(frozen=True)
class Chain:
    """``moves[i, j]`` is the probability of going from i to j *and continuing*.

    One minus a row's sum is the probability of terminating. ``rewards`` are expected rewards, and
    ``start`` is the distribution of the first state.
    """

    moves: Any
    rewards: Floats
    start: Floats

    def values(self, gamma: float) -> Floats:
        """The solution of V = r + γ·moves·V."""
        gamma = as_discount(gamma)
        if gamma == 1 and (trapped := self._trapped()).size:
            raise ValueError(
                f"gamma = 1 needs episodes that end, but from state {trapped[0]} they never do: "
                "use gamma < 1, or a policy that always terminates"
            )
        return self._solve(gamma * self.moves, self.rewards)

    def distribution(self, max_episode_steps: int | None = None) -> Floats:
        """The long-run share of time in each state, with a reset after every episode."""
        if max_episode_steps is None or max_episode_steps > _MAX_TIME_LIMIT:
            # Occupancy with a discount of almost 1 also works for periodic and reducible chains.
            visits = self._solve((1 - _RESTART_PROBABILITY) * self.moves.T, self.start).clip(min=0)
        else:
            forward, current, visits = self.moves.T.tocsr(), self.start, np.zeros(len(self.start))
            for _ in range(max_episode_steps):
                visits += current
                current = forward @ current
        return visits / visits.sum()

    def _trapped(self) -> np.ndarray:
        exits = np.flatnonzero(self.moves.sum(axis=1) < 1 - 1e-12)
        if not exits.size:
            return np.arange(len(self.rewards))
        backward = sparse.csr_matrix(self.moves.T > 0)
        return np.flatnonzero(np.isinf(dijkstra(backward, indices=exits, min_only=True)))

    @staticmethod
    def _solve(matrix: Any, right: Floats) -> Floats:
        return np.atleast_1d(spsolve((sparse.eye_array(len(right)) - matrix).tocsc(), right))
