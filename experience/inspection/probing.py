"""Short episodes of random actions, which can be run again to see what a change does."""

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.generators import Positions, generators_of, reseed, rewound
from kerneltd.experience.inspection.layers import chain
from kerneltd.experience.observations import flatten

Attribute = tuple[int, str]  # the depth of a layer, and a name
Step = list[float]  # the flattened observation, the reward, and whether it terminated


@dataclass
class Probe:
    """One episode, of up to some number of steps. ``steps[0]`` is the reset."""

    env: gym.Env[Any, Any]
    seed: int
    actions: list[Any]
    steps: list[Step]
    attributes: list[dict[Attribute, Any]]
    _positions: Positions

    @staticmethod
    def run(env: gym.Env[Any, Any], seed: int, length: int) -> "Probe":
        space = copy.deepcopy(env.action_space)
        space.seed(seed)
        positions = Positions(generators_of(env))
        probe = Probe(env, seed, [], [as_step(env.reset(seed=seed)[0])], [_numbers(env)], positions)
        for _ in range(length):
            probe.actions.append(_legal_action(env, space))
            observation, reward, terminated, truncated, _ = env.step(probe.actions[-1])
            probe.steps.append(as_step(observation, reward, terminated))
            probe.attributes.append(_numbers(env))
            if terminated or truncated:
                break
        return probe

    def repeats(self, changes: dict[Attribute, Any] | None = None) -> bool:
        """Whether the same seed and actions give the same steps, despite these changes."""
        self._positions.restore()
        self.env.reset(seed=self.seed)
        for (depth, name), value in (changes or {}).items():
            vars(chain(self.env)[depth])[name] = value
        try:
            again = (as_step(*self.env.step(action)[:3]) for action in self.actions)
            return all(new == old for new, old in zip(again, self.steps[1:], strict=True))
        except Exception:  # the change made the env fail
            if not changes:
                raise
            return False


def behaviour(env: gym.Env[Any, Any]) -> list[Step] | None:
    """An episode that is the same for envs that are alike, or None if it is not repeatable."""
    with rewound(generators := generators_of(env)):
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


def _numbers(env: gym.Env[Any, Any]) -> dict[Attribute, Any]:
    """A copy of every attribute that is a number, or a small array of them."""
    found = {}
    for depth, layer in enumerate(chain(env)):
        for name, value in vars(layer).items():
            is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
            if isinstance(value, numbers.Real | np.bool_) or (is_array and 0 < value.size <= 4096):
                found[depth, name] = copy.copy(value)
    return found
