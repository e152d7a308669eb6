"""The random walks of Sutton and Barto's *Reinforcement Learning: An Introduction*."""

import numpy as np

from kerneltd.core.arguments import as_count, as_number
from kerneltd.envs.finite import FiniteMDP, FiniteMRP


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


class TwoActionWalk(FiniteMDP):
    """``TwoActionWalk-v0``: a walk on the states 1 … N whose direction the policy chooses.

    - Observations: ``Discrete(N + 2)``, where 0 and N + 1 are the exits.
    - Actions: 0 goes left, and 1 goes right.
    - Reward: −1 at the left exit, +1 at the right one, and otherwise 0.
    - Start: the middle state. End: at either exit.

    Args:
        states: N, at most 5,000.
    """

    def __init__(self, states: int = 5, render_mode: str | None = None) -> None:
        size = as_count("states", states, high=5000) + 2
        transitions = np.stack([np.eye(size, k=-1), np.eye(size, k=1)], axis=1)
        rewards = np.zeros((size, 2))
        rewards[1, 0], rewards[-2, 1] = -1, 1
        start = np.arange(size) == (size - 1) // 2
        super().__init__(transitions, rewards, start, (0, size - 1), render_mode)
