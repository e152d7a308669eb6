"""The values of policies on one log, which share all the work that they can."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from kerneltd.agents.interval import Interval
from kerneltd.agents.lstdq.fits import Finding, Fit
from kerneltd.agents.lstdq.log_model import LogModel
from kerneltd.agents.lstdq.verdict import Verdict, judge, require_an_end
from kerneltd.analysis.value.checks import conflict, importance_checks, require_possible_actions
from kerneltd.analysis.value.on_env import MEAN_RETURN, mean_return
from kerneltd.analysis.value.results import Valued, valued
from kerneltd.core.progress import phase
from kerneltd.experience.observations import layout_of
from kerneltd.experience.policies.target import TargetPolicy, logged_profile
from kerneltd.experience.streams import collect
from kerneltd.experience.transitions import details_of


class LogStudy:
    def __init__(
        self,
        source: Any,
        gamma: float,
        horizon: int | None,
        confidence: float,
        steps: int | None,
        seed: int | None,
    ) -> None:
        data = collect(source, steps)
        self.model = LogModel(data, gamma, layout_of(data.observations[0]))
        self.model.require_starts()
        require_an_end(self.model.episodes, horizon)
        self.horizon, self._confidence, self._seed = horizon, confidence, seed
        self._notes = []
        if len(self.model.data) < self.model.logged_steps:
            self._notes = [
                f"{len(self.model.data):,} of the {self.model.logged_steps:,} logged steps are "
                "used, to bound the memory"
            ]

    @phase("valuing a policy")
    def value(self, policy: Any) -> tuple[Valued, Fit, Finding]:
        model = self.model
        target = model.target(policy, self._seed)
        require_possible_actions(model.data)
        fit = model.fit(target, self.horizon)
        finding = fit.finding(self.horizon)
        checks = importance_checks(model, target, fit, self.horizon, self._confidence)
        return self._judged(fit, finding, checks, target), fit, finding

    @cached_property
    def logger_fit(self) -> Fit:
        return self.model.fit_logger()

    @cached_property
    def logger(self) -> Valued:
        """Its own returns need no model, if they are whole."""
        episodes, data = self.model.episodes, self.model.data
        returns, cut_off = episodes.returns(self.horizon)
        # The end of the log cuts its last episode, whatever the others did.
        kept = (
            slice(-1)
            if cut_off[-1] > 0 and len(returns) > 1 and episodes.last[-1] == len(data) - 1
            else slice(None)
        )
        if cut_off[kept].mean() > 0.001:
            return self._judged(self.logger_fit, self.logger_fit.finding(self.horizon), {})
        verdict, returns = (
            Verdict(list(details_of(data).reading.doubts), list(self._notes)),
            returns[kept],
        )
        verdict.count_episodes(len(returns), "Log more of them")
        appraisal = mean_return(returns, verdict)
        # Grouped as the other policies' effects are, so that the two can be compared.
        if len(returns) >= 10:
            by_step = np.zeros(len(data))
            by_step[episodes.first[kept]] = appraisal.effects
            effects = episodes.grouped(by_step, np.zeros(len(episodes)))
            appraisal = dataclasses.replace(appraisal, effects=effects)
        return valued(
            appraisal, verdict, self._confidence, MEAN_RETURN, len(returns), **self._actions(None)
        )

    def _judged(
        self,
        fit: Fit,
        finding: Finding,
        checks: dict[str, Interval[float]],
        target: TargetPolicy | None = None,
    ) -> Valued:
        episodes = self.model.episodes
        verdict = judge(finding, episodes, self.horizon, self.model.is_countable)
        verdict.notes += self._notes + (target.notes if target else [])
        verdict.doubts[:0] = target.doubts if target else []
        verdict.doubts += conflict(finding.appraisal.interval(self._confidence), checks)
        return valued(
            finding.appraisal,
            verdict,
            self._confidence,
            fit.method,
            len(episodes),
            checks=checks,
            coverage=finding.coverage,
            effective_sample_size=finding.effective_sample_size,
            **self._actions(target),
        )

    def _actions(self, target: TargetPolicy | None) -> dict[str, Any]:
        if target is not None:
            return {
                "actions": target.profile,
                "logged_actions": target.logged_profile,
                "agreement": target.agreement,
            }
        data = self.model.data
        return {} if data.actions is None else {"actions": logged_profile(data, self.model.actions)}
