"""The online evaluator behind the three TD classes: it checks input and feeds the recursion."""

from __future__ import annotations

import math
import struct
from abc import abstractmethod
from typing import Any, Self

import gymnasium as gym
import numpy as np

from kerneltd.agents import representations
from kerneltd.agents.base import Agent, Outcome, width_of
from kerneltd.agents.contract import DivergenceError
from kerneltd.agents.kernels import KERNELS
from kerneltd.agents.kernels.base import KernelLike, StationaryKernel
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.representations import Approximation
from kerneltd.agents.representations.features import Features
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.agents.td import averages
from kerneltd.agents.td.averages import Averaging
from kerneltd.agents.td.presets import PRESET_NAMES, SCALED_DEFAULTS
from kerneltd.agents.td.recursion import (
    DISCOUNT,
    REGULARIZATION,
    REWARD,
    STEP_COLUMNS,
    STEP_SIZE,
    TRACE_CARRY,
    Recursion,
)
from kerneltd.agents.td.schedules import Schedule, as_schedule, value_at, values_from
from kerneltd.core.arguments import as_choice, as_count, as_discount, parameters_of
from kerneltd.core.limits import MAX_RANK
from kerneltd.core.memory import warn_if_too_large
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.observations import Observation, Observations
from kerneltd.experience.transitions import Transitions, ratios_of

# The recursion sees a step's importance ratio as a factor of its step size, and as a divisor of its
# regularisation, so that V shrinks as it would on-policy. This stands for a ratio of zero.
_LEAST_RATIO = 1e-100
_SLOW = 3e10  # kernel evaluations; a minute or more
_OWN_CODE = {kind for kind in KERNELS.values() if issubclass(kind, StationaryKernel)}
_write_step: Any = struct.Struct(f"{STEP_COLUMNS}d").pack_into


class OnlineTD(Agent):
    """One recursion with options. A subclass sets those that it offers before calling this."""

    radius = math.inf
    skip = 1
    trace_decay = 0.0
    _presets: tuple[str, ...]
    _forgetting = 1.0  # the exponential average's decay is 1 − _forgetting·ρλ
    _learned = "_average", "_successor", "_buffers"
    _average: averages.Average | None = None
    _successor: Floats | None = None  # where the trace's trajectory goes on, if it does
    _ratio = 1.0  # of the step that led there
    _takes_ratio = True
    # The points, each of their two rows, and the step, which `update` fills without allocating.
    _buffers: tuple[Floats, Floats, Floats, Floats] | None = None

    def __init__(
        self,
        kernel: KernelLike,
        gamma: float,
        regularization: Schedule,
        step_size: Schedule,
        averaging: Averaging,
        rank: int | None,
        approximation: Approximation | None,
        seed: int,
    ) -> None:
        self.kernel = as_kernel(kernel)
        self.gamma = as_discount(gamma)
        self.regularization = as_schedule("regularization", regularization)
        self.step_size = as_schedule("step_size", step_size)
        self.averaging = as_choice("averaging", averaging, averages.AVERAGES)
        self.rank = None if rank is None else as_count("rank", rank, high=MAX_RANK)
        self.seed = as_count("seed", seed, 0)
        if approximation is not None:
            as_choice("approximation", approximation, representations.APPROXIMATIONS)
            if rank is None:
                raise ValueError(f"approximation={approximation!r} needs a rank, such as rank=100")
        self.approximation = approximation or (None if rank is None else "cholesky")
        if approximation == "fourier":
            self.kernel.sample_frequencies(np.random.default_rng(0), 1, 1)
        if self.kernel.bound is not None:
            self._warn_if_unstable(self.kernel.bound)

    @property
    def representation(self) -> str:
        """How V is stored: "tree", "table", "linear", "dense", or the approximation's name."""
        return representations.kind_of(self.kernel, self.approximation)

    @property
    def updates(self) -> int:
        """The number of updates so far. With skipping it is smaller than `steps`."""
        return self.steps // self.skip

    @property
    def rkhs_norm(self) -> float:
        """The RKHS norm of the last iterate."""
        return 0.0 if self._average is None else self._average.recursion.norm

    def predict_last(self, observations: Observations) -> Floats:
        """Estimate the values of states by the last iterate, with no averaging.

        Args:
            observations: n observations. Pass a single one as ``[observation]``.

        Returns:
            An array of shape (n,).

        Raises:
            ValueError: if the observations are not finite, or not shaped like those in the data.
        """
        points = self._read_points(observations)
        if self._average is None:
            return np.zeros(len(points))
        return averages.Last(self._average.recursion).predict(points)

    def diagnostics(self) -> dict[str, float]:
        """Give the numbers that are logged beside the error.

        Returns:
            By tag: "td/rkhs_norm" of the last iterate, and over about the last 5% of updates,
            "td/error_rms" and, with a radius, "td/projection_rate". Empty before any update.
        """
        if self._average is None:
            return {}
        recursion = self._average.recursion
        values = {"td/error_rms": recursion.td_error, "td/rkhs_norm": recursion.norm}
        if self.radius < math.inf:
            values["td/projection_rate"] = recursion.projection_rate
        return values

    def prepare(self, observation_space: gym.Space[Any] | None, steps: int) -> None:
        if observation_space is not None:
            self.kernel.check_space(observation_space)
        super().prepare(observation_space, steps)
        updates = centres = (self.steps + steps) // self.skip
        if isinstance(observation_space, gym.spaces.Discrete):
            centres = min(centres, 2 * int(observation_space.n))
        width = self._width or (1 if observation_space is None else width_of(observation_space))
        warn_if_too_large(
            self._bytes(updates, centres, width),
            steps,
            "pass rank=200 (--rank 200) for bounded memory",
        )
        if self.representation == "dense" and updates * centres > _SLOW:
            warn(
                f"an exact run with this kernel is quadratic, and {steps:,} steps need up to "
                f"{updates * centres:.0e} kernel evaluations, at about 10^9 a second: "
                "pass rank=200 (--rank 200) for linear time and bounded memory",
                RuntimeWarning,
            )

    @classmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        options = recipe.arguments_of(cls, "kernel", "gamma")
        options["seed"] = recipe.seed
        preset = recipe.given.get("preset")
        if preset is not None and as_choice("preset", preset, PRESET_NAMES) in cls._presets:
            options |= recipe.take("preset")  # otherwise it is for another of the evaluators
        if recipe.problem.has_theory or "preset" in options:
            kernel = recipe.kernel(recipe.default_kernel_choice())
            options |= recipe.take("theta", "regularization_scale")
            options.setdefault("theta", recipe.problem.theta(kernel) or 0.0)
            return cls._from_preset(recipe, kernel, options)
        kernel, recipe.has_scaled_defaults = recipe.scaled_kernel()
        if recipe.has_scaled_defaults:
            own = parameters_of(cls)
            options = {name: x for name, x in SCALED_DEFAULTS.items() if name in own} | options
        for name, argument in parameters_of(cls).items():
            if argument.default is argument.empty and name not in ("kernel", "gamma", *options):
                raise ValueError(f"on this env {cls.__name__} needs --{name}")
        return cls(kernel, recipe.gamma, **options)

    @classmethod
    @abstractmethod
    def _from_preset(cls, recipe: Recipe, kernel: KernelLike, options: dict[str, Any]) -> Self:
        """Call ``from_theory``, with what the problem knows in place of missing options."""

    def _update_one(
        self, here: Floats, there: Floats, outcome: Outcome, original: Observation
    ) -> None:
        reward, terminated, truncated, ratio = outcome
        k, early = divmod(self.steps + 1, self.skip)
        if early:
            self.steps, self._width = self.steps + 1, len(here)
            return
        if self._buffers is None or self._average is None:  # the width is not yet settled
            points = np.empty((2, len(here)))
            self._buffers = points, points[0], points[1], np.empty((1, STEP_COLUMNS))
        points, first, second, step = self._buffers
        first[...], second[...] = here, there
        weight = ratio or _LEAST_RATIO
        _write_step(
            step,
            0,
            reward,
            0.0 if terminated else self.gamma,
            value_at("step_size", self.step_size, k) * weight,
            value_at("regularization", self.regularization, k) / weight,
            self._first_carry(points) if self.trace_decay else 0.0,
        )
        self._learn(points, step, 1, 0.0 if terminated or truncated else ratio)

    def _update_many(self, transitions: Transitions, points: Floats) -> None:
        count = len(transitions)
        width, used = points.shape[1], slice((-self.steps - 1) % self.skip, None, self.skip)
        steps = np.zeros((len(transitions.rewards[used]), STEP_COLUMNS))
        if not len(steps):
            self.steps, self._width = self.steps + count, width
            return
        steps[:, REWARD] = transitions.rewards[used]
        steps[:, DISCOUNT] = np.where(transitions.terminated[used], 0.0, self.gamma)
        for column, name in ((STEP_SIZE, "step_size"), (REGULARIZATION, "regularization")):
            steps[:, column] = values_from(name, getattr(self, name), self.updates + 1, len(steps))
        if self.trace_decay:
            steps[0, TRACE_CARRY] = self._first_carry(points)
            steps[1:, TRACE_CARRY] = self.gamma * self.trace_decay * ~transitions.ends()[:-1]
        onward = float(not (transitions.terminated[-1] or transitions.truncated[-1]))
        if (ratios := ratios_of(transitions)) is not None:
            weights = np.where(ratios[used] > 0, ratios[used], _LEAST_RATIO)
            steps[:, STEP_SIZE] *= weights
            steps[:, REGULARIZATION] /= weights
            steps[1:, TRACE_CARRY] *= ratios[used][:-1]
            onward *= ratios[-1]
        points = np.ascontiguousarray(points.reshape(count, -1)[used]).reshape(-1, width)
        self._learn(points, steps, count, onward)

    def _predict(self, points: Floats) -> Floats:
        return np.zeros(len(points)) if self._average is None else self._average.predict(points)

    def _check_width(self, width: int) -> None:
        super()._check_width(width)
        self.kernel.check_width(width)

    def _bytes(self, updates: int, centres: int, width: int) -> float:
        """The peak memory of an exact run, roughly, with the copies that growing arrays make."""
        sizes = {"tree": 90, "table": 200 + 32 * width, "dense": 200 + 32 * width}
        needed = centres * sizes.get(self.representation, 0)
        if self.averaging == "tail" and self.rank is None:  # a second recursion, and a queue
            return 1.5 * needed + updates * 8 * (STEP_COLUMNS + 2 * width)
        return needed

    def _first_carry(self, points: Floats) -> float:
        continues = self._successor is not None and np.array_equal(self._successor, points[0])
        return self.gamma * self.trace_decay * self._ratio * continues

    def _learn(self, points: Floats, steps: Floats, transitions: int, onward: float) -> None:
        """``onward`` is the last step's importance ratio, or zero if its episode ended."""
        width = points.shape[1]
        average = self._average or self._start(width)
        if type(self.kernel) in _OWN_CODE:
            done = average.advance(points, steps)
        else:  # The user's code runs inside, and may fail halfway.
            if self._average is None and self.kernel.bound is None:
                self._warn_if_unstable(self.kernel.gram_diagonal(points[:256]).max())
            before = average.state()
            try:
                done = average.advance(points, steps)
            except BaseException:
                average.restore(Reader(before))
                raise
        self._average, self._width = average, width
        if done < len(steps):
            self.steps = (self.updates + done + 1) * self.skip - 1
            self._successor = None
            raise DivergenceError(
                f"the estimate blew up at step {self.steps + 1:,}, with step size "
                f"{steps[done, STEP_SIZE]:.3g}: lower step_size, to below 1/sup K(x, x), or use "
                "ProjectedKernelTD or KernelLSTD",
                self.steps + 1,
            )
        self.steps += transitions
        if self.trace_decay:
            self._successor, self._ratio = points[-1].copy() if onward else None, float(onward)

    def _start(self, width: int) -> averages.Average:
        def recursion() -> Recursion:
            traced = self.trace_decay > 0
            held = representations.build(
                self.representation, self.kernel, width, 2 + traced, self.rank or 0, self.seed
            )
            forgetting = self._forgetting if self.averaging == "exponential" else 0.0
            return Recursion(held, self.radius, forgetting, traced)

        lead = recursion()
        if self.averaging != "tail":
            return (averages.Last if self.averaging == "last" else averages.Average)(lead)
        if self.rank is not None and isinstance(lead.representation, Features):
            return averages.BoundedTail(lead, lead.representation)
        return averages.ExactTail(lead, recursion(), width)

    def _warn_if_unstable(self, bound: float) -> None:
        step_size = value_at("step_size", self.step_size, 1)
        gain = bound + value_at("regularization", self.regularization, 1)
        if step_size * gain > 2:
            warn(
                f"step size {step_size:.3g} is unstable with this kernel, and the run may diverge: "
                f"keep it below 2/(sup K(x, x) + regularization) = {2 / gain:.3g}",
                RuntimeWarning,
            )

    def _state(self) -> State:
        state = {} if self._average is None else self._average.state()
        if self._successor is None:
            return state
        return state | {"successor": self._successor, "ratio": np.array(self._ratio)}

    def _restore(self, saved: Reader) -> None:
        if "scalars" in saved and self._width is not None:
            self._average = self._start(self._width)
            self._average.restore(saved)
        require(self.updates == (self._average.recursion.updates if self._average else 0), "steps")
        if "successor" in saved:
            self._successor = saved.array("successor", self._width)
            self._ratio = float(saved.array("ratio")) if "ratio" in saved else 1.0
