"""The Collision task of Ghiassian and Sutton (2021)."""

import numpy as np

from kerneltd.envs.finite import FiniteMDP


class Collision(FiniteMDP):
    """``Collision-v0``: drive toward an obstacle along eight states, or turn away.

    - Observations: ``Discrete(9)``, where 8 is the end.
    - Actions: 0 goes forward. 1 turns away, which ends the episode; in states 0 to 3 it too goes
      forward.
    - Reward: 1 for going forward from state 7, and otherwise 0.
    - Start: any one of states 0 to 3.
    """

    def __init__(self, render_mode: str | None = None) -> None:
        transitions = np.eye(9, k=1)[:, None].repeat(2, axis=1)
        transitions[4:, 1] = np.eye(9)[8]
        rewards = np.zeros((9, 2))
        rewards[7, 0] = 1
        super().__init__(transitions, rewards, (np.arange(9) < 4) / 4, (8,), render_mode)
