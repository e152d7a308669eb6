"""LSTD-Q (Lagoudakis and Parr, 2003), and for a horizon fitted Q evaluation (Le et al., 2019).

Each comes with its dual, which gives each logged step's occupancy ratio (Duan and Wang, 2020).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from kerneltd.agents.offpolicy.fit import horizon_blocks
from kerneltd.core.types import Floats

_HUGE = 1e15  # bounds a recursion that diverges, so that single precision does not overflow


@dataclass(frozen=True)
class QWeights:
    """``first`` are the weights of Q at the start. The others have a column for each stretch of
    time: Q's weights at a step and at the next, and the dual weights of the stretch's steps.
    """

    first: Floats
    now: Floats
    later: Floats
    duals: Floats


def lstdq(A: Floats, b: Floats, start: Floats, penalty: Floats) -> QWeights:
    factors = lu_factor(A + np.diag(penalty), overwrite_a=True, check_finite=False)
    weights, duals = (
        _clipped(lu_solve(factors, x, k, check_finite=False)) for k, x in enumerate((b, start))
    )
    return QWeights(weights, weights[:, None], weights[:, None], duals[:, None])


def fitted_q(
    A: Floats, b: Floats, start: Floats, penalty: Floats, gram: Floats, horizon: int
) -> QWeights:
    """Each step back from the horizon is a ridge regression on the same features."""
    factors = lu_factor(gram + np.diag(penalty), overwrite_a=True, check_finite=False)

    def solve(right: Floats) -> Floats:
        return _clipped(lu_solve(factors, right, check_finite=False))

    onward, blocks, is_short = gram - A, horizon_blocks(horizon), horizon < len(b) / 10
    if not is_short:  # One large solve then costs less than a small one for each step.
        onward = solve(onward).astype(np.float32)
    now, later, visits = np.zeros((3, len(blocks), len(b)))
    order, offset, weights = np.repeat(np.arange(len(blocks)), blocks), solve(b), np.zeros(len(b))
    for block in order[::-1]:
        later[block] += weights / blocks[block]
        moved = onward @ weights.astype(onward.dtype)
        weights = _clipped(offset + (solve(moved) if is_short else moved))
        now[block] += weights / blocks[block]
    for block in order:
        visits[block] += start
        start = _clipped((solve(start) if is_short else start.astype(np.float32)) @ onward)
    return QWeights(weights, now.T, later.T, solve(visits.T))


def _clipped(weights: Floats) -> Floats:
    return np.nan_to_num(weights, nan=_HUGE).clip(-_HUGE, _HUGE)
