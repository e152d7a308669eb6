"""`KernelLSTD`: the evaluator that needs no tuning."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from kerneltd.agents.base import Agent
from kerneltd.agents.kernels import KERNELS
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.kernels.linear import FeatureMap, apply_feature_map, check_feature_map
from kerneltd.agents.lstd.buffer import TransitionBuffer
from kerneltd.agents.lstd.folds import make_folds
from kerneltd.agents.lstd.intervals import Influence, Interval
from kerneltd.agents.lstd.selection import FAMILIES, UserChoices, select
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.arguments import (
    as_choice,
    as_column,
    as_count,
    as_discount,
    as_number,
    as_positive,
)
from kerneltd.core.limits import MAX_BYTES, MAX_LSTD_WIDTH, MAX_RANK
from kerneltd.core.plugins import resolve
from kerneltd.core.threads import threaded
from kerneltd.core.types import Floats
from kerneltd.experience.observations import Observations
from kerneltd.experience.transitions import Transitions


class KernelLSTD(Agent):
    """Regularised kernel LSTD(λ) that chooses its settings from the data.

    `update` only stores a transition. The fit happens at the next `predict`, depends on the stored
    transitions alone, and takes a second or two. `chosen` then tells what was picked.

    Args:
        gamma: the discount γ, in [0, 1].
        kernel: "matern" or "gaussian" fixes the family. A kernel object is used as it is, on
            unscaled observations unless ``scale`` is given.
        scale: what each coordinate of an observation is divided by.
        regularization: λ in (A/n + λI)w = b/n. A constant offset is always left unregularised.
        trace_decay: the λ of LSTD(λ).
        features: a function from an (n, width) array of flattened observations to an (n, p)
            array, for images and other wide observations.
        rank: the most centres.
        capacity: the most transitions that are kept. Beyond it the oldest are dropped.
    """

    _learned = "_buffer", "_fit"
    _buffer: TransitionBuffer | None = None
    _fit: "_Fit | None" = None

    def __init__(
        self,
        gamma: float,
        kernel: Any = None,
        *,
        scale: Any = None,
        regularization: float | None = None,
        trace_decay: float | None = None,
        features: FeatureMap | None = None,
        rank: int = 800,
        capacity: int = 100_000,
    ) -> None:
        self.gamma = as_discount(gamma)
        if isinstance(kernel, str):
            as_choice("kernel family", kernel, FAMILIES)
        elif kernel is not None:
            kernel = as_kernel(kernel)
        if scale is not None:
            scale = [as_positive("scale", x) for x in as_column("scale", scale)]
        if regularization is not None:
            regularization = as_number("regularization", regularization, 0)
        if trace_decay is not None:
            trace_decay = as_number("trace_decay", trace_decay, 0, 1)
        check_feature_map(features)
        self.kernel, self.scale, self.features = kernel, scale, features
        self.regularization, self.trace_decay = regularization, trace_decay
        self.rank = as_count("rank", rank, high=MAX_RANK)
        self.capacity = as_count("capacity", capacity, high=MAX_BYTES // (8 * max(self.rank, 256)))

    def update(
        self,
        observation: Any,
        reward: float,
        next_observation: Any,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Store one transition."""
        points, *outcome = self._read_one(
            observation, reward, next_observation, terminated, truncated
        )
        self._store(np.array([outcome]), points)

    def update_batch(self, transitions: Transitions) -> None:
        """The same as calling `update` on each transition, but faster."""
        points = self._read_batch(transitions)
        if len(points):
            outcomes = transitions.rewards, transitions.terminated, transitions.truncated
            self._store(np.column_stack(outcomes), points)

    def predict(self, observations: Any) -> Floats:
        """The estimated values of n observations, with shape (n,). With no data they are zero."""
        points = self._read_points(observations)
        if self._buffer is None or not len(points):
            return np.zeros(len(points))
        fit = self._fitted()
        return self._finite(fit.unit * fit.model(self._mapped(points)))

    def interval(self, observations: Any, confidence: float = 0.9) -> Interval[Floats]:
        """A confidence interval for V(x), at each of n observations like those in the data."""
        confidence = as_number("confidence", confidence, 0, 1, "()")
        points, fit = self._read_points(observations), self._fitted(10)
        found = fit.influence.at(self._mapped(points), confidence)
        return Interval(*(self._finite(fit.unit * part) for part in found))

    def start_value(
        self, confidence: float = 0.9, starts: Observations | None = None
    ) -> Interval[float]:
        """A confidence interval for the policy's value from the start distribution.

        That distribution is represented by the first states of the stored episodes, or by
        ``starts``: a sample from it, or the one state in which every episode begins.
        """
        confidence, fit = as_number("confidence", confidence, 0, 1, "()"), self._fitted(10)
        if starts is None:
            data = fit.data
            if data.breaks().mean() > 0.5:
                raise ValueError("shuffled transitions do not show the starts: pass starts=[...]")
            first = np.r_[self.steps == len(data), (data.terminated | data.truncated)[:-1]]
            points = data.observations[first]
        else:
            points = self._mapped(self._read_points(starts, "starts"))
        if len(points) < (2 if starts is None else 1):
            raise ValueError("too few episodes show the start distribution: pass starts=[...]")
        return Interval(
            *self._finite(fit.unit * np.array(fit.influence.of_mean(points, confidence)))
        )

    @property
    def chosen(self) -> dict[str, Any]:
        """What the data chose, or {} with no data. docs/evaluators.md explains the entries."""
        return {} if self._buffer is None else self._fitted().selection.describe()

    def prepare(self, observation_space: Any, steps: int) -> None:
        """Refuse observations that are too wide, or that a fixed kernel does not suit."""
        unmapped = self.features is None and self.scale is None and observation_space is not None
        if unmapped and not isinstance(self.kernel, str | None):
            self.kernel.check_space(observation_space)
        super().prepare(observation_space, steps)

    def run_summary(self) -> dict[str, Any]:
        try:
            start = self.start_value()
        except ValueError:  # the data does not show the start distribution
            start = None
        return {"chosen": self.chosen, "start_value": start}

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        options, choice = recipe.arguments_of(cls, "kernel", "gamma"), recipe.kernel_choice()
        features = resolve(options.pop("features", None))
        is_family = isinstance(choice, str) and choice in FAMILIES
        if is_family and not recipe.kernel_arguments(KERNELS[choice]):
            return cls(recipe.gamma, choice, features=features, **options)
        if choice == "linear":  # the kernel applies the feature map
            features = None
        return cls(recipe.gamma, recipe.kernel(choice), features=features, **options)

    def _check_width(self, width: int) -> None:
        super()._check_width(width)
        if self.features is None:
            self._check_inputs(width)

    def _check_inputs(self, width: int) -> None:
        if width > MAX_LSTD_WIDTH:
            raise ValueError(
                f"observations have {width:,} dimensions, and the limit is {MAX_LSTD_WIDTH}: for "
                "images and other large observations, pass a feature map as features=..."
            )
        if self.scale is not None and len(self.scale) not in (1, width):
            raise ValueError(
                f"scale has {len(self.scale)} entries, but observations have {width} dimensions: "
                "give one scale, or one for each dimension"
            )
        if not isinstance(self.kernel, str | None):
            self.kernel.check_width(width)

    def _mapped(self, points: Floats) -> Floats:
        if self.features is None or not len(points):
            return points
        mapped = apply_feature_map(self.features, points)
        self._check_inputs(mapped.shape[1])
        if self._buffer is not None and mapped.shape[1] != self._buffer.width:
            raise ValueError("the feature map must always give the same number of features")
        return mapped

    def _store(self, outcomes: Floats, points: Floats) -> None:
        mapped = self._mapped(points)
        if self.features is not None and len(points) > 2:
            # A batched map may round equal observations differently, which would cut trajectories.
            same = (points[1:-1:2] == points[2::2]).all(axis=1)
            mapped[1:-1:2][same] = mapped[2::2][same]
        self._buffer = self._buffer or TransitionBuffer.empty(self.capacity, mapped.shape[1])
        self._buffer.add(outcomes, mapped)
        self.steps, self._width, self._fit = self.steps + len(outcomes), points.shape[1], None

    def _fitted(self, least: int = 1) -> "_Fit":
        if self._buffer is None or len(self._buffer.rows) < least:
            raise ValueError(f"an interval needs at least {least} transitions: update first")
        if self._fit is None:
            scale = None if self.scale is None else np.ones(self._buffer.width) * self.scale
            fixed = UserChoices(
                self.kernel, scale, self.regularization, self.trace_decay, self.rank
            )
            self._fit = _Fit(self._buffer.transitions(), self.gamma, fixed)
        return self._fit

    @staticmethod
    def _finite(values: Floats) -> Floats:
        if not np.isfinite(values).all():
            raise ValueError("the values overflow: rescale the rewards or the observations")
        return values

    def _state(self) -> State:
        return {} if self._buffer is None else {"transitions": self._buffer.rows}

    def _restore(self, saved: Reader) -> None:
        if self.steps:
            rows = saved.array("transitions", min(self.steps, self.capacity), None)
            self._buffer = TransitionBuffer(self.capacity, rows)
            self._check_inputs(self._buffer.transitions().observations.shape[1])
            require(self._width and (self.features or self._buffer.width == self._width), "width")


class _Fit:
    """The model of some data, whose rewards are counted in multiples of ``unit``."""

    def __init__(self, data: Transitions, gamma: float, fixed: UserChoices) -> None:
        self.data, self.unit = data, float(np.abs(data.rewards).max()) or 1.0
        data.rewards /= self.unit
        if gamma == 1 and not data.terminated.any():  # no value is finite yet: look n steps ahead
            gamma = len(data) / (len(data) + 1)
        self._folds = make_folds(data, gamma)
        with threaded():
            self.selection = select(self._folds, fixed)
        self.model = self.selection.model

    @cached_property
    def influence(self) -> Influence:
        with threaded():
            return Influence(self._folds, self.model, self.selection.best)
