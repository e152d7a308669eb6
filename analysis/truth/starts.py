"""Choose the on-policy states from which rollouts start."""

import copy
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.branching import Brancher
from kerneltd.experience.observations import flatten
from kerneltd.experience.policies.base import Episode, Policy

_SPACING = 100  # the mean number of steps between the states


@dataclass(frozen=True)
class Visit:
    """One occasion on which the policy met an observation."""

    observation: Any
    bookmark: int
    episode: Episode
    episode_number: int


def choose_starts(
    brancher: Brancher,
    policy: Policy,
    limit: int | None,
    states: int,
    rollouts: int,
    rng: np.random.Generator,
) -> list[list[Visit]]:
    """Choose ``states`` observations, and return up to ``rollouts`` visits to each.

    A value belongs to the observation, so it averages over whatever else differs between visits.
    """
    walk, counts = _walk(brancher, policy, limit), Counter[bytes]()
    chosen: list[bytes] = []
    visits: dict[bytes, list[Visit]] = {}

    def keep(key: bytes, observation: Any, episode: Episode, number: int) -> None:
        visit = Visit(observation, brancher.bookmark(), copy.copy(episode), number)
        visits.setdefault(key, []).append(visit)

    previous = None
    for gap in rng.integers(1, 2 * _SPACING, states):
        for _ in range(gap):
            key, observation, episode, number = next(walk)
            counts[key] += key != previous  # a state that stays put has not recurred
            previous = key
        chosen.append(key)
        keep(key, observation, episode, number)

    # Further visits are taken at a rate that spreads them over a second walk as long as the first.
    wanted = {key for key in chosen if counts[key] > 1 and len(visits[key]) < rollouts}
    for _ in range(3 * states * _SPACING):
        if not wanted:
            break
        key, observation, episode, number = next(walk)
        if key in wanted and rng.random() * counts[key] < rollouts:
            keep(key, observation, episode, number)
            wanted -= {key} if len(visits[key]) == rollouts else set()
    return [
        [visits[key][i] for i in rng.permutation(len(visits[key]))[:rollouts]] for key in chosen
    ]


def variance_of_mean(returns: Floats, visits: list[Visit]) -> float:
    """The cluster-robust variance, as rollouts of one visit or episode may share hidden state."""
    rollouts = np.arange(len(returns))
    by_visit = rollouts % len(visits)
    by_episode = np.array([visit.episode_number for visit in visits])[by_visit]
    labels = next(x for x in (by_episode, by_visit, rollouts) if np.ptp(x))
    groups = np.unique(labels, return_inverse=True)[1]
    sums, shares = np.bincount(groups, returns - returns.mean()), np.bincount(groups) / len(returns)
    return float(np.sum(sums**2 / (1 - shares))) / len(returns) ** 2


def _walk(
    brancher: Brancher, policy: Policy, limit: int | None
) -> Iterator[tuple[bytes, Any, Episode, int]]:
    """Yield each state before the policy acts. ``limit`` applies even if the env's is lifted."""
    for number in itertools.count():
        arrival, episode, age = brancher.reset(), Episode(), 0
        while not (arrival.terminated or arrival.truncated or age == limit):
            observation, episode.mask = arrival.observation, arrival.mask
            episode.info = arrival.info
            yield flatten("observation", observation).tobytes(), observation, episode, number
            arrival, age = brancher.step(policy.act([observation], [episode])[0]), age + 1
