"""One solution of the LSTD-Q equations, with its dual, which gives each logged step's weight."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from kerneltd.agents.lstdq.fits import horizon_blocks
from kerneltd.core.types import Floats

_HUGE = 1e15  # where a recursion that blows up is held, so that single precision does not overflow


@dataclass(frozen=True)
class Solved:
    """``first`` are the weights of Q at the start. The others have a column for each stretch of
    time: Q's weights at a step and at the next, and the dual weights of the stretch's steps.
    """

    first: Floats
    now: Floats
    later: Floats
    duals: Floats


def stationary(A: Floats, b: Floats, start: Floats, penalty: Floats) -> Solved:
    """With no horizon. A second step takes out most of the ridge's pull toward zero."""
    factors = lu_factor(A + np.diag(penalty), check_finite=False)

    def solve(right: Floats, transposed: int) -> Floats:
        once = lu_solve(factors, right, transposed, check_finite=False)
        return _held(once + lu_solve(factors, penalty * once, transposed, check_finite=False))

    weights = solve(b, 0)
    return Solved(weights, weights[:, None], weights[:, None], solve(start, 1)[:, None])


def backward(
    A: Floats, b: Floats, start: Floats, penalty: Floats, gram: Floats, horizon: int
) -> Solved:
    """Each step back from the horizon is a regression on the same features.

    Most of the ridge pulls toward the step before, and only a tenth of it toward zero.
    """
    factors = lu_factor(gram + np.diag(penalty), check_finite=False)
    step = np.eye(len(b)) - lu_solve(factors, A + np.diag(penalty / 10))
    step, offset, blocks = step.astype(np.float32), lu_solve(factors, b), horizon_blocks(horizon)
    now, later, spent = np.zeros((3, len(blocks), len(b)))
    weights = np.zeros(len(b))
    for block in np.repeat(np.arange(len(blocks)), blocks)[::-1]:
        later[block] += weights / blocks[block]
        weights = (offset + step @ weights.astype(np.float32)).clip(-_HUGE, _HUGE)
        now[block] += weights / blocks[block]
    for block in np.repeat(np.arange(len(blocks)), blocks):
        spent[block] += start
        start = (start.astype(np.float32) @ step).clip(-_HUGE, _HUGE)
    return Solved(weights, now.T, later.T, _held(lu_solve(factors, spent.T, 1)))


def _held(weights: Floats) -> Floats:
    return np.nan_to_num(weights, nan=_HUGE).clip(-_HUGE, _HUGE)
