"""An evaluator as it enters a benchmark: its class, its grid, and the tasks that it suits."""

import itertools
import numbers
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from kerneltd.agents.baselines.base import STEP_SIZES
from kerneltd.agents.saving.storage import EVALUATORS, evaluator_class, name_of
from kerneltd.analysis.experiments.experiment import Experiment
from kerneltd.analysis.experiments.settings import EVALUATOR_SETTINGS, Settings
from kerneltd.analysis.experiments.sweep.plan import axis_values
from kerneltd.analysis.experiments.tasks import check_agent
from kerneltd.core.arguments import as_choice, has_argument, parameters_of
from kerneltd.core.plugins import resolve

STEP_SIZE_NAMES = "step_size", "alpha", "learning_rate", "lr"
OURS = (
    *("auto", "td", "linear-td", "true-online-td", "gtd2", "tdc", "tdrc", "emphatic-td"),
    *("linear-lstd", "gptd", "neural-td"),
)


@dataclass(frozen=True)
class Entrant:
    """``agent`` is the setting of a sweep, and ``kind`` the class or function that it names."""

    name: str
    agent: Any
    kind: Any
    grid: dict[str, list[Any]]

    @staticmethod
    def of(name: str, given: Any, grid: Mapping[str, Any] | None) -> "Entrant":
        kind = kind_of(given)
        if not callable(kind):
            raise TypeError(
                f"{name} must be a class, or a function that builds an evaluator from gamma= and "
                f"its settings, so that each run gets a fresh one; got {given!r:.60}"
            )
        if grid is None:
            step_size = next((x for x in STEP_SIZE_NAMES if has_argument(kind, x)), None)
            grid = getattr(kind, "grid", {step_size: STEP_SIZES} if step_size else {})
        if not isinstance(grid, Mapping):
            raise TypeError(
                f"the grid of {name} is a dict of lists, such as {{'step_size': [0.1]}}"
            )
        entrant = Entrant(
            name,
            name_of(kind) or given,
            kind,
            {key: axis_values(key, x) for key, x in grid.items()},
        )
        entrant._check_keys()
        return entrant

    @property
    def settings(self) -> list[dict[str, Any]]:
        """Every combination of the grid's values."""
        rows = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, row, strict=True)) for row in rows]

    def unsuited(self, task: Any) -> str | None:
        """Why it cannot run on a task, if no setting of its grid gets as far as a step."""
        causes = []
        for setting in self.settings:
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._rehearse(
                        Experiment(Settings(task=task, agent=self.agent, agent_args=setting))
                    )
            except Exception as error:
                causes.append(" ".join(str(error).split()) or repr(error))
            else:
                return None
        return causes[0]

    def edges(self, setting: Mapping[str, Any]) -> list[str]:
        """The settings that are the least or the greatest of their axis, and could go further."""
        found = []
        for key, values in self.grid.items():
            is_range = len(values) > 1 and all(
                isinstance(x, numbers.Real) and not isinstance(x, bool) for x in values
            )
            is_bound = setting[key] == 0 or (key == "trace_decay" and setting[key] == 1)
            if is_range and not is_bound and setting[key] in (min(values), max(values)):
                found.append(key)
        return found

    @staticmethod
    def _rehearse(experiment: Experiment) -> None:
        assert experiment.task is not None
        check_agent(experiment.task.task, agent := experiment.make_agent())
        if hasattr(agent, "prepare"):
            agent.prepare(experiment.observation_space, experiment.steps)

    def _check_keys(self) -> None:
        arguments = parameters_of(self.kind)
        known = [name for name in arguments if name != "gamma"]
        is_open = any(x.kind is x.VAR_KEYWORD for x in arguments.values())
        kernel_settings = EVALUATOR_SETTINGS if name_of(self.kind) and "kernel" in known else ()
        for key in self.grid:
            if key == "gamma" or not (is_open or key in known or key in kernel_settings):
                raise ValueError(
                    f"the grid of {self.name} has {key!r}, which is not a setting of "
                    f"its class: choose from {', '.join(known) or 'none'}"
                )


def kind_of(given: Any) -> Any:
    """The class that one of our names or ``module:Class`` stands for, or else the object itself."""
    if isinstance(given, str) and ":" not in given:
        return evaluator_class(as_choice("agent", given, [*EVALUATORS, "module:Class"]))
    return resolve(given)


def by_class_name(agents: Iterable[Any]) -> dict[str, Any]:
    """Name each evaluator after its class, or as it was given where two would be alike."""
    agents = list(agents)
    names = [getattr(kind_of(agent), "__name__", str(agent)) for agent in agents]
    found = {
        name if names.count(name) == 1 else str(agent): agent
        for name, agent in zip(names, agents, strict=True)
    }
    if len(found) < len(agents):
        raise ValueError("an evaluator is named twice: name each once")
    return found
