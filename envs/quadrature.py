"""Rules that integrate against the uniform distribution."""

from collections.abc import Callable

import numpy as np

from kerneltd.core.types import Floats

# Two rules of degree 7 on [0, 1]. Lobatto's touches the ends, so no jump hides from both.
_GAUSS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
_LOBATTO = np.array(
    [
        (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2,
        np.array([9, 49, 64, 49, 9]) / 180,
    ]
)
_FIRST_PANELS = 1024
_MAX_SPLITS = 8192
_TOLERANCE = 1e-13


def adapted_rule(function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Sorted Gauss nodes and weights on [0, 1), refined around the jumps of ``function``."""
    width = 1 / _FIRST_PANELS
    starts = np.linspace(0, 1, _FIRST_PANELS, endpoint=False)
    scale = np.abs(function(starts + width / 2)).max()
    nodes, weights = [], []
    while len(starts):
        gauss, lobatto = (_panel_means(function, starts, width, r) for r in (_GAUSS, _LOBATTO))
        rough = np.abs(gauss - lobatto) * width > _TOLERANCE * scale
        if rough.sum() > _MAX_SPLITS or width < _TOLERANCE:
            rough[:] = False
        nodes.append((starts[~rough, None] + width * _GAUSS[0]).ravel())
        weights.append(np.tile(width * _GAUSS[1], (~rough).sum()))
        width /= 2
        starts = np.r_[starts[rough], starts[rough] + width]
    order = np.argsort(np.concatenate(nodes), kind="stable")
    return np.concatenate(nodes)[order], np.concatenate(weights)[order]


def _panel_means(
    function: Callable[[Floats], Floats], starts: Floats, width: float, rule: Floats
) -> Floats:
    # The clip keeps off the ends, where an integrable reward may be infinite.
    nodes = np.clip(starts[:, None] + width * rule[0], 2**-53, 1 - 2**-53)
    return function(nodes.ravel()).reshape(nodes.shape) @ rule[1]


def sobol_rule(dimensions: int, exponent: int = 13) -> tuple[Floats, Floats]:
    """2^exponent scrambled Sobol points in the open unit cube, the same at every call."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, seed=0).random_base2(exponent) + 2.0**-31
    return points, np.full(len(points), 1 / len(points))
