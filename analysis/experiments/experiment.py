"""Build the env, the policy and the evaluator that some `Settings` describe."""

import copy
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from kerneltd.agents.base import build_agent
from kerneltd.agents.contract import check_members, require_ratio
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.storage import EVALUATORS, evaluator_class
from kerneltd.agents.td.presets import PRESET_NAMES
from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.settings import CODE_SETTINGS, EVALUATOR_SETTINGS, Settings
from kerneltd.analysis.experiments.sources import check_task_alone, make_policies, make_source
from kerneltd.analysis.experiments.task_runs import TaskRuns, runs_of
from kerneltd.analysis.experiments.tasks import check_agent
from kerneltd.analysis.result import Result
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import Yardstick, check_coverage
from kerneltd.core.arguments import as_choice, as_count, has_argument, parameters_of
from kerneltd.core.generators import seeded_generators
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.plugins import importable, is_import_path, resolve
from kerneltd.core.seeds import Purpose
from kerneltd.envs.base import ExactEnv
from kerneltd.experience.inspection.layers import is_library_class, spaces_of
from kerneltd.experience.streams import Stream


class Experiment:
    """The settings, with every default filled in from the env."""

    source: Any
    steps: int
    _truth: Yardstick | None = None  # kept from the first run, if it is the same for every seed

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        with self.importable():
            self.task = None if settings.task is None else runs_of(settings.task)
            if self.task is None:
                self._open_source()
            else:
                self._open_task(self.task)
        self.steps = as_count("steps", _default(settings.steps, self.steps), high=MAX_STEPS)
        usual = self.defaults.agent if self.target_policy is None else "auto"
        self.agent = _default(settings.agent, usual)
        if isinstance(self.agent, str) and ":" not in self.agent:
            as_choice("agent", self.agent, [*EVALUATORS, "module:Class"])
        self.is_builtin = isinstance(self.agent, str) and self.agent in EVALUATORS
        self._class = evaluator_class(self.agent) if self.is_builtin else resolve(self.agent)

    def importable(self) -> AbstractContextManager[None]:
        """The context in which to call the user's code that the settings name."""
        return importable(vars(self.settings).values())

    @property
    def observation_space(self) -> Any:
        return spaces_of(self.source)[0]

    def run(self, agent: Any, seed: int, callbacks: Iterable[Any] = (), **options: Any) -> Result:
        options |= self.run_options(seed) | ({"truth": self._truth} if self._truth else {})
        with self.importable():
            result = evaluate(
                agent, self.source, self.steps, self.policy, seed, callbacks, **options
            )
        is_exact = result.yardstick and result.yardstick.source == "true_value"
        if self.is_reusable and is_exact and self.task is None:
            self._truth = result.yardstick
        return result

    def run_cell(self, seed: int, callbacks: Iterable[Any], **options: Any) -> Result:
        """Build an evaluator and run it, so that the result depends on the seed alone."""
        if self.task is None:
            # A user's policy or evaluator may hold a generator, which earlier cells have advanced.
            with seeded_generators(seed, *self.users_code()):
                return self.run(self.make_agent(seed), seed, callbacks, **options)
        with self.importable():
            # These come first, so that nothing that an evaluator draws can change them.
            recording, truth = self.task.recording(self.steps, seed), self.task.yardstick(seed)
            if not self.is_builtin:  # which might write to what it is given
                recording = copy.deepcopy(recording)
            with seeded_generators(seed, *self.users_code(), purpose=Purpose.EVALUATOR):
                check_agent(self.task.task, agent := self.make_agent(seed))
                source: Any = recording
                return evaluate(agent, source, None, None, seed, callbacks, truth=truth, **options)

    def check_off_policy(self) -> None:
        """Refuse an evaluator that takes no ratio, and policies that give none."""
        if self.target_policy is None:
            return
        with self.importable(), warnings.catch_warnings(action="ignore"):  # the real one warns
            require_ratio(self._built[1] if self.is_builtin else self.make_agent())
            if self.task is None or not self.task.is_named:
                with Stream(self.source, 1, self.policy, 0, target=self.target_policy) as stream:
                    check_coverage(stream)

    def users_code(self) -> list[Any]:
        """The objects of the run that the user wrote."""
        others = [name for name in CODE_SETTINGS if name not in ("policy", "target_policy")]
        given = (getattr(self.settings, name) for name in others)
        code = [resolve(x) if is_import_path(x) else x for x in given]
        if self.task is not None and self.task.is_named:
            code += [x for x in self.settings.agent_args.values() if callable(x)]
        else:
            code += [self.policy, getattr(self.source, "unwrapped", None), self.target_policy]
        code = [x for x in code if not isinstance(x, str | None)]
        # A library's function may still close over something of the user's.
        owners = [x if isinstance(x, FunctionType) and not x.__closure__ else type(x) for x in code]
        return [x for x, owner in zip(code, owners, strict=True) if not is_library_class(owner)]

    @cached_property
    def is_reusable(self) -> bool:
        """Whether several seeds can share this object. A user's code might keep state."""
        is_ours = isinstance(getattr(self.source, "unwrapped", None), ExactEnv)
        is_ours = is_ours and not self.settings.env_args and (not self.task or self.task.is_named)
        return is_ours and self.is_builtin and not self.users_code()

    def run_options(self, seed: int = 0) -> dict[str, Any]:
        """The arguments of `evaluate` and `compare` that say what is measured, and against what."""
        settings, options = self.settings, {"target_policy": self.target_policy}
        if self.task is not None:
            return options | {"truth": self.task.yardstick(seed)}
        sizes = {"rollouts": settings.rollouts or 0, "held_out": settings.held_out}
        return options | {"truth": resolve(settings.truth), **sizes}

    def make_agent(self, seed: int = 0) -> Any:
        with self.importable():
            if self.is_builtin:
                return build_agent(self._class, self._recipe(seed))
            agent = self._class(
                gamma=self.gamma, **self._offered(seed) | dict(self.settings.agent_args)
            )
        if self.settings.gamma is not None and not np.isclose(check_members(agent), self.gamma):
            raise ValueError(
                f"{type(agent).__name__} was given gamma {self.gamma} but has {agent.gamma}: "
                "keep the argument as its gamma"
            )
        return agent

    def unused(self) -> set[str]:
        """The evaluator's settings that were given, and that this evaluator does not read."""
        given, read = self.settings.given(), self._built[0].read
        unread = {name for name in given if name in EVALUATOR_SETTINGS and name not in read}
        if self.is_builtin:
            unread |= {f"agent_args.{key}" for key in self.settings.agent_args if key not in read}
        return unread

    @property
    def preset(self) -> str | None:
        """The preset that the evaluator follows, if any."""
        return self._built[0].preset

    @property
    def revision(self) -> int:
        """1 if the evaluator has defaults that earlier releases did not give it, or else 0."""
        return int(self._built[0].has_scaled_defaults)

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
            return recipe, None
        with self.importable(), warnings.catch_warnings(action="ignore"):  # the real one warns
            return recipe, build_agent(self._class, recipe)

    def _recipe(self, seed: int) -> Recipe:
        given = {k: v for k, v in self.settings.given().items() if k in EVALUATOR_SETTINGS}
        arguments = dict(self.settings.agent_args)
        if twice := sorted(given.keys() & arguments.keys()):
            raise ValueError(
                f"{twice[0]} is given both by itself and as an agent argument: give it once"
            )
        given |= {name: value for name, value in arguments.items() if value is not None}
        recipe = Recipe(given, self.defaults, self.gamma, self.steps, seed)
        if self.task is not None:
            recipe.task_features, recipe.task_weights = (
                self.task.features(seed),
                self.task.task.weights,
            )
        return recipe

    def _offered(self, seed: int) -> dict[str, Any]:
        """What a task gives a user's class, if that takes it."""
        if self.task is None:
            return {}
        features, weights = self.task.features(seed), self.task.task.weights
        if features is None and has_argument(self._class, "features"):
            argument = parameters_of(self._class)["features"]
            features = self.defaults.features if argument.default is argument.empty else None
        offered = {"features": features, "weights": copy.copy(weights), "seed": seed}
        wanted = {name: x for name, x in offered.items() if has_argument(self._class, name)}
        arguments = parameters_of(self._class)
        return {
            k: x
            for k, x in wanted.items()
            if x is not None or arguments[k].default is arguments[k].empty
        }

    def _open_source(self) -> None:
        settings = self.settings
        if settings.dataset is not None and settings.policy is not None:
            raise ValueError("a log cannot be run again under another policy: leave policy out")
        self.source, self.log_facts = make_source(settings)
        self.policy, self.target_policy = make_policies(settings)
        self.defaults = defaults_for(self.source, self.policy)
        self.steps, self.gamma = self.defaults.steps, _default(settings.gamma, self.defaults.gamma)

    def _open_task(self, runs: TaskRuns) -> None:
        check_task_alone(self.settings)
        task, self.defaults, self.log_facts = runs.task, runs.defaults, None
        self.source, self.policy, self.target_policy = task.env, task.policy, task.target_policy
        self.steps, self.gamma = task.steps, task.gamma


def refuse_unused(unused: Iterable[set[str]]) -> None:
    """Raise a ValueError for any setting that none of the evaluators reads."""
    if names := sorted(set.intersection(*unused)):
        raise ValueError(
            f"{' and '.join(names)} would have no effect with this agent, kernel and env: "
            "leave it out, or choose an agent, kernel or preset that uses it"
        )


def _default(value: Any, default: Any) -> Any:
    return default if value is None else value
