"""Value the policies that some `Settings` name: the work of ``kerneltd value``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sources import make_policy, make_source
from kerneltd.analysis.value.estimation import compared
from kerneltd.analysis.value.exhibits import Exhibit, own_exhibit
from kerneltd.analysis.value.on_env import STEPS
from kerneltd.analysis.value.question import DEFAULT_GAMMA, Question
from kerneltd.analysis.value.results import PolicyValue, Ranking
from kerneltd.analysis.value.tables import gain_of
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.plugins import importable, names_code, resolve
from kerneltd.experience.inspection.adjustments import unrecorded
from kerneltd.experience.steps import Steps
from kerneltd.experience.streams import collect


class Valuation:
    """``given`` holds the policies as the command line gives them."""

    def __init__(self, settings: Settings, given: Sequence[str], estimator: str | None) -> None:
        named = dict(map(_named, given))
        if len(named) < len(given):
            raise ValueError("a policy is named twice: name each once")
        self._settings, self._code = (
            settings,
            [*vars(settings).values(), *named.values(), estimator],
        )
        with importable(self._code):
            self._source, self.log_facts = make_source(settings)
            self._policies = {name: make_policy(settings, x) for name, x in named.items()}
        self._estimator = resolve(estimator) if names_code(estimator) else estimator
        if not named and settings.dataset is None:
            self._policies = {"uniform": make_policy(settings, None)}

    def run(self, per_step: bool, **asked: Any) -> tuple[Ranking, dict[str, Any]]:
        """The ranking, and the same for JSON. ``asked`` are the other parts of the `Question`."""
        settings, gamma = self._settings, self._settings.gamma
        if gamma is None:
            usual = {defaults_for(self._source).gamma(x) for x in self._policies.values()}
            is_own = len(usual) == 1 and usual != {DEFAULT_GAMMA} and not per_step
            gamma = usual.pop() if is_own else DEFAULT_GAMMA
        question = Question.checked(gamma, steps=settings.steps, per_step=per_step, **asked)
        with importable(self._code):
            ranking = compared(self._source, self._policies, question, self._estimator)
            exhibits = ranking._background.exhibits if ranking.logger else self._exhibits(question)
        origin = settings.env or Path(str(settings.dataset)).name
        ranking._background = replace(ranking._background, origin=origin, exhibits=exhibits)
        gains = {name: gain_of(ranking, name) for name in ranking}
        return ranking, {
            "conclusion": ranking.conclusion,
            **{key: getattr(question, key) for key in ("gamma", "horizon", "per_step", "minimize")},
            "policies": {
                k: _as_dict(ranking[k]) | {"gain": x and x._asdict()} for k, x in gains.items()
            },
            "logger": ranking.logger and _as_dict(ranking.logger),
            "differences": [
                {"first": first, "second": second, **ranking.difference(first, second)._asdict()}
                for place, first in enumerate(ranking)
                for second in list(ranking)[place + 1 :]
            ],
            "dataset": self.log_facts,
        }

    def _exhibits(self, question: Question) -> list[Exhibit]:
        """On an env, they come from a log of each policy's own."""
        found = []
        for name, policy in self._policies.items():
            with unrecorded(self._source):
                if collect(self._source, 1, policy).points()[0].size > MAX_LSTD_WIDTH:
                    continue
                log = collect(
                    self._source, min(question.steps or STEPS, STEPS), policy, question.seed
                )
            found += own_exhibit(
                name,
                Problem(
                    Steps.of(log), question.gamma, question.horizon, per_step=question.per_step
                ),
            )
        return found


def _named(given: str) -> tuple[str, str]:
    """``name=policy``, unless the equals sign is part of a file's path."""
    name, equals, policy = given.partition("=")
    if not equals or any(Path(x).exists() for x in (given, given.rpartition(":")[0]) if x):
        return given, given
    if not (name and policy):
        raise ValueError(f"cannot read the policy {given!r}: write NAME=file.py:function")
    return name, policy


def _as_dict(value: PolicyValue) -> dict[str, Any]:
    return vars(value) | {"checks": {name: check._asdict() for name, check in value.checks.items()}}
