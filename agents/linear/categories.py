"""Tell which columns are categories: those whose order does not explain the values."""

from collections.abc import Collection

import numpy as np

from kerneltd.core.types import Floats

# Standard errors of roughness that make a category: of any column, and of one said to be discrete.
_ROUGH, _ROUGH_IF_DISCRETE = 4.0, 1.5


def unordered_columns(
    states: Floats, successors: Floats, errors: Floats, discrete: Collection[int]
) -> list[int]:
    """``errors`` are the held-out TD errors of a fit that took every column for a number.

    If its order serves, neighbouring levels of a column have the same mean error, but for noise.
    TD errors are nearly uncorrelated, so this is a far sharper test than returns would give.
    A state that is one whole number is an id even without that, unless steps lead to near ones.
    """
    found, is_alone = [], np.count_nonzero((states != states[0]).any(axis=0)) == 1
    for j, column in enumerate(states.T):
        is_whole = ((column == np.round(column)) & (np.abs(column) <= 2.0**64)).all()
        if not (is_whole or is_alone):
            continue
        levels, places = np.unique(column, return_inverse=True)
        if len(levels) > 2 and (is_whole or len(levels) <= len(column) / 2):
            is_id = is_alone and is_whole and _jumps(places, levels.searchsorted(successors[:, j]))
            needed = _ROUGH_IF_DISCRETE if j in discrete and not is_alone else _ROUGH
            if is_id or _roughness(places, errors) > needed:
                found.append(j)
    return found


def _jumps(here: np.ndarray, there: np.ndarray) -> bool:
    """Whether a step that moves goes about as far as from one level to any other."""
    moves = np.abs(there - here)[there != here]
    return not len(moves) or bool(np.median(moves) > max(here.std() / 2, 2))


def _roughness(places: np.ndarray, errors: Floats) -> float:
    """By how many standard errors two steps of one level agree more than steps of neighbours."""
    counts, sums, squares, fourths = (np.bincount(places, errors**k) for k in (0, 1, 2, 4))
    scaled, noise = sums / np.sqrt(counts), squares / counts
    excess = np.sum(scaled**2 - noise) - scaled[1:] @ scaled[:-1]
    variance = 2 * np.sum(noise**2 - fourths / counts**2) + noise[1:] @ noise[:-1]
    return float(excess / np.sqrt(abs(variance) + 1e-20))
