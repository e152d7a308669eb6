"""What our environments share: a known value, and a picture."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.arguments import as_choice, as_discount
from kerneltd.core.types import Floats

_PIXELS = 256


class ExactEnv(gym.Env[Any, Any], ABC):
    """An env whose values are known. With one action, the policy plays no part."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self, observation_space: gym.Space[Any], render_mode: str | None, actions: int = 1
    ) -> None:
        if render_mode is not None:
            as_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.observation_space = observation_space
        self.action_space = gym.spaces.Discrete(actions)
        self.render_mode = render_mode

    @abstractmethod
    def true_value(self, observations: Any, gamma: float) -> Floats:
        """V* at n observations, with shape (n,)."""

    @abstractmethod
    def stationary_distribution(
        self, max_episode_steps: int | None = None
    ) -> tuple[np.ndarray, Floats]:
        """Observations, and weights summing to one, that integrate against p.

        p is the long-run distribution of the states, with a reset after each episode.
        """

    @abstractmethod
    def _scene(self) -> tuple[Floats, Floats, Floats]:
        """Dots in the unit square, the reward at each, and where the current state is."""

    def render(self) -> Any:
        """Dots shaded by reward, darker for more, with the current state in orange."""
        if self.render_mode is None:
            return None
        dots, rewards, marker = self._scene()
        frame = np.full((_PIXELS, _PIXELS, 3), 255, dtype=np.uint8)
        shades = (rewards - rewards.min()) / (np.ptp(rewards) or 1.0)
        for dot, shade in zip(dots, shades, strict=True):
            _paint(frame, dot, 4, np.array([200, 220, 240]) - shade * np.array([190, 170, 120]))
        _paint(frame, marker, 7, np.array([230, 159, 0]))
        return frame


def _paint(frame: np.ndarray, position: Floats, radius: int, colour: np.ndarray) -> None:
    x, y = (16 + np.clip(position, 0, 1) * (_PIXELS - 33)).astype(int)
    row = _PIXELS - 1 - y
    frame[row - radius : row + radius + 1, x - radius : x + radius + 1] = colour


def square_grid() -> Floats:
    """Dots that tile the unit square, for `_scene`."""
    axis = (np.arange(28) + 0.5) / 28
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def endless_discount(gamma: Any) -> float:
    """Validate the discount of a process that never terminates, which must be below 1."""
    discount = as_discount(gamma)
    if discount == 1:
        raise ValueError("gamma = 1 needs episodes that end, and these never do: use gamma < 1")
    return discount
