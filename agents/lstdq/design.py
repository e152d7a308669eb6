"""Features of pairs: an expansion in the state, and a smaller one for each contrast of actions."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from kerneltd.agents.kernels import MaternKernel
from kerneltd.agents.linear.equations import whitened
from kerneltd.agents.linear.folds import Fold, at_states
from kerneltd.agents.linear.metric import Scaling
from kerneltd.agents.linear.search import pivots
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats

_KERNEL = MaternKernel(1.5, 1.5)
_CONTRAST_WEIGHT = 0.3  # the size of the difference that an action makes, beside the state's value
_CONTRAST_SHARE = 0.4  # the most centres that a contrast takes, as a share of the state's


class StateFeatures:
    """One scaling of the states, its centres, and the features of each fold's points."""

    def __init__(self, folds: list[Fold], scaling: Scaling, rank: int) -> None:
        states = at_states(folds, [fold.points for fold in folds])
        some = states[np.random.default_rng(0).permutation(len(states))[: 6 * rank]]
        self._scaling = scaling
        self._basis = pivots(_KERNEL, scaling(np.unique(some, axis=0)), rank)
        self.rank, self.size = rank, len(self._basis)
        self.of_folds = self([fold.points for fold in folds])
        kept = sum(np.square(x[:, :-1]).sum(dtype=float) for x in self.of_folds)
        self.missed = max(1 - float(kept) / sum(map(len, self.of_folds)), 0.0)
        """The share of the kernel's variance at the logged states that the centres leave out."""
        usual = np.clip(3e-4 * self.missed, 3e-8, 1e-6)
        self.ridges = np.geomspace(usual / 3, max(10 * usual, 2e-6), 4)
        """The regularisations to try. Features that leave out little may need almost none."""

    def __call__(self, points: list[Floats]) -> list[np.ndarray]:
        return parallel_map(lambda x: whitened(self._basis, self._scaling(x)), points)


class Design:
    """``taken`` holds the contrasts of each fold's logged actions, whose spreads are ``sizes``."""

    def __init__(self, states: StateFeatures, taken: list[Floats], sizes: Floats) -> None:
        # The centres are in order of importance, so a contrast just takes the first few.
        shares = np.minimum(_CONTRAST_SHARE, np.sqrt(sizes) / max(np.sqrt(sizes).sum(), 1e-9))
        self._counts = np.clip((states.rank * shares).astype(int), 1, states.size)
        self.states, self.of_steps = states, parallel_map(self.joined, states.of_folds, taken)

    def joined(self, states: np.ndarray, contrasts: Floats) -> np.ndarray:
        """The features of pairs, for as many states as there are rows of ``contrasts``."""
        states = states[: len(contrasts)]
        weights = (_CONTRAST_WEIGHT * contrasts).astype(np.float32)
        parts = [weights[:, j : j + 1] * states[:, :count] for j, count in enumerate(self._counts)]
        return np.hstack([*parts, weights, states])

    @cached_property
    def gram(self) -> Floats:
        return np.sum(parallel_map(lambda x: x.T @ x, self.of_steps), axis=0, dtype=np.float64)

    def is_novel(self, features: np.ndarray) -> np.ndarray:
        """Whether the log tells less about each of these than about nearly all of its own steps."""
        factor, usual = self._novelty
        return _leverage(factor, features) > 1.5 * usual

    @cached_property
    def _novelty(self) -> tuple[np.ndarray, float]:
        steps = sum(map(len, self.of_steps))
        factor = np.linalg.cholesky(self.gram + 1e-5 * steps * np.eye(len(self.gram)))
        some = np.concatenate([x[:: 1 + steps // 3000] for x in self.of_steps])
        return factor, float(np.quantile(_leverage(factor, some), 0.99))


def _leverage(factor: np.ndarray, features: np.ndarray) -> Floats:
    solved = solve_triangular(factor, features.T, lower=True, check_finite=False)
    return np.square(solved).sum(axis=0)
