"""Importance sampling and doubly robust estimates, which rest on other assumptions than a model."""

import numpy as np
from scipy import sparse

from kerneltd.agents.interval import Interval
from kerneltd.agents.lstdq.episodes import LoggedEpisodes
from kerneltd.agents.lstdq.fits import Fit
from kerneltd.agents.lstdq.log_model import LogModel
from kerneltd.core.types import Floats
from kerneltd.experience.policies.target import TargetPolicy
from kerneltd.experience.transitions import Transitions

IMPORTANCE_SAMPLING, DOUBLY_ROBUST = "importance sampling", "doubly robust"
_RESAMPLES = 200


def require_possible_actions(data: Transitions) -> None:
    if data.action_probabilities is not None and not data.action_probabilities.all():
        raise ValueError(
            f"the logged probability of step {data.action_probabilities.argmin():,} is zero, but "
            "its action was taken: correct it, or leave the probabilities out, as the estimate "
            "does not need them"
        )


def importance_checks(
    model: LogModel, target: TargetPolicy, fit: Fit, horizon: int | None, confidence: float
) -> dict[str, Interval[float]]:
    """Both are weighted and per decision, with intervals from resampling episodes.

    There are none without logged probabilities, for continuous actions, whose density a policy does
    not tell, or if no episode follows the policy for long enough.
    """
    data, episodes = model.data, model.episodes
    if data.action_probabilities is None or target.actions.count is None or len(episodes) < 2:
        return {}
    chances = target.choices[np.arange(len(data)), target.actions.taken]
    sampler = _Sampler(episodes, chances / data.action_probabilities, horizon)
    if not sampler.reaches_the_end():
        return {}
    if episodes.gamma == 1 and not data.terminated.any():  # no value is finite
        return {IMPORTANCE_SAMPLING: sampler.interval(data.rewards, confidence)}
    taken, here, there = fit.cross_fitted()
    onward = episodes.gamma * ~data.terminated * there
    # With no horizon, the model supplies the value after a cut. With one, nothing comes after.
    stops = data.ends() | (episodes.ages + 1 == horizon)
    tails = onward * stops * (horizon is None)
    errors = data.rewards + onward * ~stops + tails - taken
    return {
        IMPORTANCE_SAMPLING: sampler.interval(data.rewards + tails, confidence),
        DOUBLY_ROBUST: sampler.interval(errors, confidence, here[episodes.first]),
    }


def conflict(ours: Interval[float], checks: dict[str, Interval[float]]) -> list[str]:
    """A doubt if both checks are far off on the same side. One alone is often just noisy."""
    sides = [
        np.sign(gap := check.estimate - ours.estimate)
        * (abs(gap) > 1.5 * (ours.high - ours.low + check.high - check.low))
        for check in checks.values()
    ]
    if abs(sum(sides)) < 2:
        return []
    return [
        "both checks are far from the estimate, so either the fit misses what the actions do, or "
        "the logged probabilities are wrong"
    ]


class _Sampler:
    """Each step weighs the product of its episode's ratios so far, over their sum at that time."""

    def __init__(self, episodes: LoggedEpisodes, ratios: Floats, horizon: int | None) -> None:
        lengths = np.minimum(episodes.lengths, horizon or len(ratios))
        self._owners, offsets = np.arange(len(episodes)).repeat(lengths), lengths.cumsum() - lengths
        self._times = np.arange(lengths.sum()) - offsets[self._owners]
        self._rows = episodes.first[self._owners] + self._times

        def so_far(terms: np.ndarray) -> np.ndarray:
            sums: np.ndarray = np.cumsum(terms)
            return np.subtract(sums, (sums - terms)[offsets][self._owners])

        zero = ratios[self._rows] == 0
        logarithms = so_far(np.log(np.where(zero, 1, ratios[self._rows])))
        self._weights = np.exp(logarithms.clip(-600, 600)) * (so_far(zero) == 0)
        self._discounts = episodes.gamma ** np.arange(lengths.max())
        self._active = self._by_time(self._weights)
        # An episode that has ended keeps its last weight.
        last = self._weights[offsets + lengths - 1], (lengths, np.arange(len(episodes)))
        self._ended = sparse.csr_array(last, (lengths.max() + 1, len(episodes)))[:-1]

    def reaches_the_end(self) -> bool:
        return bool(self._totals(np.ones(self._active.shape[1]))[self._discounts > 0.01].all())

    def interval(
        self, signals: Floats, confidence: float, baselines: Floats | None = None
    ) -> Interval[float]:
        """The discounted, weighted sum of the steps' signals, plus the episodes' mean baseline."""
        earned, rng = self._by_time(self._weights * signals[self._rows]), np.random.default_rng(0)
        count = earned.shape[1]

        def estimate(counts: np.ndarray) -> float:
            totals = self._totals(counts)
            means = earned @ counts / np.where(totals > 0, totals, 1)
            return float(
                self._discounts @ means + (0 if baselines is None else baselines @ counts / count)
            )

        draws = (
            np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(_RESAMPLES)
        )
        low, high = np.quantile(
            list(map(estimate, draws)), [(1 - confidence) / 2, (1 + confidence) / 2]
        )
        return Interval(estimate(np.ones(count)), float(low), float(high))

    def _by_time(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, (self._times, self._owners)))

    def _totals(self, counts: np.ndarray) -> Floats:
        totals: Floats = self._active @ counts + np.cumsum(self._ended @ counts)
        return totals
