"""Value the policies that some `Settings` name, and report: the work of ``kerneltd value``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sources import make_policy, make_source
from kerneltd.analysis.value.estimation import checked, refuse_on_env
from kerneltd.analysis.value.exhibits import Exhibit, exhibit
from kerneltd.analysis.value.on_env import STEPS, value_on_env
from kerneltd.analysis.value.on_log import LogStudy
from kerneltd.analysis.value.report import html_report
from kerneltd.analysis.value.results import LOGGER, PolicyValue, Ranking, ranked
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.plugins import importable, names_code, resolve
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.adjustments import unrecorded
from kerneltd.experience.steps import Steps
from kerneltd.experience.streams import collect
from kerneltd.experience.transitions import Transitions


@dataclasses.dataclass(frozen=True)
class _Balancer:
    """The built-in example: push the cart under the pole, but sometimes at random."""

    randomness: float

    def probabilities(self, observations: Floats) -> Floats:
        right = observations[:, 2] + observations[:, 3] / 2 > 0
        return np.where(np.c_[~right, right], 1 - self.randomness / 2, self.randomness / 2)


class Valuation:
    """``named`` holds the policies as the command line gives them."""

    def __init__(
        self, settings: Settings, named: Sequence[str], seed: int, estimator: str | None
    ) -> None:
        self._estimator = estimator
        self._settings, self._code, self._seed = (
            settings,
            [*vars(settings).values(), *named, estimator],
            seed,
        )
        if len(set(named)) < len(named):
            raise ValueError("a policy is named twice: name each once")
        self.policies: dict[str, Any]
        if settings.env is None and settings.dataset is None:
            if given := [*settings.given().keys() - {"gamma", "steps"}, *["policy"] * len(named)]:
                raise ValueError(f"{given[0]} needs something to apply to: give --env or --dataset")
            self.source = collect(
                gym.make("CartPole-v1"), settings.steps or 10_000, _Balancer(0.6), seed
            )
            self.policies = {f"{x:.0%} random": _Balancer(x) for x in (0.3, 0.5, 0.9)}
            self.origin = "an example, a log of CartPole-v1 under a controller that is 60% random"
            self.log_facts = None
            return
        self.origin = str(settings.env or settings.dataset)
        with importable(self._code):
            self.source, self.log_facts = make_source(settings)
            self.policies = {name: make_policy(settings, name) for name in named}
        if not named and settings.dataset is None:
            self.policies = {"uniform": make_policy(settings, None)}

    def run(self, horizon: int | None, confidence: float) -> tuple[Ranking, dict[str, Any], str]:
        """The ranking, the same for JSON, and the report."""
        gamma, steps = self._settings.gamma, self._settings.steps
        if gamma is None:
            usual = {defaults_for(self.source).gamma(x) for x in self.policies.values()}
            gamma = usual.pop() if len(usual) == 1 else 0.99
        question = *checked(gamma, horizon, confidence), steps, self._seed
        with importable(self._code):
            on_log = isinstance(self.source, Transitions)
            ranking, exhibits = self._on_log(question) if on_log else self._on_env(question)
        data = {
            "gamma": gamma,
            "horizon": horizon,
            "policies": {name: _as_dict(value) for name, value in ranking.items()},
            "logger": ranking.logger and _as_dict(ranking.logger),
            "differences": [
                {"first": first, "second": second, **ranking.difference(first, second)._asdict()}
                for place, first in enumerate(ranking)
                for second in list(ranking)[place + 1 :]
            ],
            "dataset": self.log_facts,
        }
        return ranking, data, html_report(ranking, exhibits, self.facts(gamma, horizon))

    def facts(self, gamma: float, horizon: int | None) -> dict[str, str]:
        reach = f"of the first {horizon:,} steps" if horizon else "through time limits"
        return {"source": self.origin, "value": f"the expected return {reach}, with γ = {gamma:g}"}

    def _on_log(self, question: tuple[Any, ...]) -> tuple[Ranking, list[Exhibit]]:
        estimator = resolve(self._estimator) if names_code(self._estimator) else self._estimator
        study, found, exhibits = LogStudy(self.source, *question, estimator=estimator), {}, []  # type: ignore[misc]
        for name, policy in self.policies.items():
            found[name], assessment = study.value(policy)
            exhibits.append(exhibit(name, study.problem, assessment.case))
        return ranked(found, study.logger.value), exhibits + _own_exhibit(LOGGER, study.problem)

    def _on_env(self, question: tuple[Any, ...]) -> tuple[Ranking, list[Exhibit]]:
        refuse_on_env(self._estimator)
        found, exhibits = {}, []
        for name, policy in self.policies.items():
            found[name] = value_on_env(self.source, policy, *question)
            with unrecorded(self.source):
                if collect(self.source, 1, policy).points()[0].size > MAX_LSTD_WIDTH:
                    continue
                steps = min(self._settings.steps or STEPS, STEPS)
                log = collect(self.source, steps, policy, self._seed)
            exhibits += _own_exhibit(name, Problem(Steps.of(log), *question[:2]))
        return ranked(found, None), exhibits


def _own_exhibit(name: str, problem: Problem) -> list[Exhibit]:
    """That of the policy that wrote a log, unless its observations are too large for a kernel."""
    gamma, is_endless = problem.episodes.gamma, not problem.data.terminated.any()
    if problem.width > MAX_LSTD_WIDTH or (gamma == 1 and is_endless and problem.horizon is None):
        return []
    return [exhibit(name, problem, Case(problem, problem.logger))]


def _as_dict(value: PolicyValue) -> dict[str, Any]:
    return vars(value) | {"checks": {name: check._asdict() for name, check in value.checks.items()}}
