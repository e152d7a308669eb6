"""Boyan's chain, the usual test of least-squares TD."""

import numpy as np

from kerneltd.core.arguments import as_count
from kerneltd.envs.finite import FiniteMRP


class BoyanChain(FiniteMRP):
    """``BoyanChain-v0``: move one or two states toward the end, with equal probability.

    - Observations: ``Discrete(states)``, the distance to the end. Actions: ``Discrete(1)``.
    - Reward: −3 a move, but −2 for the move from state 1. At γ = 1, V(i) = −2i.
    - Start: the farthest state. End: state 0.

    Args:
        states: their number, at most 5,000.
    """

    def __init__(self, states: int = 13, render_mode: str | None = None) -> None:
        size = as_count("states", states, 2, 5000)
        transitions = (np.eye(size, k=-1) + np.eye(size, k=-2)) / 2
        transitions[1, 0] = 1
        state = np.arange(size)
        rewards = np.where(state == 1, -2.0, -3.0)
        super().__init__(transitions, rewards, state == size - 1, (0,), render_mode)
