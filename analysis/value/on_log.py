"""The values of policies on one log, which share all the work that they can."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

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
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.agents.verdict.assessment import Assessment, Assessor, within
from kerneltd.agents.verdict.verdict import Verdict, require_an_end
from kerneltd.analysis.value.on_env import MEAN_RETURN, mean_return
from kerneltd.analysis.value.question import Question
from kerneltd.analysis.value.results import Valued, valued
from kerneltd.core.progress import phase
from kerneltd.experience.observations import layout_of
from kerneltd.experience.policies.target import logged_profile
from kerneltd.experience.starts import require_starts
from kerneltd.experience.steps import Steps
from kerneltd.experience.streams import collect
from kerneltd.experience.transitions import details_of, log_facts


class LogStudy:
    def __init__(self, source: Any, question: Question, estimator: Any = None) -> None:
        self._estimator, data = (
            as_estimator(estimator, question.per_step),
            collect(source, question.steps),
        )
        if not question.per_step:
            require_starts(data)
        self.problem = Problem(
            Steps.of(data), question.gamma, question.horizon, per_step=question.per_step
        )
        require_an_end(self.problem.episodes, question.horizon)
        self._assess, self._layout = Assessor(self.problem), layout_of(data.observations[0])
        self._confidence, self._seed, self.facts = (
            question.confidence,
            question.seed,
            log_facts(data),
        )
        self.measure = question.on_log(self.problem.episodes, self.facts)

    @phase("valuing a policy")
    def value(self, policy: Any) -> tuple[Valued, Assessment]:
        target, logged = (
            self.problem.target(policy, self._layout, self._seed),
            self.problem.data.action_probabilities,
        )
        if logged is not None and not logged.all():
            raise ValueError(
                f"the logged probability of step {logged.argmin():,} is zero, but its action was "
                "taken: correct it, or leave the probabilities out, as the estimate does not need "
                "them"
            )
        found, own = self._assess(target, self._estimator), target.policy
        assert own is not None
        shown = {
            "actions": own.profile,
            "logged_actions": own.logged_profile,
            "agreement": own.agreement,
        }
        return self._valued(found, found.estimate, checks=self._checks(found), **shown), found

    @cached_property
    def logger(self) -> Valued:
        """Its own returns need no model, if they are whole."""
        problem = self.problem
        episodes, data = problem.episodes, problem.data
        shown = {} if data.actions is None else {"actions": logged_profile(data, problem.actions)}
        returns, cut_off = episodes.returns(problem.horizon)
        # The end of the log cuts its last episode, whatever the others did.
        is_unfinished = cut_off[-1] > 0 and len(returns) > 1 and episodes.last[-1] == len(data) - 1
        kept = slice(-1 if is_unfinished else None)
        are_long_runs = len(returns) < LEAST_GROUPS and not data.terminated.any()
        if cut_off[kept].mean() > 0.001 or are_long_runs or episodes.per_step:
            found = self._assess(problem.logger)
            return self._valued(found, self._comparable(found.estimate), **shown)
        verdict, returns = Verdict(list(details_of(data).reading.doubts)), returns[kept]
        verdict.count_episodes(len(returns), "Log more of them")
        estimate = mean_return(returns, verdict)
        interval = within(estimate.interval(self._confidence), problem)
        influence = np.bincount(
            episodes.groups[episodes.first[kept]], estimate.influence, episodes.groups[-1] + 1
        )
        estimate = self._comparable(
            dataclasses.replace(estimate, influence=influence.astype(float))
        )
        return valued(
            estimate,
            verdict,
            self._confidence,
            MEAN_RETURN,
            len(returns),
            interval,
            self.measure,
            **shown,
        )

    def _comparable(self, estimate: Estimate) -> Estimate:
        """With its influence in the form that the other policies' has."""
        is_users = isinstance(self._estimator, UsersEstimator)
        return by_resample(estimate, self.problem.episodes) if is_users else estimate

    def _checks(self, found: Assessment) -> dict[str, Interval[float]]:
        case = found.case
        if (
            self.problem.data.action_probabilities is None
            or len(self.problem.episodes) < 2
            or case.sampled is None
        ):
            return {}
        others = {IMPORTANCE_SAMPLING: case.sampled, DOUBLY_ROBUST: case.robust}
        return {name: other.interval(self._confidence) for name, other in others.items()}

    def _valued(self, found: Assessment, estimate: Estimate, **more: Any) -> Valued:
        overlap, count = found.overlap, len(self.problem.episodes)
        more |= {
            "coverage": 1 - overlap.guessed,
            "effective_sample_size": overlap.effective_sample_size,
        }
        return valued(
            estimate,
            found.verdict,
            self._confidence,
            found.method,
            count,
            found.interval(self._confidence),
            self.measure,
            **more,
        )
