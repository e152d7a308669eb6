"""`KernelLSTD`: the evaluator that needs no tuning."""

from __future__ import annotations

from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.base import Outcome, width_of
from kerneltd.agents.interval import Interval
from kerneltd.agents.kernels import KERNELS, Kernel
from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.kernels.linear import FeatureMap, check_feature_map
from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.linear.equations import MOST_KEPT
from kerneltd.agents.linear.folds import clusters_together
from kerneltd.agents.linear.search import FAMILIES, Family, UserChoices
from kerneltd.agents.lstd.buffer import TransitionBuffer
from kerneltd.agents.lstd.fit import LSTDFit
from kerneltd.agents.lstd.self_tuning import SelfTuning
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
from kerneltd.core.limits import MAX_LSTD_WIDTH, MAX_RANK, MAX_STEPS
from kerneltd.core.memory import warn_if_too_large
from kerneltd.core.plugins import resolve
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.context import NO_CONTEXT, independent_units
from kerneltd.experience.observations import Observation, Observations
from kerneltd.experience.starts import shows_starts
from kerneltd.experience.transitions import Transitions, details_of

CAPACITY = 5_000_000


class KernelLSTD(SelfTuning):
    """Kernel least-squares TD, LSTD(λ), which needs no tuning and gives confidence intervals.

    `update` only stores a transition. The fit happens at the next `predict`, depends on the stored
    transitions alone, and takes a few seconds. `chosen` then tells which settings were picked.

    Args:
        gamma: the discount factor γ, in [0, 1].
        kernel: by default Matérn, or Dirac for ids. "matern", "gaussian" or "dirac" fixes it.
            A kernel object is used as it is, on unscaled observations unless ``scale`` is given.
        scale: the length scale by which observations are divided: one number, or one for each
            dimension. By default the data chooses it.
        regularization: λ in (A/n + λI)w = b/n. By default the data chooses it. A constant offset
            is never regularised.
        trace_decay: the λ of LSTD(λ), in [0, 1]. By default the data chooses it.
        features: a function from an (n, width) array of flattened observations to an (n, p) array.
            Give one for images. Over 128 dimensions, and up to 4,096, the 64 most telling are kept.
        rank: the maximum number of kernel centres. More is slower and usually more accurate.
        capacity: the maximum number of transitions kept. Beyond it the oldest are dropped, with a
            warning.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``kernel`` is not a kernel, or ``features`` is not a function.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> agent = ktd.KernelLSTD(gamma=1.0)
        >>> agent.update_batch(ktd.collect(gym.make("BoyanChain-v0"), steps=20_000))
        >>> agent.predict([2, 6, 12]).round()  # the true values are −2 × the state
        array([ -4., -12., -24.])
    """

    _learned = "_buffer", "_fit", "_columns"
    _buffer: TransitionBuffer | None = None
    _fit: LSTDFit | None = None
    _mends = _refits = True

    def __init__(
        self,
        gamma: float,
        kernel: KernelLike | Family | None = None,
        *,
        scale: ArrayLike | None = None,
        regularization: float | None = None,
        trace_decay: float | None = None,
        features: FeatureMap | None = None,
        rank: int = 800,
        capacity: int = CAPACITY,
    ) -> None:
        self.gamma = as_discount(gamma)
        self.kernel: Kernel | str | None = None
        if isinstance(kernel, str):
            self.kernel = as_choice("kernel family", kernel, FAMILIES)
        elif kernel is not None:
            self.kernel = as_kernel(kernel)
        self.scale = None
        if scale is not None:
            self.scale = [as_positive("scale", x) for x in as_column("scale", scale)]
        if regularization is not None:
            regularization = as_number("regularization", regularization, 0)
        if trace_decay is not None:
            trace_decay = as_number("trace_decay", trace_decay, 0, 1)
        check_feature_map(features)
        self.features = features
        self.regularization, self.trace_decay = regularization, trace_decay
        self.rank = as_count("rank", rank, high=MAX_RANK)
        self.capacity = as_count("capacity", capacity, high=MAX_STEPS // 10)

    def interval(self, observations: Observations, confidence: float = 0.9) -> Interval[Floats]:
        """Estimate the values of states, each with a confidence interval.

        The intervals are calibrated for states like those in the data, and widen away from them.

        Args:
            observations: n observations. Pass a single one as ``[observation]``.
            confidence: the chance that an interval holds the true value, in (0, 1).

        Returns:
            An `Interval` of three arrays of shape (n,).

        Raises:
            ValueError: if fewer than 10 transitions are stored, or an argument does not fit.
        """
        confidence = as_number("confidence", confidence, 0, 1, "()")
        points, fit = self._read_points(observations), self._fitted(10)
        found = fit.influence().at(fit.reduced(self._inputs(points)), confidence)
        return Interval(*map(fit.in_own_units, found))

    def start_value(
        self, confidence: float = 0.9, starts: Observations | None = None
    ) -> Interval[float]:
        """Estimate the policy's value: its expected discounted return from the start of an episode.

        Args:
            confidence: the chance that the interval holds the true value, in (0, 1).
            starts: a sample of first states, or the one state in which every episode begins. By
                default they are the first states of the stored episodes.

        Returns:
            An `Interval` of three floats.

        Raises:
            ValueError: if fewer than 10 transitions are stored, or ``starts`` is left out and the
                data does not show at least two episodes beginning.

        Example:
            >>> import gymnasium as gym, kerneltd as ktd
            >>> agent = ktd.KernelLSTD(gamma=1.0)
            >>> agent.update_batch(ktd.collect(gym.make("RandomWalk5-v0"), steps=5000))
            >>> value = agent.start_value(confidence=0.99)
            >>> print(value.low < 0.5 < value.high)  # the true value is 1/2
            True
        """
        confidence, fit = as_number("confidence", confidence, 0, 1, "()"), self._fitted(10)
        if starts is None:
            data = fit.data
            if data.starts().any() and not shows_starts(data):
                raise ValueError("shuffled transitions do not show the starts: pass starts=[...]")
            if self._buffer is not None and self._buffer.has_lost_outcomes:
                warn(
                    "the start value leaves out the cases whose first outcome was lost, and the "
                    "rest may be another population. policy_value(log) counts them all"
                )
            points, context = (
                data.observations[data.starts()],
                details_of(data).context[data.starts()],
            )
        else:
            points, context = (
                fit.reduced(self._inputs(self._read_points(starts, "starts"))),
                NO_CONTEXT,
            )
        if len(points) < (2 if starts is None else 1):
            raise ValueError("too few episodes show the start distribution: pass starts=[...]")
        units = independent_units(np.arange(len(points)), context)
        mean = fit.influence().of_mean(points, confidence, units)
        return Interval(*fit.in_own_units(np.array(mean)))

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that the data chose, by name. It is empty with no data.

        They are "columns", which gives each column that matters its share of the value's variation,
        the columns taken for "categories", the "kernel", its "scale" (infinite for a column that is
        left out, None for a constant one), "regularization", "trace_decay", the numbers of
        "centres" and of "transitions" that were used, and "sharpening", which is the share of the
        estimate that a second fit gives. Wide observations add "reduced", which says so, and the
        columns that were "kept".
        """
        if self._buffer is None:
            return {}
        return self._fitted().describe(self._known_columns(self._buffer.width).names)

    def prepare(self, observation_space: gym.Space[Any] | None, steps: int) -> None:
        unmapped = self.features is None and self.scale is None
        if unmapped and observation_space is not None and isinstance(self.kernel, Kernel):
            self.kernel.check_space(observation_space)
        super().prepare(observation_space, steps)
        if observation_space is not None and self.features is None:
            kept = min(self.steps + steps, self.capacity)
            needed = kept * (300 + 90 * width_of(observation_space)) + 800 * self.rank**2
            needed += 4 * self.rank * min(kept, MOST_KEPT)
            warn_if_too_large(needed, steps, "lower capacity (--capacity) or rank (--rank)")

    def run_summary(self) -> dict[str, Any]:
        """Give what ``kerneltd train`` reports of this evaluator, beside its error.

        Returns:
            "chosen", and "start_value", which is None if the data shows too few episodes.
        """
        try:
            start = self.start_value()
        except ValueError:  # the data does not show the start distribution
            start = None
        return {"chosen": self.chosen, "start_value": start}

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        options, choice = recipe.arguments_of(cls, "kernel", "gamma"), recipe.kernel_choice()
        features = resolve(options.pop("features", None))
        is_family = choice in tuple(FAMILIES)
        if is_family and not recipe.kernel_arguments(KERNELS[choice]):
            return cls(recipe.gamma, choice, features=features, **options)
        if choice == "linear":  # the kernel applies the feature map
            features = None
        return cls(recipe.gamma, recipe.kernel(choice), features=features, **options)

    def _update_one(
        self, here: Floats, there: Floats, outcome: Outcome, original: Observation
    ) -> None:
        self._store(np.array([outcome[:3]]), np.array((here, there), float), original)

    def _update_many(self, transitions: Transitions, points: Floats) -> None:
        outcomes = transitions.rewards, transitions.terminated, transitions.truncated
        self._store(np.column_stack(outcomes), points, transitions.observations[0], transitions)

    def _predict(self, points: Floats) -> Floats:
        fit = self._fitted()
        return fit.in_own_units(fit.model(fit.reduced(self._inputs(points))))

    def _check_inputs(self, width: int) -> None:
        super()._check_inputs(width)
        is_fixed = self.scale is not None or self.kernel not in (None, "matern", "gaussian")
        if width > MAX_LSTD_WIDTH and is_fixed:
            raise ValueError(
                f"observations have {width:,} dimensions, and with a kernel or a scale of your own "
                f"the limit is {MAX_LSTD_WIDTH}: leave those out, or give features= with fewer"
            )
        if self.scale is not None and len(self.scale) not in (1, width):
            raise ValueError(
                f"scale has {len(self.scale)} entries, but observations have {width} dimensions: "
                "give one scale, or one for each dimension"
            )
        if isinstance(self.kernel, Kernel):
            self.kernel.check_width(width)

    @property
    def _input_width(self) -> int | None:
        return None if self._buffer is None else self._buffer.width

    def _store(
        self,
        outcomes: Floats,
        points: Floats,
        example: Observation,
        batch: Transitions | None = None,
    ) -> None:
        mapped = self._inputs_of_steps(points)
        if self._buffer is None:
            self._buffer = TransitionBuffer.empty(self.capacity, mapped.shape[1])
            self._columns = self._columns.named_after(example)
        self._buffer.add(outcomes, mapped, batch)
        self.steps, self._width, self._fit = self.steps + len(outcomes), points.shape[1], None

    def _fitted(self, least: int = 1) -> LSTDFit:
        if self._buffer is None or len(self._buffer.rows) < least:
            remedy = "raise capacity" if self.capacity < least else "update first"
            raise ValueError(f"an interval needs at least {least} transitions: {remedy}")
        if self._fit is None:
            scale = None if self.scale is None else np.ones(self._buffer.width) * self.scale
            columns = self._known_columns(self._buffer.width)
            settings = self.kernel, scale, self.regularization, self.trace_decay, self.rank
            fixed = UserChoices(*settings, columns.discrete, columns.categories)
            if dropped := self.steps - (kept := len(self._buffer.rows)):
                self._warn_once(
                    "dropped",
                    f"only the latest {kept:,} transitions are used, and so far the {dropped:,} "
                    "before them were dropped: to keep them all, raise capacity (--capacity)",
                )
            # A fault may show only once the batches are together.
            data = clusters_together(self._mended(self._buffer.transitions()))
            self._fit = LSTDFit(data, self.gamma, fixed)
            for kind, message in self._fit.warnings_by_kind.items():
                self._warn_once(kind, message)
        return self._fit

    def _state(self) -> State:
        return {} if self._buffer is None else self._buffer.state() | self._columns.state()

    def _restore(self, saved: Reader) -> None:
        if self.steps:
            self._columns = Columns.restored(saved, self._width or 0)
            self._buffer = TransitionBuffer.restored(self.capacity, saved, self.steps)
            self._check_inputs(self._buffer.transitions().observations.shape[1])
            require(self._width and (self.features or self._buffer.width == self._width), "width")
