"""Off-policy values of several policies on one log, with the common work done once."""

import dataclasses
from functools import cached_property
from typing import Any

from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.bootstrap import by_resample
from kerneltd.agents.offpolicy.episodes import LEAST_GROUPS
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.offpolicy.estimators import (
    DOUBLY_ROBUST,
    IMPORTANCE_SAMPLING,
    UsersEstimator,
    as_estimator,
)
from kerneltd.agents.verdict.assessment import Assessment, Assessor, within
from kerneltd.agents.verdict.reading import describe_log
from kerneltd.agents.verdict.thresholds import WHOLE_RETURN
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.value.findings import Valued
from kerneltd.analysis.value.on_env import MEAN_RETURN, mean_return
from kerneltd.analysis.value.question import Question
from kerneltd.analysis.value.results import make_valued
from kerneltd.core.progress import phase
from kerneltd.experience.observations import layout_of
from kerneltd.experience.policies.target import logged_profile
from kerneltd.experience.starts import require_starts
from kerneltd.experience.steps import Steps
from kerneltd.experience.streams import collect
from kerneltd.experience.transitions import log_facts


class LogStudy:
    def __init__(self, source: Any, question: Question, estimator: Any = None) -> None:
        self._estimator = as_estimator(estimator, question.objective)
        data = collect(source, question.steps)
        if question.objective.depends_on_starts:
            require_starts(data)
        self.problem = question.problem(data)
        self.problem.require_an_answer()
        self._assess, self._layout = Assessor(self.problem), layout_of(data.observations[0])
        self._confidence, self._seed = question.confidence, question.seed
        self._propensities = Steps.of(data).rows.action_probabilities  # in the log's own order
        self.facts = log_facts(data)
        self.measure = question.measure_on_log(self.problem.episodes, self.facts)

    @phase("valuing a policy")
    def value(self, policy: Any) -> tuple[Valued, Assessment]:
        target = self.problem.target(policy, self._layout, self._seed)
        propensities = self._propensities
        if propensities is not None and not propensities.all():
            raise ValueError(
                f"the logged probability of step {propensities.argmin():,} is zero, but its "
                "action was taken: correct it, or leave the probabilities out, as the estimate "
                "does not need them"
            )
        assessment, target_policy = self._assess(target, self._estimator), target.policy
        assert target_policy is not None
        profiles = {
            "actions": target_policy.profile,
            "logged_actions": target_policy.logged_profile,
            "agreement": target_policy.agreement,
        }
        checks = self._cross_checks(assessment)
        return self._valued(assessment, assessment.estimate, checks=checks, **profiles), assessment

    @cached_property
    def behavior_value(self) -> Valued:
        """The logging policy's value: its mean return, or a model's if episodes were cut."""
        problem = self.problem
        episodes, data = problem.episodes, problem.data
        fields = {} if data.actions is None else {"actions": logged_profile(data, problem.actions)}
        returns, cut_off = problem.objective.returns()
        # The log may stop in the middle of its last episode, which is then left out.
        is_unfinished = cut_off[-1] > 0 and len(returns) > 1 and episodes.last[-1] == len(data) - 1
        kept = slice(-1 if is_unfinished else None)
        are_long_runs = len(returns) < LEAST_GROUPS and not data.terminated.any()
        if (
            cut_off[kept].mean() > WHOLE_RETURN
            or are_long_runs
            or not problem.objective.depends_on_starts
        ):
            assessment = self._assess(problem.behavior_policy)
            return self._valued(assessment, self._comparable(assessment.estimate), **fields)
        verdict, returns = Verdict(), returns[kept]
        verdict.count_episodes(len(returns), "Log more of them")
        estimate = mean_return(returns, verdict)
        describe_log(verdict, episodes)
        influence = episodes.by_group(estimate.influence, episodes.first[kept])
        estimate, confidence = dataclasses.replace(estimate, influence=influence), self._confidence
        interval, count = within(estimate.interval(confidence), problem), len(returns)
        paired = self._comparable(estimate)
        return make_valued(
            paired, verdict, confidence, MEAN_RETURN, count, interval, self.measure, b"", **fields
        )

    def _comparable(self, estimate: Estimate) -> Estimate:
        """Express the influence by bootstrap resample if a user's estimator does so too."""
        is_users = isinstance(self._estimator, UsersEstimator)
        return by_resample(estimate, self.problem.episodes) if is_users else estimate

    def _cross_checks(self, assessment: Assessment) -> dict[str, Interval[float]]:
        case, problem = assessment.case, self.problem
        if problem.data.action_probabilities is None or len(problem.episodes) < 2:
            return {}
        if case.importance_sampling is None:
            return {}
        others = {IMPORTANCE_SAMPLING: case.importance_sampling, DOUBLY_ROBUST: case.doubly_robust}
        return {name: other.interval(self._confidence) for name, other in others.items()}

    def _valued(self, assessment: Assessment, estimate: Estimate, **fields: Any) -> Valued:
        case, count = assessment.case, len(self.problem.episodes)
        fields["coverage"] = 1 - assessment.guessed_share
        fields["effective_sample_size"] = case.fit.effective_sample_size
        verdict, method, confidence = assessment.verdict, assessment.method, self._confidence
        interval, conduct = assessment.interval(confidence), case.target.choices.table.tobytes()
        return make_valued(
            estimate, verdict, confidence, method, count, interval, self.measure, conduct, **fields
        )
