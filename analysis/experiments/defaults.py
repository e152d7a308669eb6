"""What the commands assume where a setting is left out, for each kind of source."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.baselines.features import Features, FeatureTable, TileCoding
from kerneltd.agents.kernels import SplineKernel
from kerneltd.agents.kernels.base import KernelLike
from kerneltd.analysis.theory.circle import CircleTheory
from kerneltd.analysis.theory.rates import known_exponent
from kerneltd.core.generators import seeded_generators
from kerneltd.core.limits import MAX_WIDTH
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.envs.circle import CircleChain
from kerneltd.envs.torus import TorusChain
from kerneltd.experience.inspection.adjustments import unrecorded
from kerneltd.experience.streams import Stream
from kerneltd.experience.transitions import Transitions

_PILOT_STEPS = 2000  # ten episodes of classic control, and a tenth of the default run


class Defaults:
    """The defaults for an arbitrary env. Evaluators read them as their `SourceFacts`."""

    agent, steps, has_theory = "lstd", 20_000, False

    def __init__(self, source: Any, policy: Any) -> None:
        self._source, self._policy = source, policy
        self._norms: dict[tuple[str, float, float], float] = {}  # cached across seeds

    @property
    def gamma(self) -> float:
        """The discount that a model was trained with, or else 0.99."""
        return getattr(getattr(self._policy, "model", self._policy), "gamma", 0.99)

    @property
    def kernel(self) -> str:
        example = self._example()
        parts = example.values() if isinstance(example, dict) else example
        parts = parts if isinstance(example, dict | tuple) else [example]
        return "dirac" if all(np.asarray(x).dtype.kind in "biu" for x in parts) else "gaussian"

    @cached_property
    def spreads(self) -> Floats:
        points = self._pilot().points()[0]
        return np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)

    @cached_property
    def features(self) -> Features:
        """One-hot for a few thousand states, and otherwise tiles over the range of the pilot."""
        space = getattr(self._source, "observation_space", None)
        if isinstance(space, gym.spaces.Discrete) and space.n <= MAX_WIDTH:
            return FeatureTable(np.eye(space.n), int(space.start))
        points = self._pilot().points()[0]
        low, high = points.min(axis=0), points.max(axis=0)
        return TileCoding(low, np.where(high > low, high, low + np.abs(low) + 1))

    def facts(self) -> dict[str, Any]:
        return {}

    def theta(self, kernel: KernelLike) -> float | None:
        return None

    def fixed_point_norm(self, kernel: Any, gamma: float, regularization: float) -> float:
        if (key := (repr(kernel), gamma, regularization)) not in self._norms:
            theory = CircleTheory(self._source, kernel, gamma)
            self._norms[key] = theory.rkhs_norm(theory.fixed_point(regularization))
        return self._norms[key]

    def error_floor(self, kernel: Any, gamma: float, regularization: float) -> float | None:
        """The squared error of the regularised fixed point, where it can be computed."""
        return None

    def _example(self) -> Any:
        return self._source.observation_space.sample()

    def _pilot(self) -> Transitions:
        """Steps that show the observations' scale. They leave no trace on a later run."""
        env, seed = self._source, derive_seed(0, Purpose.PILOT)
        with (
            seeded_generators(seed, env, self._policy),
            unrecorded(env),
            Stream(env, _PILOT_STEPS, self._policy, seed) as stream,
        ):
            return stream.take_all()


class LogDefaults(Defaults):
    """A tenth of the log is held out."""

    def __init__(self, source: Transitions, policy: Any) -> None:
        super().__init__(source, policy)
        self.steps = max(1, len(source) * 9 // 10)

    def _example(self) -> Any:
        return self._source.observations[0]

    def _pilot(self) -> Transitions:
        return self._source


class TorusDefaults(Defaults):
    """The paper's theory applies, so TD gets splines and presets."""

    kernel, gamma, has_theory = "spline", 0.5, True

    def facts(self) -> dict[str, Any]:
        return self._facts

    def theta(self, kernel: KernelLike) -> float | None:
        return known_exponent(kernel, self._source.unwrapped.reward)

    @cached_property
    def _facts(self) -> dict[str, Any]:
        torus = self._source.unwrapped
        states, weights = torus.stationary_distribution()
        return {
            "dimensions": torus.dimensions,
            "mixing_rate": torus.mixing_rate,
            "reward_norm": np.sqrt(weights @ torus.true_value(states, 0) ** 2) or 1.0,
        }


class CircleDefaults(TorusDefaults):
    """The paper's own experiment."""

    agent, steps = "td", 2000

    def error_floor(self, kernel: Any, gamma: float, regularization: float) -> float | None:
        if not isinstance(kernel, SplineKernel) or callable(regularization):
            return None
        theory = CircleTheory(self._source, kernel, gamma)
        return theory.squared_error(theory.fixed_point(regularization))


_BY_SOURCE = {CircleChain: CircleDefaults, TorusChain: TorusDefaults, Transitions: LogDefaults}


def defaults_for(source: Any, policy: Any) -> Defaults:
    base = getattr(source, "unwrapped", source)
    kinds = (defaults for kind, defaults in _BY_SOURCE.items() if isinstance(base, kind))
    return next(kinds, Defaults)(source, policy)
