"""Baird's counterexample, on which off-policy TD diverges."""

import numpy as np

from kerneltd.envs.finite import FiniteMDP


class BairdStar(FiniteMDP):
    """``BairdStar-v0``: seven states, as in section 11.2 of Sutton and Barto.

    - Observations: ``Discrete(7)``.
    - Actions: 0, "dashed", goes to any one of states 0 to 5, and 1, "solid", goes to state 6.
    - Reward: none, so every value is zero.
    - Start: uniform. End: never.
    """

    def __init__(self, render_mode: str | None = None) -> None:
        transitions = np.zeros((7, 2, 7))
        transitions[:, 0, :6], transitions[:, 1, 6] = 1 / 6, 1
        super().__init__(transitions, np.zeros(7), np.full(7, 1 / 7), (), render_mode)
