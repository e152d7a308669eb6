"""What the evaluators that tune themselves share: their inputs, and what is known of them."""

from abc import abstractmethod
from typing import Any

import gymnasium as gym

from kerneltd.agents.base import Agent
from kerneltd.agents.kernels.linear import FeatureMap, apply_feature_map
from kerneltd.agents.linear.columns import Columns
from kerneltd.core.limits import MAX_WIDTH
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn


class SelfTuning(Agent):
    """Its *inputs* are the flattened observations, or what ``features`` makes of them."""

    features: FeatureMap | None
    _columns = Columns()
    _tunes_itself = True

    def prepare(self, observation_space: gym.Space[Any] | None, steps: int) -> None:
        super().prepare(observation_space, steps)
        if observation_space is not None and not self.steps:
            self._columns = Columns.of_space(observation_space)

    def _check_width(self, width: int) -> None:
        super()._check_width(width)
        if self.features is None:
            self._check_inputs(width)

    def _check_inputs(self, width: int) -> None:
        if width > MAX_WIDTH:
            fix = "pass a feature map as features=..." if self.features is None else "use fewer"
            raise ValueError(
                f"observations have {width:,} dimensions, and the limit is {MAX_WIDTH:,}: for "
                f"images and other large observations, {fix}"
            )

    @property
    @abstractmethod
    def _input_width(self) -> int | None:
        """That of the inputs so far, if there were any."""

    def _inputs(self, points: Floats) -> Floats:
        if self.features is None or not len(points):
            return points
        inputs = apply_feature_map(self.features, points)
        self._check_inputs(inputs.shape[1])
        if self._input_width not in (None, inputs.shape[1]):
            raise ValueError("the feature map must always give the same number of features")
        return inputs

    def _inputs_of_steps(self, points: Floats) -> Floats:
        """`_inputs` of states that alternate with their successors."""
        inputs = self._inputs(points)
        if self.features is not None and len(points) > 2:
            # A batched map may round equal observations differently, which would cut trajectories.
            same = (points[1:-1:2] == points[2::2]).all(axis=1)
            inputs[1:-1:2][same] = inputs[2::2][same]
        return inputs

    def _known_columns(self, width: int) -> Columns:
        if self.features is not None:
            return Columns().completed(width, None, "feature")
        return self._columns.completed(width, self._schema, "observation")

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned |= {kind}
            warn(message)
