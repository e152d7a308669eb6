"""Neural TD(0), with a replay buffer and a target network."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from kerneltd.agents.baselines.base import Baseline
from kerneltd.agents.baselines.features import (
    Features,
    as_features,
    features_of,
    layout_state,
    restored_layout,
)
from kerneltd.agents.baselines.rule import COLUMNS, RATIO, REWARD, STEP_SIZE, TERMINATED
from kerneltd.agents.linear.network import Network
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.agents.td.schedules import Schedule, as_schedule
from kerneltd.core.arguments import as_count, as_discount, as_finite
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats

_BATCH, _CAPACITY = 64, 50_000
_TARGET_PERIOD = 10  # gradient steps: few, since a value moves back one step with each copy
_LAST_SCALING = 4096  # the step after which the scales are fixed, so that learning can settle


class NeuralTD(Baseline):
    """Semi-gradient TD(0) on a neural network, with replay and a target network (Mnih et al. 2015).

    The network has two layers of 64 ReLUs, in NumPy, and is trained by Adam on batches of 64 from
    the latest 50,000 steps. Observations and rewards are scaled by the data.

    Args:
        gamma: the discount factor γ, in [0, 1].
        features: a function from n observations to an (n, d) array, which is then the input as it
            stands. By default the input is the standardised observation.
        step_size: Adam's. It is a number, or a function of the update's number, counted from 1.
        train_every: the number of transitions from one gradient step to the next.
        seed: the seed of the first weights, and of the batches.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``features`` is not a function.
    """

    grid: ClassVar[dict[str, list[Any]]] = {"step_size": [2.0**power for power in (-11, -9, -7)]}
    _learned = "_network", "_target", "_rows", "_scales"
    _network: Network
    _target: Network
    _rows: Floats  # a ring of steps: the outcome, the input, and the successor's
    _scales: Floats  # the inputs' means, their spreads, and last the unit of the values

    def __init__(
        self,
        gamma: float,
        features: Features | None = None,
        step_size: Schedule = 0.002,
        train_every: int = 8,
        seed: int = 0,
    ) -> None:
        self.gamma, self.features = as_discount(gamma), features and as_features(features)
        self.step_size = as_schedule("step_size", step_size)
        self.train_every, self.seed = (
            as_count("train_every", train_every),
            as_count("seed", seed, 0),
        )

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        options = {"seed": recipe.seed} | recipe.arguments_of(cls, "features", "gamma")
        return cls(recipe.gamma, recipe.features(needed=False)[0], **options)

    def _learn(self, points: Floats, outcomes: Floats) -> None:
        rows = np.hstack([outcomes, self._inputs(points).reshape(len(outcomes), -1)])
        if not self.steps:
            self._start((rows.shape[1] - COLUMNS) // 2)
        self._rows = ensure_capacity(self._rows, min(self.steps + len(rows), _CAPACITY))
        for row in rows:
            self._rows[self.steps % _CAPACITY] = row
            self.steps += 1
            if self.steps.bit_count() == 1 and self.steps <= _LAST_SCALING:
                self._rescale(self._rows[: self.steps])
            if self.steps % self.train_every == 0:
                self._train(self.steps // self.train_every, row[STEP_SIZE])

    def _train(self, number: int, step_size: float) -> None:
        if (number - 1) % _TARGET_PERIOD == 0:
            self._target.arrays[:] = self._network.arrays
        rng = np.random.default_rng((self.seed, number))
        batch = self._rows[rng.integers(min(self.steps, _CAPACITY), size=_BATCH)]
        here, there = (
            self._scaled(batch[:, COLUMNS:].reshape(2 * _BATCH, -1))
            .reshape(_BATCH, 2, -1)
            .swapaxes(0, 1)
        )
        with np.errstate(over="ignore", invalid="ignore"):
            onward = self.gamma * (1 - batch[:, TERMINATED]) * self._target(there)
            targets = (batch[:, REWARD] / self._scales[-1] + onward).astype(np.float32)
            self._network.learn(here, targets, float(step_size), batch[:, RATIO].astype(np.float32))
        if not np.isfinite(self._network.arrays[-1]).all():
            self._network.arrays[:], self.steps = self._target.arrays, self.steps - 1
            raise self._blown_up()

    def _rescale(self, rows: Floats) -> None:
        """The unit is a reward's size times the root of the horizon, between one reward and all."""
        width, leak = len(self._scales) // 2, 1 - self.gamma * (1 - rows[:, TERMINATED].mean())
        if self.features is None:
            inputs = rows[:, COLUMNS : COLUMNS + width]
            varies = np.ptp(inputs, axis=0) > 0
            self._scales[:-1] = np.r_[inputs.mean(axis=0), np.where(varies, inputs.std(axis=0), 1)]
        size = np.sqrt(np.mean(np.square(rows[:, REWARD])) / max(leak, 1 / len(rows)))
        self._scales[-1] = size or 1.0

    def _start(self, width: int) -> None:
        self._network, self._target = (
            Network(width + 1, np.random.default_rng(self.seed)) for _ in range(2)
        )
        self._rows, self._scales = (
            np.zeros((0, COLUMNS + 2 * width)),
            np.r_[np.zeros(width), np.ones(width + 1)],
        )

    def _inputs(self, points: Floats) -> Floats:
        if self.features is None:
            return points
        count = len(self._scales) // 2 if self.steps else None
        return as_finite("the features", features_of(self.features, points, self._layout, count))

    def _scaled(self, inputs: Floats) -> np.ndarray:
        """As the network takes them, with a constant last."""
        width, scaled = inputs.shape[1], np.ones((len(inputs), inputs.shape[1] + 1), np.float32)
        scaled[:, :-1] = ((inputs - self._scales[:width]) / self._scales[width:-1]).clip(-1e6, 1e6)
        return scaled

    def _predict(self, points: Floats) -> Floats:
        return self._scales[-1] * self._network(self._scaled(self._inputs(points))).astype(float)

    def _state(self) -> State:
        if not self.steps:
            return {}
        networks = {"network": self._network.arrays, "target": self._target.arrays}
        arrays = networks | {
            "rows": self._rows[: min(self.steps, _CAPACITY)],
            "scales": self._scales,
        }
        return {name: array.copy() for name, array in arrays.items()} | layout_state(self._layout)

    def _restore(self, saved: Reader) -> None:
        if not self.steps:
            return
        self._start(width := len(saved.array("scales", None)) // 2)
        self._layout, self._scales = restored_layout(saved), saved.array("scales", 2 * width + 1)
        require((self._scales[width:] > 0).all(), "scales")
        self._rows = saved.array("rows", min(self.steps, _CAPACITY), self._rows.shape[1])
        for name, network in {"network": self._network, "target": self._target}.items():
            network.arrays[:] = saved.array(name, *network.arrays.shape, dtype=np.float32)
        self._network.steps = self.steps // self.train_every
