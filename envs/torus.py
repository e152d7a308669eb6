"""The stay-or-jump chain on a torus."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.arguments import as_count, as_number
from kerneltd.core.types import Floats
from kerneltd.envs.base import ExactEnv, endless_discount, square_grid
from kerneltd.envs.quadrature import sobol_rule
from kerneltd.envs.rewards import Reward, as_reward, evaluate_reward
from kerneltd.experience.details import Details
from kerneltd.experience.observations import as_points
from kerneltd.experience.transitions import Transitions, assemble


class TorusChain(ExactEnv):
    """``TorusMRP-v0``: the circle chain in d dimensions.

    With probability ε the state jumps to a uniform point of [0, 1)^d; otherwise it stays.

    - Observations: ``Box(0, 1, (d,), float64)``. Actions: ``Discrete(1)``.
    - Reward: that of the state being left.
    - Start: uniform, which is also p. End: never.

    Args:
        dimensions: d, at most 32.
        reward: "abs" or "cos", averaged over the coordinates, or a function from an (n, d) array
            to n rewards, whose mean is then taken over 2^18 Sobol points.
        epsilon: ε, in (0, 1].
    """

    def __init__(
        self,
        dimensions: int = 2,
        reward: str | Reward = "abs",
        epsilon: float = 0.8,
        render_mode: str | None = None,
    ) -> None:
        self.dimensions = as_count("dimensions", dimensions, high=32)
        self.epsilon = as_number("epsilon", epsilon, 0, 1, "(]")
        self.reward = reward
        self._function = as_reward(reward)
        super().__init__(gym.spaces.Box(0, 1, (self.dimensions,), np.float64), render_mode)
        self._position = np.zeros(self.dimensions)
        self._mean_reward = self._integrate_reward() if callable(reward) else 0.5

    @property
    def mixing_rate(self) -> float:
        """μ = 1 − ε: after n steps the state is within μⁿ of p in total variation."""
        return 1 - self.epsilon

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._position = self._draw(1)[0, 1:]
        return self._position.copy(), {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        reward = float(self._rewards(self._position[None])[0])
        draw = self._draw(1)[0]
        if draw[0] < self.epsilon:
            self._position = draw[1:]
        return self._position.copy(), reward, False, False, {}

    def sample_transitions(
        self, steps: int, max_episode_steps: int | None = None, age: int = 0
    ) -> Transitions:
        """The next transitions in bulk, bit for bit those that `step` would give.

        With ``max_episode_steps`` the chain is reset whenever an episode reaches that length, as
        under a time limit; ``age`` is the number of steps that the current episode has had.
        """
        steps = as_count("steps", steps)
        limit = as_count("max_episode_steps", max_episode_steps or 2**62)
        ends = np.arange(limit - 1 - age % limit, steps, limit)
        truncated = np.zeros(steps, dtype=bool)
        truncated[ends] = True
        # State 0 is the current one. Each step and each reset takes a draw, and gives a state.
        draws = self._draw(steps + len(ends))
        resets = ends + np.arange(1, len(ends) + 1)
        moves = np.concatenate([[False], draws[:, 0] < self.epsilon])
        moves[resets + 1] = True
        targets = np.concatenate([self._position[None], draws[:, 1:]])
        states = targets.take(np.maximum.accumulate(np.arange(len(moves)) * moves), axis=0)
        self._position = states[-1].copy()
        observations, successors = states[:-1], states[1:]
        if len(ends):
            observations, successors = (np.delete(x, resets, 0) for x in (observations, successors))
        columns = {"observations": observations.copy(), "rewards": self._rewards(observations)}
        columns |= {"next_observations": successors, "terminated": np.zeros(steps, dtype=bool)}
        return assemble(columns | {"truncated": truncated}, Details())

    sample = sample_transitions  # its name in the first release

    def true_value(self, observations: Any, gamma: float) -> Floats:
        """V* = a·r + aγε·r̄/(1 − γ), where a = 1/(1 − γ(1 − ε)) and r̄ is the mean reward."""
        gamma = endless_discount(gamma)
        points = as_points("observations", observations, self.dimensions)
        offset = gamma * self.epsilon * self._mean_reward / (1 - gamma)
        wrapped = np.where(points == 1, points, points % 1)
        return (self._rewards(wrapped) + offset) / (1 - gamma * self.mixing_rate)

    def stationary_distribution(
        self, max_episode_steps: int | None = None
    ) -> tuple[Floats, Floats]:
        return self._rule[0].copy(), self._rule[1].copy()

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        return sobol_rule(self.dimensions)

    def _draw(self, count: int) -> Floats:
        """Uniform draws: in each row, one decides whether to jump and the rest say where to."""
        return self.np_random.random((count, 1 + self.dimensions))

    def _rewards(self, points: Floats) -> Floats:
        if callable(self.reward):
            return evaluate_reward(self._function, points)
        rewards = self._function(points)
        return rewards[:, 0] if self.dimensions == 1 else rewards.mean(axis=1)

    def _integrate_reward(self) -> float:
        return float(self._rewards(sobol_rule(self.dimensions, 18)[0]).mean())

    def _scene(self) -> tuple[Floats, Floats, Floats]:
        dots = square_grid()
        points = np.tile(self._position, (len(dots), 1))
        points[:, :2] = dots[:, : self.dimensions]
        return dots, self._rewards(points), np.r_[self._position, 0.5][:2]
