"""One check of everything that the model left out: its TD errors should be unpredictable.

Each candidate is a block of features, such as bins of the date or the action three steps back. The
TD errors are regressed on it, given the state and the action. That gives a test, and the
candidate's first-order effect on this policy's value: the predicted error's mean where the policy
would be, less its mean where the fit's occupancy ratios put it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from kerneltd.agents.offpolicy.action_features import contrasts_of
from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.agents.verdict.covariates import Covariates, calendar_columns
from kerneltd.agents.verdict.thresholds import (
    CERTAIN,
    LAGS,
    LIKELY,
    MATTERS,
    ROUNDING,
    STRONG,
    TEST_LEVEL,
)
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Floats, Indices

_MOST_TESTED = 30_000  # steps, which bounds the time of a test
_BINS = 8  # of a time or a step number
_MOST_CONTRASTS = 6  # of an action, the smoothest first
_MOST_CROSSED = 10  # features of a candidate, whose effect may also depend on the action
_MOST_HAZARD_RATIO = 1000.0  # at which every episode all but ends at its first chance
_COLLINEAR = 1e-9  # of the largest variance, below which a direction adds nothing new


@dataclass(frozen=True)
class Candidate:
    """Features at some ``rows`` of the log. Those in ``crossed`` also multiply the action."""

    covariates: Covariates
    rows: Indices
    features: Floats
    crossed: Floats
    visits: Floats
    """Proportional to the policy's visits to the rows' values of the candidate."""
    given: Floats | None = None
    """More features that it is tested beside: those of the nearer steps."""


@dataclass(frozen=True)
class Evidence:
    """What the TD errors show of one candidate."""

    covariates: Covariates
    is_significant: bool
    """Whether it predicts them at all."""
    explained: float = 0.0
    """Its share of the TD errors' variance."""
    effect: float = 0.0
    """How far it would move this policy's value, to first order. The next is its standard error."""
    effect_error: float = 0.0

    def matters(self, error: float) -> bool:
        """Whether it may bias an estimate that has this error.

        The policy does not change the calendar. So if that effect is uncertain, it is because the
        logged actions changed with the time, and then a trend can matter before a test shows it.
        """
        if self.covariates.has_calendar and self.effect_error > MATTERS * error:
            return True
        if self.is_significant and self.explained > STRONG:
            return True
        limit = CERTAIN if self.covariates.actions else LIKELY
        is_real = self.is_significant or abs(self.effect) > limit * self.effect_error
        return is_real and not abs(self.effect) <= MATTERS * error


class Screen:
    """Tests the TD errors of a ``case``. ``base`` is its log with nothing added."""

    def __init__(self, case: Case, base: Problem) -> None:
        self._fit, self._base, self._episodes = case.fit, base, base.episodes
        contrasts = contrasts_of(case.target.actions)
        self._states, choices = case.problem.inputs, case.target.choices.at(slice(len(base.data)))
        self._chosen = contrasts.expected(choices)[:, :_MOST_CONTRASTS]
        self._taken = contrasts(case.target.actions.taken)[:, :_MOST_CONTRASTS]
        counts = (self._episodes.ages < (base.horizon or np.inf)) & ~self._episodes.is_lost
        self._rows = np.flatnonzero(counts)[sample_rows(int(counts.sum()), _MOST_TESTED)]

    def evidence(self, used: Covariates) -> list[Evidence]:
        """On each candidate that is not ``used`` yet."""
        if np.abs(self._fit.td_errors).max() <= ROUNDING * np.abs(self._base.data.rewards).max():
            return []
        candidates = (x for kind in (self._calendar, self._step, self._lags) for x in kind())
        return [self._tested(x) for x in candidates if x.covariates | used != used]

    def _calendar(self) -> Iterator[Candidate]:
        """All rows are tested, as the calendar has few features and a trend may be faint."""
        rows = np.flatnonzero(~self._episodes.is_lost)
        for covariates, column in calendar_columns(self._episodes).items():
            later = _thresholds(column.here[rows])
            yield Candidate(covariates, rows, later, later, self._visits_by_age(rows))

    def _step(self) -> Iterator[Candidate]:
        rows, ages = self._rows, self._episodes.ages[self._rows]
        if ages.any():
            later = _thresholds(ages)
            visits = self._visits_by_age(rows)
            yield Candidate(Covariates(step=True), rows, later, later[:, :: _BINS // 2], visits)

    def _lags(self) -> Iterator[Candidate]:
        """An earlier step's action, and then its observation, each given all that came since."""
        inputs, ages = self._base.inputs, self._episodes.ages
        for lag in range(1, LAGS + 1):
            if not len(rows := self._rows[ages[self._rows] >= lag]):
                return
            actions, states = self._taken[rows - lag], inputs[rows - lag]
            since = [x for k in range(1, lag) for x in (self._taken[rows - k], inputs[rows - k])]
            given, visits = (
                np.hstack([states[:, :0], *since]),
                self._fit.occupancy_ratios[rows - lag],
            )
            if actions.size:
                yield Candidate(Covariates(actions=lag), rows, actions, actions, visits, given)
            crossed = states[:, :_MOST_CROSSED]
            features = np.c_[states, _products(crossed, actions)]
            covariates = Covariates(actions=lag, observations=lag)
            yield Candidate(covariates, rows, features, crossed, visits, np.c_[given, actions])

    def _visits_by_age(self, rows: Indices) -> Floats:
        """The policy's discounted chance of reaching each row's step number, shared by such rows.

        It is the logging policy's, with the hazard scaled so that it sums to the policy's steps.
        """
        episodes, ages = self._episodes, self._episodes.ages[rows]
        if not self._base.objective.depends_on_starts:
            return np.ones(len(rows))
        survival, steps = episodes.survival().clip(1e-12), np.arange(episodes.ages.max() + 1)
        discounts = episodes.gamma**steps * (steps < self._base.objective.counted_steps)

        def excess(power: float) -> float:
            return float(discounts @ survival**power - self._fit.occupancy_ratios.sum())

        least, most = 0.0, _MOST_HAZARD_RATIO
        power = least if excess(least) <= 0 else most if excess(most) >= 0 else None
        chances = discounts * survival ** (brentq(excess, least, most) if power is None else power)
        return np.asarray(chances[ages] / np.bincount(ages)[ages])

    def _tested(self, candidate: Candidate) -> Evidence:
        """A score test that allows for unequal variances (Wooldridge, 1990), and the effect."""
        rows, fit, covariates = candidate.rows, self._fit, candidate.covariates
        roots, errors = np.sqrt(fit.precisions[rows]), fit.timed_td_errors[rows]
        known, extra = self._features(candidate, self._taken[rows])
        weighted = roots[:, None] * np.c_[extra, errors]
        explained = _regression(roots[:, None] * known, weighted)
        rest = weighted - roots[:, None] * (known @ explained)
        whitening = _whitening(rest[:, :-1], np.square(weighted[:, :-1]).sum())
        noise, degrees = rest[:, -1], whitening.shape[1]
        if not degrees or np.abs(noise).max() <= ROUNDING * np.abs(weighted[:, -1]).max():
            return Evidence(covariates, False)
        score = noise @ rest[:, :-1] @ whitening
        share = float(score @ score / (noise @ noise))
        # The robust test alone would fire on a slight misfit where there is next to no noise.
        if is_significant := bool(chdtrc(degrees, len(rows) * share) < TEST_LEVEL):
            scores = (rest[:, :-1] @ whitening) * noise[:, None]
            statistic = np.square(score @ _whitening(scores, np.square(scores).sum())).sum()
            is_significant = bool(chdtrc(degrees, statistic) < TEST_LEVEL)

        def mean_unexplained(weights: Floats, known: Floats, extra: Floats) -> Floats:
            return (weights @ extra - weights @ known @ explained[:, :-1]) / (
                weights.sum() or np.inf
            )

        ratios, chosen = fit.occupancy_ratios[rows], self._chosen[rows]
        shift = mean_unexplained(candidate.visits, *self._features(candidate, chosen))
        shift = fit.occupancy_ratios.sum() * (shift - mean_unexplained(ratios, known, extra))
        terms = noise * (rest[:, :-1] @ (whitening @ (shift @ whitening)))
        if covariates.step:  # With a horizon, it also decides which values a step's error is in.
            terms += ratios * (errors - fit.td_errors[rows])
        return Evidence(
            covariates, is_significant, share, terms.sum(), float(np.linalg.norm(terms))
        )

    def _features(self, candidate: Candidate, actions: Floats) -> tuple[Floats, Floats]:
        """What the model already has, and what the candidate adds, if these actions are taken."""
        given = [] if candidate.given is None else [candidate.given]
        known = np.hstack(
            [np.ones((len(actions), 1)), self._states[candidate.rows], actions, *given]
        )
        return known, np.c_[candidate.features, _products(candidate.crossed, actions)]


def _thresholds(values: np.ndarray) -> Floats:
    """Whether each value is past the least, and past each of a few quantiles."""
    distinct = np.unique(values)
    if len(distinct) > _BINS:
        edges = np.quantile(values, np.linspace(0, 1, _BINS + 1), method="nearest")
        distinct = np.unique([*distinct[:2], *edges])
    return np.asarray(values[:, None] >= distinct[1:], float)


def _products(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _whitening(features: Floats, scale: float) -> Floats:
    """A matrix that makes the features orthonormal, and drops what is slight beside ``scale``."""
    variances, axes = np.linalg.eigh(features.T @ features)
    kept = variances > _COLLINEAR * scale
    return np.asarray(axes[:, kept] / np.sqrt(variances[kept]))


def _regression(features: Floats, targets: Floats) -> Floats:
    whitening = _whitening(features, np.square(features).sum())
    return np.asarray(whitening @ (whitening.T @ (features.T @ targets)))
