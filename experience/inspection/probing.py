"""Short episodes of random actions, which can be run again to see what a change does."""

import copy
import numbers
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.generators import GeneratorStates, generators_of, reseed, restoring_states
from kerneltd.core.references import fallback_on_error
from kerneltd.experience.inspection.layers import chain, is_env, is_from_library
from kerneltd.experience.observations import flatten

Attribute = tuple[Any, ...]  # the depth of a layer, then the names that lead to a value
Step = list[float]  # the flattened observation, the reward, and whether it terminated


@dataclass
class Probe:
    """One episode, of up to some number of steps. ``steps[0]`` is the reset."""

    env: gym.Env[Any, Any]
    seed: int
    actions: list[Any]
    steps: list[Step]
    attributes: list[dict[Attribute, Any]]
    _generator_states: GeneratorStates

    @staticmethod
    def run(env: gym.Env[Any, Any], seed: int, length: int) -> "Probe":
        space = copy.deepcopy(env.action_space)
        space.seed(seed)
        states = GeneratorStates(generators_of(env))
        start = as_step(env.reset(seed=seed)[0])
        probe = Probe(env, seed, [], [start], [_numeric_attributes(env)], states)
        for _ in range(length):
            probe.actions.append(_legal_action(env, space))
            observation, reward, terminated, truncated, _ = env.step(probe.actions[-1])
            probe.steps.append(as_step(observation, reward, terminated))
            probe.attributes.append(_numeric_attributes(env))
            if terminated or truncated:
                break
        return probe

    def repeats(
        self, changes: dict[Attribute, Any] | None = None, length: int | None = None
    ) -> bool:
        """Whether the same seed and actions give the same steps, despite these changes."""
        self._generator_states.restore()
        self.env.reset(seed=self.seed)
        try:
            for (depth, *names), value in (changes or {}).items():
                _assign(chain(self.env)[depth], names, copy.copy(value))
            again = (as_step(*self.env.step(action)[:3]) for action in self.actions[:length])
            return all(new == old for new, old in zip(again, self.steps[1:], strict=False))
        except Exception:  # the change made the env fail
            if not changes:
                raise
            return False


def dynamics_fingerprint(env: gym.Env[Any, Any]) -> list[Step] | None:
    """A seeded episode that fingerprints the env's dynamics, or None if it is not repeatable."""
    with restoring_states(generators := generators_of(env)):
        reseed(generators, np.random.default_rng(0))
        probe = Probe.run(env, 0, 30)
        return probe.steps if probe.repeats() else None


def as_step(observation: Any, reward: Any = 0.0, terminated: Any = False) -> Step:
    outcome = flatten("reward", reward).tolist()
    return [*flatten("observation", observation).tolist(), *outcome, float(terminated)]


def _legal_action(env: gym.Env[Any, Any], space: Any) -> Any:
    if isinstance(space, gym.spaces.Discrete) and env.has_wrapper_attr("action_masks"):
        masks = env.get_wrapper_attr("action_masks")
        return space.sample(np.asarray(masks() if callable(masks) else masks, np.int8).ravel())
    return space.sample()


def _numeric_attributes(env: gym.Env[Any, Any]) -> dict[Attribute, Any]:
    """A copy of each number, or small array or list of them, that a layer holds."""
    found = {}

    @fallback_on_error(None)
    def add(path: Attribute, value: Any) -> None:
        is_list = isinstance(value, list) and all(isinstance(x, numbers.Real) for x in value[:4096])
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        if isinstance(value, numbers.Real | np.bool_) or (
            (is_list or is_array) and 0 < np.size(value) <= 4096
        ):
            found[path] = copy.copy(value)
        elif len(path) == 1 or (len(path) < 4 and not is_env(value) and not is_from_library(value)):
            for name, part in _parts(value).items():
                add((*path, name), part)

    for depth, layer in enumerate(chain(env)):
        add((depth,), layer)
    return found


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return value if len(value) <= 32 and all(isinstance(key, str) for key in value) else {}
    if isinstance(value, type | ModuleType):
        return {}
    has_clock = isinstance(getattr(type(value), "time", None), property)  # as MuJoCo's data has
    return {"time": value.time} if has_clock else getattr(value, "__dict__", {})


def _assign(owner: Any, names: list[Any], value: Any) -> None:
    for name in names[:-1]:
        owner = _parts(owner)[name]
    if isinstance(owner, dict):
        owner[names[-1]] = value
    else:
        object.__setattr__(owner, names[-1], value)
