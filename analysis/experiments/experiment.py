"""Build the env, the policy and the evaluator that some `Settings` describe."""

import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from kerneltd.agents.base import build_agent
from kerneltd.agents.contract import check_members
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.storage import EVALUATORS, evaluator_class
from kerneltd.agents.td.presets import PRESET_NAMES
from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.settings import CODE_SETTINGS, EVALUATOR_SETTINGS, Settings
from kerneltd.analysis.experiments.sources import make_policy, make_source
from kerneltd.analysis.result import Result
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import Yardstick
from kerneltd.core.arguments import as_choice, as_count
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.plugins import importable, is_import_path, resolve
from kerneltd.envs.base import MarkovRewardEnv
from kerneltd.experience.inspection.layers import is_library_class


class Experiment:
    """The settings, with every default filled in from the env."""

    _truth: Yardstick | None = None  # kept from the first run, if it is the same for every seed

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        with self.importable():
            if settings.dataset is not None and settings.policy is not None:
                raise ValueError("a log cannot be run again under another policy: leave policy out")
            self.source, self.log_facts = make_source(settings)
            self.policy = make_policy(settings, settings.policy)
        self.defaults = defaults = defaults_for(self.source, self.policy)
        self.steps = as_count("steps", _default(settings.steps, defaults.steps), high=MAX_STEPS)
        self.gamma = _default(settings.gamma, defaults.gamma)
        self.agent = _default(settings.agent, defaults.agent)
        if isinstance(self.agent, str) and ":" not in self.agent:
            as_choice("agent", self.agent, [*EVALUATORS, "module:Class"])
        self.is_builtin = isinstance(self.agent, str) and self.agent in EVALUATORS
        self._class = evaluator_class(self.agent) if self.is_builtin else resolve(self.agent)

    def importable(self) -> AbstractContextManager[None]:
        """The context in which to call the user's code that the settings name."""
        return importable(vars(self.settings).values())

    def run(self, agent: Any, seed: int, callbacks: Iterable[Any] = (), **options: Any) -> Result:
        options |= self.truth_options() | ({"truth": self._truth} if self._truth else {})
        with self.importable():
            result = evaluate(
                agent, self.source, self.steps, self.policy, seed, callbacks, **options
            )
        if self.is_reusable and result.yardstick and result.yardstick.source == "true_value":
            self._truth = result.yardstick
        return result

    def users_code(self) -> list[Any]:
        """The objects of the run that the user wrote."""
        given = (getattr(self.settings, name) for name in CODE_SETTINGS if name != "policy")
        code = [*(resolve(x) if is_import_path(x) else x for x in given), self.policy]
        code.append(getattr(self.source, "unwrapped", None))
        code = [x for x in code if not isinstance(x, str | None)]
        # A library's function may still close over something of the user's.
        owners = [x if isinstance(x, FunctionType) and not x.__closure__ else type(x) for x in code]
        return [x for x, owner in zip(code, owners, strict=True) if not is_library_class(owner)]

    @cached_property
    def is_reusable(self) -> bool:
        """Whether several seeds can share this object. A user's code might keep state."""
        is_ours = isinstance(getattr(self.source, "unwrapped", None), MarkovRewardEnv)
        return is_ours and self.is_builtin and not self.settings.env_args and not self.users_code()

    def truth_options(self) -> dict[str, Any]:
        settings = self.settings
        sizes = {"rollouts": settings.rollouts or 0, "held_out": settings.held_out}
        return {"truth": resolve(settings.truth), **sizes}

    def make_agent(self, seed: int = 0) -> Any:
        with self.importable():
            if self.is_builtin:
                return build_agent(self._class, self._recipe(seed))
            agent = self._class(gamma=self.gamma, **self.settings.agent_args)
        if self.settings.gamma is not None and not np.isclose(check_members(agent), self.gamma):
            raise ValueError(
                f"{type(agent).__name__} was given gamma {self.gamma} but has {agent.gamma}: "
                "keep the argument as its gamma"
            )
        return agent

    def unused(self) -> set[str]:
        """The evaluator's settings that were given, and that this evaluator does not read."""
        given = {name.partition(".")[0] for name in self.settings.given()}
        return given & EVALUATOR_SETTINGS - self._built[0].read

    @property
    def preset(self) -> str | None:
        """The preset that the evaluator follows, if any."""
        return self._built[0].preset

    def preset_in_words(self) -> str | None:
        """The preset's name and origin, with a warning of the error that it cannot go below."""
        if (preset := self.preset) is None:
            return None
        text = f"{preset}, {PRESET_NAMES[preset]}"
        if preset != "2ii":
            return text
        agent = self._built[1]
        floor = self.defaults.error_floor(agent.kernel, agent.gamma, agent.regularization)
        if floor is None:
            return text
        cost = f"whose strong regularisation alone gives an error of {floor:.2g}"
        return f"{text}, {cost}: try --preset 2i"

    @cached_property
    def _built(self) -> tuple[Recipe, Any]:
        """A recipe that has recorded which settings were read, and the evaluator if built in."""
        recipe = self._recipe(0)
        if not self.is_builtin:
            recipe.take("agent_args")
            return recipe, None
        with self.importable(), warnings.catch_warnings(action="ignore"):  # the real one warns
            return recipe, build_agent(self._class, recipe)

    def _recipe(self, seed: int) -> Recipe:
        given = {k: v for k, v in self.settings.given().items() if k in EVALUATOR_SETTINGS}
        return Recipe(given, self.defaults, self.gamma, self.steps, seed)


def refuse_unused(unused: Iterable[set[str]]) -> None:
    """Raise a ValueError for any setting that none of the evaluators reads."""
    if names := sorted(set.intersection(*unused)):
        raise ValueError(
            f"{' and '.join(names)} would have no effect with this agent, kernel and env: "
            "leave it out, or choose an agent, kernel or preset that uses it"
        )


def _default(value: Any, default: Any) -> Any:
    return default if value is None else value
