"""Weighted least squares: a state counts for less where what follows it is more random."""

from dataclasses import replace

import numpy as np

from kerneltd.agents.linear.equations import whitened
from kerneltd.agents.linear.folds import Fold
from kerneltd.agents.linear.search import Trial
from kerneltd.core.threads import parallel_map

_POWER = -0.7  # of the noise's variance; short of the ideal −1, as that is only estimated
_RIDGE, _LOG_RANGE = 2.0, (-3, 5)  # of the log variance's fit, so that no few states take over


def weighted(
    pieces: list[Fold], folds: list[Fold], trial: Trial, decay: float, floor: float
) -> list[Fold]:
    """The pieces, with weights that depend on the state alone, so that V* still solves LSTD.

    The noise is the error of a trial on ``folds`` against its held-out λ-returns of this ``decay``.
    A share ``floor`` of its mean square is added, which bounds the weights.
    """

    def features(fold: Fold) -> np.ndarray:
        return whitened(trial.basis, trial.scaling(fold.points[: len(fold)]))

    held_out = zip(folds, trial.solution.held_out, strict=True)
    squares = np.concatenate([(f.returns(v, decay) - v[: len(f)]) ** 2 for f, v in held_out])
    logarithms = np.log(squares / (squares.mean() + 1e-300) + floor)
    rows = np.concatenate(parallel_map(features, folds), dtype=float)
    gram = rows.T @ rows + _RIDGE * np.eye(rows.shape[1])
    noise = np.linalg.solve(gram, (logarithms - logarithms.mean()) @ rows)
    weights = parallel_map(
        lambda x: np.exp(_POWER * (features(x) @ noise).clip(*_LOG_RANGE)), pieces
    )
    mean = np.concatenate(weights).mean()
    pairs = zip(pieces, weights, strict=True)
    return [replace(piece, weights=(x / mean).astype(np.float32)) for piece, x in pairs]
