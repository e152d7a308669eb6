"""What the baselines share: steps as rows, features of observations, and saving a rule's arrays."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from kerneltd.agents.base import Agent, Outcome
from kerneltd.agents.baselines.rule import (
    COLUMNS,
    NOT_FINITE,
    RATIO,
    REWARD,
    STEP_SIZE,
    TERMINATED,
    TRUNCATED,
    apply_rule,
)
from kerneltd.agents.compiled import specialised
from kerneltd.agents.contract import DivergenceError
from kerneltd.agents.saving.state import Reader, State, nested
from kerneltd.agents.td.schedules import Schedule, value_at, values_from
from kerneltd.core.types import Floats
from kerneltd.experience.observations import Observation, layout_of
from kerneltd.experience.transitions import Transitions, ratios_of

STEP_SIZES = [2.0**power for power in range(-18, 1)]  # as in Ghiassian and Sutton (2021)
TRACE_DECAYS = [0.0, 0.5, 0.9]


class Baseline(Agent):
    """An evaluator that learns from rows of outcomes, whether they come singly or in batches."""

    step_size: Schedule = 1.0
    _takes_ratio = True
    _layout: Any = None  # of the first observation, in which form a feature map gets them all

    def _update_one(
        self, here: Floats, there: Floats, outcome: Outcome, original: Observation
    ) -> None:
        if not self.steps:
            self._layout = layout_of(original)
        step_size = value_at("step_size", self.step_size, self.steps + 1)
        self._learn(np.array((here, there), float), np.array(((*outcome, step_size),), float))
        self._width = len(here)

    def _update_many(self, transitions: Transitions, points: Floats) -> None:
        if not self.steps:
            self._layout = layout_of(transitions.observations[0])
        outcomes, ratios = np.empty((len(transitions), COLUMNS)), ratios_of(transitions)
        outcomes[:, REWARD], outcomes[:, RATIO] = (
            transitions.rewards,
            1.0 if ratios is None else ratios,
        )
        outcomes[:, TERMINATED], outcomes[:, TRUNCATED] = (
            transitions.terminated,
            transitions.truncated,
        )
        outcomes[:, STEP_SIZE] = values_from(
            "step_size", self.step_size, self.steps + 1, len(outcomes)
        )
        self._learn(points, outcomes)
        self._width = points.shape[1]

    @abstractmethod
    def _learn(self, points: Floats, outcomes: Floats) -> None:
        """Learn from steps whose states and successors alternate in ``points``, and count them."""

    def _blown_up(self) -> DivergenceError:
        return DivergenceError(
            f"{type(self).__name__} blew up at step {self.steps + 1:,}: lower its step size, or "
            "off-policy use a method that converges there, such as TDRC",
            self.steps + 1,
        )


class RuleBaseline(Baseline):
    """A baseline whose learning is a compiled rule, which `_start` is given."""

    _learned: tuple[str, ...] = "_rule", "_previous", "_apply"
    _rule: Any = None
    _previous: Floats
    _apply: Callable[..., int]

    def _start(self, rule: Any, width: int) -> None:
        self._rule, self._previous, matrix = rule, np.zeros(width + 1), np.zeros((0, 0))
        self._apply = _compiled(type(rule), rule, self._previous, matrix)

    def _advance(self, points: Floats, features: Floats, outcomes: Floats) -> None:
        done = self._apply(self._rule, self.gamma, self._previous, points, features, outcomes)
        if done == NOT_FINITE:
            raise ValueError("the features must be finite: remove every NaN and infinity from them")
        self.steps += done
        if done < len(outcomes):
            self._width = points.shape[1]
            raise self._blown_up()

    def _rule_arrays(self) -> State:
        return {k: x for k, x in self._rule._asdict().items() if isinstance(x, np.ndarray)}

    def _state(self) -> State:
        if self._rule is None:
            return {}
        arrays = nested("rule", self._rule_arrays()) | {"previous": self._previous}
        return {name: array.copy() for name, array in arrays.items()}

    def _restore_rule(self, saved: Reader, rule: Any) -> None:
        """Fill a new rule's arrays."""
        self._start(rule, self._width or 0)
        self._previous[:] = saved.array("previous", len(self._previous))
        for name, array in self._rule_arrays().items():
            array[...] = saved.array(f"rule/{name}", *array.shape)


_COMPILED: dict[type, Callable[..., int]] = {}


def _compiled(kind: type, rule: Any, vector: Floats, matrix: Floats) -> Callable[..., int]:
    """The loop for one kind of rule. numba's dispatch would cost more than a step."""
    if kind not in _COMPILED:
        _COMPILED[kind] = specialised(apply_rule, rule, 1.0, vector, matrix, matrix, matrix)
    return _COMPILED[kind]
