"""Judge estimates by their error against the returns of held-out episodes."""

from collections.abc import Sequence

import numpy as np

from kerneltd.agents.linear.equations import Solution
from kerneltd.agents.linear.folds import Fold, at_states, split_at_episodes
from kerneltd.core.types import Floats

HeldOut = list[Floats]  # for each fold, the values of a fit that did not see it

_BLOCKS = 40  # of whole episodes, which give a loss's standard error to about a tenth
_USUAL = 0.9  # the share of blocks whose loss counts in full
_UNSTABLE = 3  # times the median size of the solutions' weights


class CrossValidator:
    """The targets are Monte Carlo returns; only where one is cut does ``pilot`` complete it.

    A one-step TD error would favour estimates that are too smooth in a stochastic env.
    """

    def __init__(self, folds: list[Fold], pilot: HeldOut, winsorise: bool = True) -> None:
        self._folds, self._winsorise = folds, winsorise
        self.targets = np.concatenate([f.returns(v) for f, v in zip(folds, pilot, strict=True)])
        ends = np.concatenate([~fold.continues for fold in folds])
        self._starts = [part.start for part in split_at_episodes(ends, _BLOCKS)]

    def excess_loss(self, candidates: Sequence[HeldOut]) -> Floats:
        """The number of standard errors by which each one's loss exceeds the best's."""
        errors = ((at_states(self._folds, v) - self.targets) ** 2 for v in candidates)
        blocks = np.array([np.add.reduceat(squares, self._starts) for squares in errors])
        blocks = _winsorised(blocks) if self._winsorise else blocks
        behind = blocks - blocks[blocks.sum(axis=1).argmin()]
        spread = behind.std(axis=1) * np.sqrt(behind.shape[1])
        return behind.sum(axis=1) / np.maximum(spread, 1e-9 * blocks.sum(axis=1) + 1e-300)

    def lead(self, challenger: HeldOut, incumbent: HeldOut) -> float:
        """The number of standard errors by which the first is better. Negative if it is worse."""
        behind, ahead = self.excess_loss([challenger, incumbent])
        return float(ahead - behind)

    def best_share(self, challenger: HeldOut, incumbent: HeldOut) -> float:
        """The first one's share, from 0 to 1, in the mixture of the two that has the least loss."""
        base = at_states(self._folds, incumbent).astype(float)
        change = at_states(self._folds, challenger) - base
        return float(np.clip(change @ (self.targets - base) / (change @ change or 1.0), 0, 1))

    def shares(self, candidates: Sequence[HeldOut]) -> Floats:
        """Each one's weight in an average: the likelihood that it is as good as the best."""
        shares = np.exp(-0.5 * self.excess_loss(candidates) ** 2)
        return shares / shares.sum()

    def blend(self, solutions: Sequence[Solution]) -> Solution:
        """The solutions' weighted mean, labelled with the settings of the nearest one."""
        candidates = [solution.held_out for solution in solutions]
        shares = self.shares(candidates)
        shares *= self._are_stable(solutions, shares)
        shares /= shares.sum()
        settings = np.array([(x.trace_decay, x.regularization) for x in solutions])
        places = np.array([np.unique(x, return_inverse=True)[1] for x in settings.T]).T
        best = solutions[int(np.square(places - shares @ places).sum(axis=1).argmin())]
        weights = np.tensordot(shares, [solution.weights for solution in solutions], 1)
        held_out = [shares @ np.array(fold) for fold in zip(*candidates, strict=True)]
        return Solution(best.trace_decay, best.regularization, weights, held_out)

    def _are_stable(self, solutions: Sequence[Solution], shares: Floats) -> np.ndarray:
        """With few episodes the equations can be nearly singular, and the solution then huge.

        Its held-out loss is too erratic to show that, so it is told by the size of its weights,
        beside those of the others and the returns.
        """
        sizes = np.array([np.abs(x.weights[-1, :, 0]).max() for x in solutions])
        usual = np.quantile(sizes, 0.5, weights=shares, method="inverted_cdf")
        return sizes <= max(_UNSTABLE * usual, np.abs(self.targets).max())


def _winsorised(losses: Floats) -> Floats:
    """Scale down the blocks, one a column, on which even the best candidate does unusually badly.

    An episode in states that no other visits is missed by all, and would hide their differences.
    """
    least = losses.min(axis=0)
    usual = np.quantile(least, _USUAL)
    return losses * (usual / np.maximum(least, usual)) if usual else losses
