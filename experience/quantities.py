"""Whether a log shows its whole-numbered actions to be quantities, such as doses, and not ids."""

import numpy as np
from scipy.special import chdtrc

from kerneltd.core.types import Floats

_MIN_LEVELS = 5  # with fewer, ids fall in a smooth order by luck more than once in sixty
_SIGNIFICANCE = 1e-3  # the p-value below which a pattern counts
_MAX_ROUGHNESS = 0.05  # the share of an effect's variance that may be unlike its neighbours'


def act_smoothly(actions: Floats, outcomes: Floats) -> bool:
    """Whether some outcome depends on the actions, and neighbouring actions have like outcomes.

    Each level's mean outcome is compared with the line between its two neighbours' (Gasser, Sroka
    and Jennen-Steinmetz, 1986). For ids, the residuals are as large as the effects themselves.
    """
    has_effect = False
    for column in actions.T:
        levels, level_of, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(levels) < _MIN_LEVELS or len(levels) == len(column):
            return False
        share = ((levels[1:-1] - levels[:-2]) / (levels[2:] - levels[:-2]))[:, None]
        weights = np.hstack([1 - share, -np.ones_like(share), share])
        for outcome in outcomes.T:
            means = np.bincount(level_of, outcome) / counts
            noise = np.square(outcome - means[level_of]).sum() / (len(column) - len(levels))
            noise += 1e-12 * np.mean(outcome**2) + 1e-300
            spread = counts @ np.square(means - outcome.mean())
            if chdtrc(len(levels) - 1, spread / noise) > _SIGNIFICANCE / outcomes.shape[1]:
                continue
            triples, sizes = (
                np.lib.stride_tricks.sliding_window_view(x, 3) for x in (means, counts)
            )
            roughness = np.sum(np.sum(weights * triples, 1) ** 2 / np.sum(weights**2 / sizes, 1))
            # Neighbouring triples overlap, which about halves the degrees of freedom.
            is_noise = chdtrc(len(triples) / 2, roughness / noise / 2) > _SIGNIFICANCE
            if not is_noise and roughness - len(triples) * noise > _MAX_ROUGHNESS * spread:
                return False
            has_effect |= bool(roughness < spread / 2)
    return has_effect
