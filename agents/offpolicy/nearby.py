"""The bias of a fit at a policy's continuous actions, from the TD errors of nearby logged ones.

The fit's own ratios are as smooth as the fit, so they miss a jump in an action's effect just as it
does. Ever narrower windows around the policy's action show it, as in Lepski's method, which Su et
al. (2020) apply to off-policy evaluation.
"""

import numpy as np

from kerneltd.agents.offpolicy.doubly_robust import beyond_noise
from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.estimate import CERTAIN, Estimate, Part
from kerneltd.agents.offpolicy.fit import Fit
from kerneltd.core.types import Floats

_WIDEST = 0.25  # of the steps. The fit's own ratios already resolve wider windows.
_LEAST_STEPS = 80  # in a window, which gives its standard error to about a tenth


def corrected_nearby(
    fit: Fit, episodes: LoggedEpisodes, taken: Floats, draws: Floats
) -> Estimate | None:
    """The fit, corrected by the errors near the policy's actions, or None if no window fits.

    ``draws`` are the policy's at the logged steps. If no window certainly changes the estimate, the
    widest one's gap counts as bias. Otherwise the next after the last that does is used, and what
    it still changes counts as bias. The bar is high, as a move that noise has caused is costly.
    """
    if not (estimates := [_in_window(fit, episodes, x) for x in _windows(taken, draws)]):
        return None
    current, chosen = fit.estimate, None
    for place, estimate in enumerate(estimates):
        gap = estimate.minus(current)
        if abs(gap.value) > CERTAIN * gap.standard_error:
            current, chosen = estimate, place
    if chosen is None:
        return current.widened(Part.MODEL, beyond_noise(estimates[0].minus(current)))
    narrower = estimates[min(chosen + 1, len(estimates) - 1)]
    return narrower.widened(Part.MODEL, beyond_noise(narrower.minus(current)))


def _windows(taken: Floats, draws: Floats) -> list[Floats]:
    """Epanechnikov weights on half as many steps each time, down to the policy's own spread."""
    units = np.where(np.ptp(taken, axis=0) > 0, taken.std(axis=0), np.inf)
    distances = np.square((taken - draws.mean(axis=0)) / units).sum(axis=1)
    own_spread = np.mean((draws.var(axis=0) / units**2).sum(axis=1))
    windows, share = [], _WIDEST
    while share * len(taken) >= _LEAST_STEPS:
        if (radius := np.quantile(distances, share)) <= own_spread:
            break
        windows.append((1 - distances / radius).clip(0))
        share /= 2
    return windows


def _in_window(fit: Fit, episodes: LoggedEpisodes, window: Floats) -> Estimate:
    """The fit, plus the mean held-out error in the window for each of the policy's steps."""
    crossed, ratios = fit.cross_fit(), fit.occupancy_ratios
    weights = window * ratios.clip(0)
    weights *= ratios.sum() / (weights.sum() or 1)
    error = weights @ crossed.td_errors / (weights.sum() or 1)
    terms = weights * (crossed.td_errors - error)
    first, influence = episodes.start_value(crossed.first_values, terms)
    value = first + float(error * weights.sum()) - crossed.split_noise
    return Estimate(value, influence, fit.estimate.deviations, fit.estimate.biases)
