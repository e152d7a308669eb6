"""A policy's value on a log by any estimator, with the same checks for all."""

from dataclasses import dataclass

import numpy as np

from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.estimators import Case, Estimator, UsersEstimator, by_default
from kerneltd.agents.offpolicy.problem import Problem, Target
from kerneltd.agents.verdict import checks
from kerneltd.agents.verdict.adjustment import Adjuster
from kerneltd.agents.verdict.reading import describe_log
from kerneltd.agents.verdict.verdict import Verdict


@dataclass(frozen=True)
class Assessment:
    estimate: Estimate
    method: str
    verdict: Verdict
    guessed_share: float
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


class Assessor:
    """Assesses policies on one log, and shares the work between them."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._adjust = problem, Adjuster(problem)

    def __call__(self, target: Target, estimator: Estimator = by_default) -> Assessment:
        verdict, problem = Verdict(), self.problem
        if target.policy is not None:
            verdict.doubts, verdict.notes = list(target.policy.doubts), list(target.policy.notes)
        checks.check_log(verdict, problem.episodes, problem.horizon)
        adjustment = self._adjust(target, verdict)
        case = adjustment.case
        model, method = by_default(case)
        estimate, is_users = model, isinstance(estimator, UsersEstimator)
        if estimator is not by_default:  # A user's own gets the log as it is.
            estimate, method = estimator(Case(problem, target) if is_users else case)
        guessed = checks.check_overlap(verdict, case)

        def widened(found: Estimate) -> Estimate:
            """What a guessed step leads to may differ by as much as the logged returns do."""
            found = found.widened(Part.GUESSED, guessed * problem.objective.spread())
            return found.widened(Part.OMITTED, adjustment.bias)

        if problem.objective.depends_on_starts:
            checks.check_length(verdict, case)
            checks.check_behavior_value(verdict, case.problem, widened(model))
        else:
            checks.check_mixing(verdict, case)
        checks.check_precision(verdict, problem, estimate, model)
        if problem.logged_probabilities is None and problem.data.action_probabilities is not None:
            verdict.notes.append(
                "the logged probabilities are too small for how often the actions were taken, so "
                "they are not used"
            )
        describe_log(verdict, problem.episodes)
        return Assessment(widened(estimate), method, verdict, guessed, case)
