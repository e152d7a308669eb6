"""Add to the observation what the TD errors depend on, for as long as it moves the estimate."""

from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from kerneltd.agents.offpolicy.doubly_robust import beyond_noise
from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.problem import Problem, Target
from kerneltd.agents.verdict.covariates import Covariates, has_fixed_length, with_covariates
from kerneltd.agents.verdict.screening import Screen
from kerneltd.agents.verdict.thresholds import LAGS, MATTERS, MOST_REFITS, MOVED
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.printing import brief
from kerneltd.experience.transitions import details_of

_PREVIOUS_STEP = Covariates(actions=1, observations=1)


@dataclass
class Adjustment:
    """A case with the covariates that are ``used``, and what became of the others."""

    case: Case
    used: Covariates
    moved: float = 0.0
    """How far they moved the estimate, or if none was kept, how far those that were tried did."""
    bias: float = 0.0
    """What the covariates that were tried and not kept may still account for."""
    doubt: str | None = None
    varies_in_time: bool = False


@dataclass
class Adjuster:
    """Adjusts policies on one log, and shares the work between them."""

    problem: Problem
    _problems: dict[tuple[Covariates, int | None], Problem] = field(default_factory=dict)

    def __call__(self, target: Target, verdict: Verdict) -> Adjustment:
        episodes = self.problem.episodes
        # A reading that was carried over a gap is stale, which only the step before it shows.
        is_stale = bool(details_of(episodes.data).reading.filled and episodes.ages.any())
        known = _PREVIOUS_STEP if is_stale and self._fits(target, _PREVIOUS_STEP) else Covariates()
        start = known | Covariates(step=has_fixed_length(episodes))
        found = Adjustment(self._case(target, start), start)
        if is_stale and not known:
            found.doubt = (
                "gaps were filled with earlier readings, and there are too many columns to add the "
                "previous step, which shows how old a reading is. Use fewer columns"
            )
        self._refit(target, found)
        if found.used != known and found.doubt is None:
            verdict.allow(
                f"what happens also depends on {found.used}, which the estimate takes into account"
            )
        if found.varies_in_time or found.used.has_calendar:
            verdict.allow(
                "outcomes or decisions changed with the time, so the value is that of the logged "
                "period, and a later one may differ"
            )
        meaning = "how far the estimate moves when the time or earlier steps are added"
        verdict.record("history", found.moved, meaning, found.doubt)
        return found

    def _refit(self, target: Target, found: Adjustment) -> None:
        for refits in range(MOST_REFITS + 1):
            estimate, error = found.case.fit.estimate, self._least_error(found.case)
            evidence = Screen(found.case, self.problem).evidence(found.used)
            clocks = [x for x in evidence if x.is_significant and not x.covariates.actions]
            found.varies_in_time |= any(x.covariates.time for x in clocks)
            if not (mattering := [x for x in evidence if x.matters(error)]):
                return
            # A clock can mask the effect of an earlier step, and costs next to nothing to add.
            wanted = reduce(or_, (x.covariates for x in (*mattering, *clocks)), found.used)
            if obstacle := self._obstacle(target, wanted):
                found.doubt = f"what happens depends on {wanted}, {obstacle}"
                return
            other = self._case(target, wanted)
            gap = other.fit.estimate.minus(estimate)
            is_noise = abs(gap.value) <= max(MOVED * gap.standard_error, MATTERS * error)
            if is_noise and wanted.has_calendar == found.used.has_calendar:
                found.moved, found.bias = found.moved or gap.value, beyond_noise(gap)
                return
            found.case, found.used, found.moved = other, wanted, found.moved + gap.value
            if refits == MOST_REFITS or wanted.actions == LAGS:
                found.doubt = (
                    f"the estimate still moves, by {brief(gap.value)}, when {wanted} are added, "
                    "so the observation hides too much. Log what it hides"
                )
                return

    def _least_error(self, case: Case) -> float:
        """The error of the value, or if it is less, that of the gain over the logging policy."""
        estimate = case.fit.estimate
        if case.target.policy is None:
            return estimate.error
        return min(estimate.error, estimate.minus(case.problem.behavior_fit.estimate).error)

    def _obstacle(self, target: Target, wanted: Covariates) -> str | None:
        """Why these covariates cannot be used, if so."""
        if not self._fits(target, wanted):
            return "which are too many numbers to add. Log what the observation hides"
        if (wanted.time or wanted.step) and not self.problem.objective.depends_on_starts:
            return "so the process has no steady long-run mean. Give a horizon in place of per_step"
        return None

    def _fits(self, target: Target, covariates: Covariates) -> bool:
        return covariates.width(self.problem.width, target.actions.width) <= MAX_LSTD_WIDTH

    def _case(self, target: Target, covariates: Covariates) -> Case:
        if not covariates:
            return Case(self.problem, target)
        if (key := (covariates, target.actions.count)) not in self._problems:
            self._problems[key] = with_covariates(self.problem, covariates, target.actions)
        return Case(self._problems[key], target)
