"""An interval for a user's estimator, by resampling episodes or clusters (Hao et al., 2021)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.core.progress import advance, phase
from kerneltd.core.types import Indices
from kerneltd.experience.episodes import Positions
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import Transitions, changed

RESAMPLES = 40  # which gives the standard error to about a tenth


def bootstrapped(
    estimate: Callable[[Transitions], float], steps: Steps, episodes: LoggedEpisodes
) -> Estimate:
    """Its influence is by resample. Every policy gets the same resamples, so differences pair."""
    by_group = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(episodes.groups)) + 1)
    values = []
    with phase("resampling", RESAMPLES):
        value = estimate(_resampled(steps, episodes, by_group))
        for drawn in _draws(episodes):
            values.append(estimate(_resampled(steps, episodes, [by_group[k] for k in drawn])))
            advance()
    return Estimate(value, (np.array(values) - np.mean(values)) / np.sqrt(RESAMPLES))


def by_resample(estimate: Estimate, episodes: LoggedEpisodes) -> Estimate:
    """An estimate of ours, with its influence in the form that `bootstrapped` gives."""
    sums = np.array([estimate.influence[drawn].sum() for drawn in _draws(episodes)])
    return replace(estimate, influence=(sums - sums.mean()) / np.sqrt(RESAMPLES))


def _draws(episodes: LoggedEpisodes) -> list[Indices]:
    """Of stretches of long runs, those that hold a start are drawn apart, and come first."""
    rng, groups = np.random.default_rng(0), np.arange(episodes.group_count)
    begins = np.isin(groups, episodes.groups[episodes.first])
    strata = [x for x in (groups[begins], groups[~begins]) if len(x)]
    return [np.concatenate([rng.choice(x, len(x)) for x in strata]) for _ in range(RESAMPLES)]


def _resampled(steps: Steps, episodes: LoggedEpisodes, groups: list[Indices]) -> Transitions:
    """A copy, in which a group that is drawn twice is two episodes."""
    rows = np.concatenate(groups)
    first = (episodes.ages[rows] == 0) | np.r_[True, np.diff(rows) != 1]
    data = changed(
        steps.rows[rows], positions=Positions.of(first, ~episodes.starts[rows]), order_checked=True
    )
    return Steps(data, steps.no_successor[rows]).transitions()
