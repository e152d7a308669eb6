"""Value the policies that some `Settings` name: the work of ``kerneltd value``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sources import make_policy, make_source
from kerneltd.analysis.value.estimation import rank_policies
from kerneltd.analysis.value.question import DEFAULT_GAMMA, Question
from kerneltd.analysis.value.results import PolicyValue, Ranking
from kerneltd.core.plugins import importable, is_import_path, resolve


class Valuation:
    """One run of ``kerneltd value``. ``given`` holds the values of its ``--policy`` flags."""

    def __init__(self, settings: Settings, given: Sequence[str], estimator: str | None) -> None:
        named = dict(map(_name_and_policy, given))
        if len(named) < len(given):
            raise ValueError("a policy is named twice: name each once")
        self._settings = settings
        self._code = [*vars(settings).values(), *named.values(), estimator]
        with importable(self._code):
            self._source, self.log_facts = make_source(settings)
            self._policies = {name: make_policy(settings, x) for name, x in named.items()}
        self._estimator = resolve(estimator) if is_import_path(estimator) else estimator
        if not named and settings.dataset is None:
            self._policies = {"uniform": make_policy(settings, None)}

    def run(self, per_step: bool, **options: Any) -> tuple[Ranking, dict[str, Any]]:
        """Return the ranking and its JSON form. ``options`` are passed on to `Question`."""
        settings, gamma = self._settings, self._settings.gamma
        if gamma is None:
            gammas = {defaults_for(self._source, x).gamma for x in self._policies.values()}
            has_own_gamma = len(gammas) == 1 and gammas != {DEFAULT_GAMMA} and not per_step
            gamma = gammas.pop() if has_own_gamma else DEFAULT_GAMMA
        question = Question.checked(gamma, steps=settings.steps, per_step=per_step, **options)
        origin = settings.env or Path(str(settings.dataset)).name
        with importable(self._code):
            ranking = rank_policies(
                self._source, self._policies, question, self._estimator, origin, with_exhibits=True
            )
        gains = {name: ranking.logger and ranking.gain(name) for name in ranking}
        return ranking, {
            "conclusion": ranking.conclusion,
            **{key: getattr(question, key) for key in ("gamma", "horizon", "per_step", "minimize")},
            "policies": {
                k: _as_dict(ranking[k]) | {"gain": x and x._asdict()} for k, x in gains.items()
            },
            "logger": ranking.logger and _as_dict(ranking.logger),
            "differences": [
                {"first": first, "second": second, **ranking.difference(first, second)._asdict()}
                for index, first in enumerate(ranking)
                for second in list(ranking)[index + 1 :]
            ],
            "dataset": self.log_facts,
        }


def _name_and_policy(given: str) -> tuple[str, str]:
    """Split ``name=policy``, unless the equals sign is part of a file's path."""
    name, equals, policy = given.partition("=")
    if not equals or any(Path(x).exists() for x in (given, given.rpartition(":")[0]) if x):
        return given, given
    if not (name and policy):
        raise ValueError(f"cannot read the policy {given!r}: write NAME=file.py:function")
    return name, policy


def _as_dict(value: PolicyValue) -> dict[str, Any]:
    checks = {name: check._asdict() for name, check in value.checks.items()}
    rate = value.success_rate and value.success_rate._asdict()
    return vars(value) | {"checks": checks, "success_rate": rate}
