"""What the linear baselines share. Each adds only its rule."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.baselines.base import STEP_SIZES, RuleBaseline
from kerneltd.agents.baselines.features import (
    Features,
    as_features,
    features_of,
    layout_state,
    restored_layout,
)
from kerneltd.agents.contract import DivergenceError
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.state import Reader, State
from kerneltd.agents.td.schedules import Schedule, as_schedule
from kerneltd.core.arguments import as_column, as_discount, as_finite, as_number, as_positive
from kerneltd.core.types import Floats
from kerneltd.experience.observations import Observations, as_batch, layout_of

_BLOCK = 2**16  # numbers of features that are computed at once, which keeps them in cache


class LinearBaseline(RuleBaseline):
    """V(s) = w·features(s). ``weights`` is the first w, and the rule's array ``w`` the present."""

    grid: ClassVar[dict[str, list[Any]]] = {"step_size": STEP_SIZES}

    def __init__(
        self,
        features: Features,
        gamma: float,
        step_size: Schedule = 0.1,
        trace_decay: float = 0.0,
        weights: ArrayLike | None = None,
    ) -> None:
        self.features, self.gamma = as_features(features), as_discount(gamma)
        self.step_size = as_schedule("step_size", step_size)
        self.trace_decay = as_number("trace_decay", trace_decay, 0, 1)
        self.weights = None if weights is None else as_column("weights", weights).tolist()

    @property
    def learned_weights(self) -> Floats | None:
        """A copy of the present w. Before any update it is ``weights``, or None with none given."""
        w = self.weights if self._rule is None else self._rule.w
        return None if w is None else np.array(w)

    def predict(self, observations: Observations) -> Floats:
        """Estimate the values of states, as w·features.

        Args:
            observations: n observations. Pass a single one as ``[observation]``.

        Returns:
            An array of shape (n,). Before any update it is that of ``weights``, or all zeros.

        Raises:
            ValueError: if the observations or their features are not finite, or have another shape.
        """
        points, w = self._read_points(observations), self.learned_weights
        if w is None or not len(points):
            return np.zeros(len(points))
        layout = self._layout or layout_of(as_batch("observations", observations)[0])
        return self._values(points, w, layout)

    @abstractmethod
    def _new_rule(self, w: Floats) -> Any:
        """The rule, with these first weights."""

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        options = recipe.arguments_of(cls, "features", "gamma")
        features, weights = recipe.features()
        return cls(features, recipe.gamma, **{"weights": weights} | options)

    def _learn(self, points: Floats, outcomes: Floats) -> None:
        if self._rule is not None and len(points) * len(self._rule.w) <= _BLOCK:
            return self._learn_block(points, outcomes)
        before = self.steps, self._width, self._state()
        try:  # The user's features may fail halfway.
            if self._rule is None:
                self._start(self._new_rule(self._first_weights(points[:1])), points.shape[1])
            size = max(_BLOCK // (2 * len(self._rule.w)), 1)
            for start in range(0, len(outcomes), size):
                self._learn_block(
                    points[2 * start : 2 * (start + size)], outcomes[start : start + size]
                )
        except DivergenceError:
            raise
        except BaseException:
            (self.steps, self._width, state), self._rule = before, None
            self._restore(Reader(state))
            raise

    def _learn_block(self, points: Floats, outcomes: Floats) -> None:
        features = features_of(self.features, points, self._layout, len(self._rule.w))
        self._advance(points, features, outcomes)

    def _first_weights(self, point: Floats) -> Floats:
        if self.weights is not None:
            return np.array(self.weights)
        return np.zeros(features_of(self.features, point, self._layout, None).shape[1])

    def _predict(self, points: Floats) -> Floats:
        return self._values(points, self._rule.w, self._layout)

    def _values(self, points: Floats, w: Floats, layout: Any) -> Floats:
        size = max(_BLOCK // len(w), 1)
        blocks = (points[start : start + size] for start in range(0, len(points), size))
        with np.errstate(invalid="ignore"):
            values = [features_of(self.features, block, layout, len(w)) @ w for block in blocks]
        return as_finite("the features' values", np.concatenate(values))

    def _state(self) -> State:
        return {} if self._rule is None else super()._state() | layout_state(self._layout)

    def _restore(self, saved: Reader) -> None:
        if self.steps or "previous" in saved:
            self._restore_rule(saved, self._new_rule(saved.array("rule/w", None).copy()))
            self._layout = restored_layout(saved)


class GradientBaseline(LinearBaseline):
    """One that also learns h, the linear estimate of the expected TD error, at a step size ηα."""

    grid: ClassVar[dict[str, list[Any]]] = {"step_size": STEP_SIZES, "eta": [1 / 16, 1.0, 16.0]}

    def __init__(
        self,
        features: Features,
        gamma: float,
        step_size: Schedule = 0.1,
        trace_decay: float = 0.0,
        weights: ArrayLike | None = None,
        *,
        eta: float = 1.0,
    ) -> None:
        super().__init__(features, gamma, step_size, trace_decay, weights)
        self.eta = as_positive("eta", eta)
