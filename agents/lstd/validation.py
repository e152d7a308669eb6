"""Judge estimates by their error against the returns of held-out episodes."""

from collections.abc import Sequence

import numpy as np

from kerneltd.agents.lstd.equations import Solution
from kerneltd.agents.lstd.folds import Fold, at_states, split_at_episodes
from kerneltd.core.types import Floats

HeldOut = list[Floats]  # for each fold, the values of a fit that did not see it


class CrossValidator:
    """The targets are Monte Carlo returns; only where one is cut does ``pilot`` complete it.

    A one-step TD error would favour estimates that are too smooth in a stochastic env.
    """

    def __init__(self, folds: list[Fold], pilot: HeldOut) -> None:
        self._folds = folds
        self._targets = np.concatenate([f.returns(v) for f, v in zip(folds, pilot, strict=True)])
        ends = np.concatenate([~fold.continues for fold in folds])
        self._starts = [part.start for part in split_at_episodes(ends, 40)]

    def excess_loss(self, candidates: Sequence[HeldOut]) -> Floats:
        """The number of standard errors by which each one's loss exceeds the best's."""
        errors = np.array([(at_states(self._folds, v) - self._targets) ** 2 for v in candidates])
        blocks = np.add.reduceat(errors, self._starts, axis=1)
        behind = blocks - blocks[blocks.sum(axis=1).argmin()]
        spread = behind.std(axis=1) * np.sqrt(behind.shape[1])
        return behind.sum(axis=1) / np.maximum(spread, 1e-9 * blocks.sum(axis=1) + 1e-300)

    def shares(self, candidates: Sequence[HeldOut]) -> Floats:
        """Weights that average what the data cannot tell apart, as picking would follow noise."""
        shares = np.exp(-0.5 * self.excess_loss(candidates) ** 2)
        return shares / shares.sum()

    def blend(self, solutions: Sequence[Solution]) -> Solution:
        """Their weighted mean, labelled with the settings of the best."""
        candidates = [solution.held_out for solution in solutions]
        shares = self.shares(candidates)
        best = solutions[int(shares.argmax())]
        weights = np.tensordot(shares, [solution.weights for solution in solutions], 1)
        held_out = [shares @ np.array(fold) for fold in zip(*candidates, strict=True)]
        return Solution(best.trace_decay, best.regularization, weights, held_out)
