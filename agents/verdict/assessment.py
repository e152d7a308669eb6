"""A policy's value on a log by any estimator, with the same checks for all."""

from dataclasses import dataclass, field

import numpy as np

from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.doubly_robust import beyond_noise
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.estimators import Case, Estimator, UsersEstimator, by_default
from kerneltd.agents.offpolicy.problem import Problem, Target
from kerneltd.agents.verdict import checks
from kerneltd.agents.verdict.history import (
    History,
    has_fixed_length,
    screened,
    with_history,
)
from kerneltd.agents.verdict.thresholds import MATTERS, MOVED
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.printing import brief
from kerneltd.experience.transitions import details_of


@dataclass(frozen=True)
class Assessment:
    estimate: Estimate
    method: str
    verdict: Verdict
    case: Case

    def interval(self, confidence: float) -> Interval[float]:
        return within(self.estimate.interval(confidence), self.case.problem)


def within(interval: Interval[float], problem: Problem) -> Interval[float]:
    """The interval, less what the logged rewards rule out.

    An estimate beyond a bound moves to it with its interval, which would otherwise shrink to a
    point. It is then known to have been off by at least that move.
    """
    bounds = problem.objective.bounds()
    estimate = float(np.clip(interval.estimate, *bounds))
    half = max(interval.high - interval.estimate, abs(interval.estimate - estimate))
    return Interval(estimate, *np.clip([estimate - half, estimate + half], *bounds).tolist())


@dataclass
class Assessor:
    """Assesses policies on one log, and shares the work between them."""

    problem: Problem
    _longer: dict[tuple[History, int | None], Problem] = field(default_factory=dict)

    def __call__(self, target: Target, estimator: Estimator = by_default) -> Assessment:
        verdict, problem = Verdict(), self.problem
        if target.policy is not None:
            verdict.doubts, verdict.notes = list(target.policy.doubts), list(target.policy.notes)
        checks.check_log(verdict, problem.episodes, problem.horizon)
        case, history_bias = self._with_enough_history(target, verdict)
        model, method = by_default(case)
        estimate, is_users = model, isinstance(estimator, UsersEstimator)
        if estimator is not by_default:  # A user's own gets the log as it is.
            estimate, method = estimator(Case(problem, target) if is_users else case)
        checks.check_overlap(verdict, case)
        # What a guessed step leads to may differ by as much as the logged returns do.
        guessed = case.guessed_share * problem.objective.spread()

        def widened(found: Estimate) -> Estimate:
            return found.widened(Part.OMITTED, history_bias).widened(Part.GUESSED, guessed)

        if problem.objective.depends_on_starts:
            checks.check_length(verdict, case)
            checks.check_behavior_value(verdict, case.problem, widened(model))
        else:
            checks.check_mixing(verdict, case)
        checks.check_precision(verdict, problem, estimate, model)
        if case.logged_probabilities is None and problem.data.action_probabilities is not None:
            verdict.notes.append(
                "the logged probabilities are too small for how often the actions were taken, so "
                "they are not used"
            )
        return Assessment(widened(estimate), method, verdict, case)

    def _with_enough_history(self, target: Target, verdict: Verdict) -> tuple[Case, float]:
        """The case whose estimate more history does not move, and by how much it still might."""
        episodes = self.problem.episodes
        # A reading that was carried over a gap is stale, which only the step before it shows.
        is_stale = bool(details_of(episodes.data).reading.filled and episodes.ages.any())
        history = History(has_fixed_length(episodes), int(is_stale and self._fits(target, 1)))
        known = history
        case, moved, history_bias, doubt = self._case(target, history), 0.0, 0.0, None
        if is_stale and not history.lags:
            doubt = (
                "gaps were filled with earlier readings, and there are too many columns to add the "
                "previous step, which shows how old a reading is. Use fewer columns"
            )
        while episodes.ages.any() and (more := screened(case, self.problem, history)) != history:
            if not self._fits(target, more.lags):
                doubt = (
                    f"what happens depends on {more}, which are too many numbers to add. "
                    "Log what the observation hides"
                )
                break
            other, estimate = self._case(target, more), case.fit.estimate
            gap = other.fit.estimate.minus(estimate)
            if abs(gap.value) <= max(MOVED * gap.standard_error, MATTERS * estimate.error):
                moved, history_bias = moved or gap.value, beyond_noise(gap)
                break
            case, history, moved = other, more, moved + gap.value
            if history.lags > 1:
                doubt = (
                    f"the estimate still moves, by {brief(gap.value)}, when {more} are added, "
                    "so the observation hides too much. Log what it hides"
                )
                break
        if (history.step or history.lags > known.lags) and doubt is None:
            verdict.notes.append(
                f"what happens also depends on {history}, which the estimate takes into account"
            )
        meaning = "how far the estimate moves when the step number or earlier steps are added"
        verdict.record("history", moved, meaning, doubt)
        return case, history_bias

    def _fits(self, target: Target, lags: int) -> bool:
        return self.problem.width * (1 + lags) + 1 + target.actions.width * lags <= MAX_LSTD_WIDTH

    def _case(self, target: Target, history: History) -> Case:
        if history == History():
            return Case(self.problem, target)
        if (key := (history, target.actions.count)) not in self._longer:
            self._longer[key] = with_history(self.problem, history, target.actions)
        return Case(self._longer[key], target)
