"""Finite Markov decision processes and reward processes, from arrays."""

from bisect import bisect_right
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from kerneltd.core.arguments import as_column, as_finite, as_probabilities
from kerneltd.core.seeds import draw_index
from kerneltd.core.types import Floats
from kerneltd.envs.base import ExactEnv
from kerneltd.envs.chain import Chain
from kerneltd.experience.details import Details
from kerneltd.experience.observations import as_points
from kerneltd.experience.transitions import Transitions, assemble


class FiniteMDP(ExactEnv):
    """``FiniteMDP-v0``: your own process. In the default, action a mostly leads to state a.

    - Observations: ``Discrete(S)``. Actions: ``Discrete(A)``.
    - End: on entering a terminal state, which is worth zero.

    Where a method takes a ``policy``, that is an (S, A) table of probabilities, by default uniform.

    Args:
        transitions: an (S, A, S) array whose rows sum to one. Rows of terminal states are ignored.
        rewards: shape (S,), paid on leaving a state, (S, A), paid for an action there, or
            (S, A, S), paid on a move.
        start: the distribution of the first state. By default it is p under uniform actions if no
            state is terminal, and otherwise uniform over the other states.
        terminal: the indices of the terminal states.
    """

    def __init__(
        self,
        transitions: Any = (((0.9, 0.1), (0.2, 0.8)),) * 2,
        rewards: Any = (0.0, 1.0),
        start: Any = None,
        terminal: Any = (),
        render_mode: str | None = None,
    ) -> None:
        moves = np.atleast_1d(as_finite("transitions", transitions)).copy()
        size = len(moves)
        if moves.ndim != 3 or moves.shape[2] != size or not moves.size:
            raise ValueError(f"transitions must have shape (S, A, S), got {moves.shape}")
        super().__init__(gym.spaces.Discrete(size), render_mode, moves.shape[1])
        ends = state_indices("terminal", terminal, size)
        self._terminal = np.isin(np.arange(size), ends)
        if self._terminal.all():
            raise ValueError("every state is terminal: leave at least one to start from")
        moves[ends] = 0
        moves[ends, :, ends] = 1
        payments = np.atleast_1d(as_finite("rewards", rewards)).copy()
        if payments.shape != moves.shape[: payments.ndim]:
            shapes = " or ".join(str(moves.shape[:count]) for count in (1, 2, 3))
            raise ValueError(f"rewards must have shape {shapes}, got {payments.shape}")
        payments = payments.reshape(*payments.shape, *[1] * (3 - payments.ndim))
        # Row s·A + a of these two is for action a in state s.
        self._payments = np.broadcast_to(payments, moves.shape).reshape(-1, size)
        rows = moves.reshape(-1, size)
        name = "transitions" if len(rows) == size else "transitions, counted as s·A + a,"
        rows = as_probabilities(name, rows, rows.shape)
        self._cumulative = rows.cumsum(axis=1)

        nonterminal = ~self._terminal
        uniform = self._chain(rows, self._table(None), nonterminal / nonterminal.sum())
        if start is None:
            start = uniform.distribution() if nonterminal.all() else uniform.start
        start = as_probabilities("start", as_column("start", start), (size,))
        if start[ends].any():
            raise ValueError("start gives weight to a terminal state: move it to another state")
        self.chain = Chain(uniform.moves, uniform.rewards, start)
        self._state = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = draw_index(self.chain.start.cumsum(), self.np_random)
        return self._state, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        count = self._actions
        if count > 1 and action not in range(count):
            raise ValueError(f"the action must be from 0 to {count - 1}, got {action!r}")
        row = self._state * count + int(action) if count > 1 else self._state
        self._state = draw_index(self._cumulative[row], self.np_random)
        reward = float(self._payments[row, self._state])
        return self._state, reward, bool(self._terminal[self._state]), False, {}

    def follow_policy(
        self, policy: Floats, draws: Floats, max_episode_steps: int | None = None, age: int = 0
    ) -> Transitions:
        """A transition for each of the uniform ``draws`` that pick the actions, in bulk.

        They are bit for bit those that `step` would give, with a reset after each episode. ``age``
        is the number of steps that the current one has had.
        """
        size, count, rng = len(self._terminal), self._actions, self.np_random
        choices, starts = policy.cumsum(axis=1).tolist(), self.chain.start.cumsum().tolist()
        moves, is_terminal = self._cumulative.ravel().data, self._terminal.tolist()
        # Each step and each reset takes a draw of the env's, and those left over are put back.
        before, chance = rng.bit_generator.state, iter(rng.random(2 * len(draws)).tolist()).__next__
        state, rows, successors, ends, cuts = self._state, [], [], 0, []
        for draw in draws.tolist():
            row = state * count + bisect_right(choices[state], draw * choices[state][-1])
            first, last = row * size, row * size + size
            state = bisect_right(moves, chance() * moves[last - 1], first, last) - first
            rows.append(row)
            successors.append(state)
            if (age := age + 1) == max_episode_steps:
                cuts.append(len(rows) - 1)
            if is_terminal[state] or age == max_episode_steps:
                state, age, ends = bisect_right(starts, chance() * starts[-1]), 0, ends + 1
        self._state, rng.bit_generator.state = state, before
        rng.random(len(rows) + ends)
        (states, actions), reached = np.divmod(rows, count), np.array(successors)
        columns = {
            "observations": states,
            "rewards": self._payments[rows, reached],
            "next_observations": reached,
            "terminated": self._terminal[reached],
            "truncated": np.isin(np.arange(len(rows)), cuts),
            "actions": actions,
            "action_probabilities": policy[states, actions],
        }
        return assemble(columns, Details())

    @cached_property
    def P(self) -> list[list[list[tuple[float, int, float, bool]]]]:
        """As in toy text, ``P[state][action]`` lists each (probability, next, reward, done)."""
        rewards = self._payments * ~self._terminal.repeat(self._actions)[:, None]
        outcomes = [
            [(row[j], j, rewards[i, j], self._terminal[j]) for j in np.flatnonzero(row).tolist()]
            for i, row in enumerate(np.diff(self._cumulative, prepend=0))
        ]
        return [outcomes[i : i + self._actions] for i in range(0, len(outcomes), self._actions)]

    def chain_of(self, policy: Any = None) -> Chain:
        """The Markov reward process that a policy makes of this env."""
        table = self._table(policy)
        if policy is None or self._actions == 1:
            return self.chain
        return self._chain(np.diff(self._cumulative, prepend=0), table, self.chain.start)

    def true_value(self, observations: Any, gamma: float, policy: Any = None) -> Floats:
        states = state_indices("observations", observations, len(self._terminal))
        return self.chain_of(policy).values(gamma)[states]

    def stationary_distribution(
        self, max_episode_steps: int | None = None, policy: Any = None
    ) -> tuple[np.ndarray, Floats]:
        weights = self.chain_of(policy).distribution(max_episode_steps)
        states = np.flatnonzero(~self._terminal)
        return states, weights[states]

    @property
    def _actions(self) -> int:
        return len(self._cumulative) // len(self._terminal)

    def _table(self, policy: Any) -> Floats:
        shape = len(self._terminal), self._actions
        if policy is None:
            return np.full(shape, 1 / self._actions)
        return as_probabilities("the policy table", policy, shape)

    def _chain(self, rows: Floats, policy: Floats, start: Floats) -> Chain:
        """``rows`` holds the probabilities of the successors, in the order of ``_payments``."""
        nonterminal, shape = ~self._terminal, (*policy.shape, -1)
        weighted = policy[..., None] * rows.reshape(shape)
        moves = sparse.csr_array(weighted.sum(axis=1) * nonterminal * nonterminal[:, None])
        rewards = (weighted * self._payments.reshape(shape)).sum(axis=2).sum(axis=1)
        return Chain(moves, rewards * nonterminal, start)

    def _scene(self) -> tuple[Floats, Floats, Floats]:
        size = len(self._terminal)
        dots = np.c_[np.linspace(0, 1, size), np.full(size, 0.5)]
        return dots, self.chain.rewards, dots[self._state]


class FiniteMRP(FiniteMDP):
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
        matrix, payments = (
            np.atleast_1d(as_finite("transitions", transitions)),
            as_finite("rewards", rewards),
        )
        size = len(matrix)
        if matrix.shape != (size, size) or size == 0:
            raise ValueError(f"transitions must be a square matrix, got shape {matrix.shape}")
        if payments.shape != matrix.shape:
            payments = as_column("rewards", payments, size)
        super().__init__(matrix[:, None], payments[:, None], start, terminal, render_mode)


def state_indices(name: str, states: Any, size: int) -> np.ndarray:
    column = as_points(name, states, 1)[:, 0]
    if ((column < 0) | (column >= size) | (column % 1 != 0)).any():
        raise ValueError(f"{name} must be states, that is whole numbers from 0 to {size - 1}")
    return column.astype(np.intp)
