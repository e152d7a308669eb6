"""A finite Markov reward process from a matrix and rewards."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from kerneltd.core.arguments import as_column, as_finite, as_probabilities
from kerneltd.core.seeds import draw_index
from kerneltd.core.types import Floats
from kerneltd.envs.base import MarkovRewardEnv
from kerneltd.envs.chain import Chain
from kerneltd.experience.observations import as_points


class FiniteMRP(MarkovRewardEnv):
    """``FiniteMRP-v0``: your own chain. The default is a sticky two-state one.

    - Observations: ``Discrete(S)``. Actions: ``Discrete(1)``.
    - End: on entering a terminal state, which is worth zero.

    Args:
        transitions: an (S, S) matrix whose rows sum to one. Rows of terminal states are ignored.
        rewards: shape (S,), paid on leaving a state, or (S, S), paid on a move.
        start: the distribution of the first state. By default it is p if no state is terminal,
            and otherwise uniform over the other states.
        terminal: the indices of the terminal states.
    """

    def __init__(
        self,
        transitions: Any = ((0.9, 0.1), (0.2, 0.8)),
        rewards: Any = (0.0, 1.0),
        start: Any = None,
        terminal: Any = (),
        render_mode: str | None = None,
    ) -> None:
        matrix = np.atleast_1d(as_finite("transitions", transitions)).copy()
        size = len(matrix)
        if matrix.shape != (size, size) or size == 0:
            raise ValueError(f"transitions must be a square matrix, got shape {matrix.shape}")
        super().__init__(gym.spaces.Discrete(size), render_mode)
        ends = state_indices("terminal", terminal, size)
        self._terminal = np.isin(np.arange(size), ends)
        if self._terminal.all():
            raise ValueError("every state is terminal: leave at least one to start from")
        matrix[ends] = 0
        matrix[ends, ends] = 1
        matrix = as_probabilities("transitions", matrix, matrix.shape)
        payments = as_finite("rewards", rewards).copy()
        if payments.shape != matrix.shape:
            payments = as_column("rewards", payments, size)[:, None]
        self._payments = np.broadcast_to(payments, matrix.shape)
        self._cumulative = matrix.cumsum(axis=1)

        nonterminal = ~self._terminal
        moves = sparse.csr_array(matrix * nonterminal * nonterminal[:, None])
        expected = (matrix * payments).sum(axis=1) * nonterminal
        if start is None:
            start = nonterminal / nonterminal.sum()
            if nonterminal.all():
                start = Chain(moves, expected, start).distribution()
        start = as_probabilities("start", as_column("start", start), (size,))
        if start[ends].any():
            raise ValueError("start gives weight to a terminal state: move it to another state")
        self.chain = Chain(moves, expected, start)
        self._state = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = draw_index(self.chain.start.cumsum(), self.np_random)
        return self._state, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        previous = self._state
        self._state = draw_index(self._cumulative[previous], self.np_random)
        reward = float(self._payments[previous, self._state])
        return self._state, reward, bool(self._terminal[self._state]), False, {}

    @cached_property
    def P(self) -> list[list[list[tuple[float, int, float, bool]]]]:
        """A toy-text table: ``P[state][0]`` lists each (probability, successor, reward, done)."""
        probabilities = np.diff(self._cumulative, prepend=0)
        rewards = self._payments * ~self._terminal[:, None]
        return [
            [[(row[j], j, rewards[i, j], self._terminal[j]) for j in np.flatnonzero(row).tolist()]]
            for i, row in enumerate(probabilities)
        ]

    def true_value(self, observations: Any, gamma: float) -> Floats:
        states = state_indices("observations", observations, len(self._terminal))
        return self.chain.values(gamma)[states]

    def stationary_distribution(
        self, max_episode_steps: int | None = None
    ) -> tuple[np.ndarray, Floats]:
        states = np.flatnonzero(~self._terminal)
        return states, self.chain.distribution(max_episode_steps)[states]

    def _scene(self) -> tuple[Floats, Floats, Floats]:
        size = len(self._terminal)
        dots = np.c_[np.linspace(0, 1, size), np.full(size, 0.5)]
        return dots, self.chain.rewards, dots[self._state]


def state_indices(name: str, states: Any, size: int) -> np.ndarray:
    column = as_points(name, states, 1)[:, 0]
    if ((column < 0) | (column >= size) | (column % 1 != 0)).any():
        raise ValueError(f"{name} must be states, that is whole numbers from 0 to {size - 1}")
    return column.astype(np.intp)
