"""Weighted per-decision importance sampling (Precup, Sutton and Singh, 2000)."""

import numpy as np

from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.core.types import Floats

_NEGLIGIBLE = 0.01  # a discount from which steps need no episode to show them


def importance_sampling(
    episodes: LoggedEpisodes, ratios: Floats, onward: Floats, horizon: int | None
) -> Estimate | None:
    """Each step weighs the product of its episode's ratios so far, over their sum at that time.

    With no horizon, a cut episode is completed by the value ``onward`` of its last step. With one,
    those that go on stand in for it (Kaplan and Meier). It is None if no episode follows the policy
    for long enough.
    """
    data, count = episodes.data, len(episodes)
    lengths = np.minimum(episodes.lengths, horizon or len(data))
    owners = np.arange(count).repeat(lengths)
    offsets = lengths.cumsum() - lengths
    longest = lengths.max()
    times = np.arange(lengths.sum()) - offsets[owners]
    rows, last = episodes.first[owners] + times, offsets + lengths - 1

    def so_far(terms: np.ndarray) -> np.ndarray:
        sums: np.ndarray = np.cumsum(terms)
        return np.subtract(sums, (sums - terms)[offsets][owners])

    zero = ratios[rows] == 0
    weights = np.exp(so_far(np.log(np.where(zero, 1, ratios[rows]))).clip(-600, 600)) * (
        so_far(zero) == 0
    )
    rewards, is_cut = data.rewards[rows], ~data.terminated[rows[last]]
    if horizon is None:
        rewards[last] += onward[rows[last]]
        is_cut[:] = False
    elif longest < horizon and is_cut[lengths == longest].any():
        return None
    active, cut = np.bincount(times), np.bincount(lengths[is_cut], minlength=longest + 1)[:-1]
    weights *= np.cumprod((active + cut) / active)[times]
    kept = weights[last] * ~is_cut  # An episode that has ended keeps its last weight.
    totals = np.bincount(times, weights) + np.cumsum(np.bincount(lengths, kept, longest + 1))[:-1]
    discounts = episodes.gamma ** np.arange(longest)
    if not totals[discounts > _NEGLIGIBLE].all():
        return None
    shares = discounts / np.where(totals > 0, totals, 1)
    means = np.bincount(times, weights * rewards) / np.where(totals > 0, totals, 1)
    afterwards = np.r_[np.cumsum((shares * means)[::-1])[::-1], 0]
    own = (
        np.bincount(owners, weights * shares[times] * (rewards - means[times]))
        - kept * afterwards[lengths]
    )
    return Estimate(float(discounts @ means), episodes.by_group(own, episodes.first))
