"""Double reinforcement learning (Kallus and Uehara, 2020), and how far to let it correct a fit."""

from dataclasses import replace

import numpy as np

from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.fit import CrossFit
from kerneltd.core.types import Floats

_SIGNIFICANT = 1.96  # standard errors, within which noise stays 19 times in 20
_SCALES = (0.5, 2)  # Weights are scaled to average one, but not so far as to hide a gap in the log.


def doubly_robust(
    crossed: CrossFit, episodes: LoggedEpisodes, action_ratios: Floats | None
) -> Estimate:
    """The mean first value, plus Σ ω(s) · π(a|s)/μ(a|s) · δ, all cross-fitted.

    Only one step's ratio enters, so the variance does not compound along an episode. With one-step
    episodes it is AIPW. Continuous actions have no such ratio, and take the fit's own.
    """
    terms = crossed.weighted_errors
    if action_ratios is not None:
        ratios = action_ratios.clip(max=most_ratio(len(action_ratios)))
        total = crossed.state_ratios @ ratios
        scale = np.clip(crossed.state_ratios.sum() / total, *_SCALES) if total > 0 else 1.0
        terms = scale * ratios * crossed.state_weighted_errors
    first, influence = episodes.start_value(crossed.first_values, terms - terms.mean())
    return Estimate(first + float(terms.sum()), influence)


def most_ratio(steps: int) -> float:
    """Where an importance ratio is clipped, which keeps the estimate consistent (Ionides, 2008)."""
    return float(np.sqrt(steps))


def corrected(fitted: Estimate, robust: Estimate, is_unbiased: bool) -> Estimate:
    """The fit, moved toward the doubly robust estimate. The gap that remains counts as bias.

    With logged probabilities that estimate ``is_unbiased``, and the blend has the least estimated
    squared error. With fitted ones it may be the one that is off, so only a significant gap moves
    the fit, by the positive-part James–Stein rule.
    """
    gap = robust.minus(fitted)
    if not (gap.value**2):
        return fitted
    if is_unbiased:
        squared_bias, covariance = beyond_noise(gap) ** 2, float(fitted.influence @ gap.influence)
        share = (squared_bias - covariance) / (squared_bias + gap.standard_error**2)
    else:
        share = 1 - min(_SIGNIFICANT * gap.standard_error / abs(gap.value), 1) ** 2
    share = float(np.clip(share, 0, 1))
    influence = (1 - share) * fitted.influence + share * robust.influence
    moved = replace(fitted, value=fitted.value + share * gap.value, influence=influence)
    return moved.widened(Part.MODEL, (1 - share) * beyond_noise(gap))


def beyond_noise(gap: Estimate) -> float:
    """The size of a difference, less what its own noise accounts for."""
    return float(np.sqrt(max(gap.value**2 - gap.standard_error**2, 0)))
