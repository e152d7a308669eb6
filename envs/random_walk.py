"""The random walks of Sutton and Barto's *Reinforcement Learning: An Introduction*."""

import numpy as np

from kerneltd.core.arguments import as_count, as_number
from kerneltd.envs.finite import FiniteMRP


class RandomWalk(FiniteMRP):
    """``RandomWalk5-v0``, ``RandomWalk19-v0`` and ``RandomWalk1000-v0``.

    A walk on the states 1 … N. Each step moves left or right by 1 … ``jump``, uniformly.

    - Observations: ``Discrete(N + 2)``, where 0 and N + 1 are the exits. Actions: ``Discrete(1)``.
    - Reward: +1 at the right exit, ``left_reward`` at the left one, and otherwise 0.
    - Start: the middle state. End: at or beyond either exit.

    Args:
        states: N, at most 5,000.
        jump: the longest move: 100 for the 1000-state walk, and 1 for the others.
        left_reward: 0 for the 5-state walk, and −1 for the others.
    """

    def __init__(
        self,
        states: int = 19,
        jump: int = 1,
        left_reward: float = -1.0,
        render_mode: str | None = None,
    ) -> None:
        size = as_count("states", states, high=5000) + 2
        jump = as_count("jump", jump, high=5000)
        state = np.arange(size)
        transitions, rewards = np.zeros((2, size, size))
        for move in (*range(-jump, 0), *range(1, jump + 1)):
            transitions[state, (state + move).clip(0, size - 1)] += 1 / (2 * jump)
        rewards[:, 0], rewards[:, -1] = as_number("left_reward", left_reward), 1
        super().__init__(transitions, rewards, state == (size - 1) // 2, (0, size - 1), render_mode)
