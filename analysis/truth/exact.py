"""Exact values from the ``P`` table of a toy-text env."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from scipy import sparse

from kerneltd.analysis.truth.tables import NoTableError, TransitionTable, read_table
from kerneltd.core.types import Floats
from kerneltd.envs.chain import Chain
from kerneltd.envs.finite import FiniteMDP
from kerneltd.experience.inspection.adjustments import frozen_normalizers, unrecorded
from kerneltd.experience.inspection.hosting import ask_members
from kerneltd.experience.inspection.layers import has_choices, spaces_of
from kerneltd.experience.inspection.passthrough import altering_layer
from kerneltd.experience.policies.adapters import PolicyLike, as_policy
from kerneltd.experience.policies.probabilities import UnknownProbabilities, probabilities_at
from kerneltd.experience.transitions import Transitions


def exact_values(
    env: gym.Env[Any, Any], policy: PolicyLike | None = None, gamma: float = 0.99
) -> Floats:
    """Solve for a policy's true values, from the ``P`` table of a toy-text env.

    Time limits play no part, since values bootstrap through them. Under a wrapper or a subclass
    that could change the env, the table is first checked against it, state by state.

    Args:
        env: an env with S discrete states, A discrete actions and a table ``P``.
        policy: an (S, A) table of probabilities, a deterministic function of the state, a
            Stable-Baselines3 model, or an object with ``probabilities``. By default actions are
            uniform.
        gamma: the discount factor, in [0, 1].

    Returns:
        The value of each state, with shape (S,).

    Raises:
        ValueError: if no table describes the env, the policy's probabilities are unknown, or
            ``gamma`` is 1 and some episodes never end.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> lake = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
        >>> ktd.exact_values(lake, policy=lambda state: 2, gamma=0.9)  # always go right
        array([0.9, 1. , 0. ])
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be a single Gymnasium env, from gym.make, got {env!r:.60}")
    try:
        return exact_chain(env, policy)[0].values(gamma)
    except NoTableError as error:
        raise NoTableError(f"{error}. Use monte_carlo_values instead") from None


def exact_chain(env: Any, policy: Any) -> tuple[Chain, int]:
    """A policy's chain on a finite env, and the state that is its first, or a `NoTableError`."""
    base = getattr(env, "unwrapped", None)
    if isinstance(base, FiniteMDP) and altering_layer(env, "P") is None:
        as_policy(policy, *spaces_of(env), 0)  # which refuses an invalid policy
        return base.chain_of(state_probabilities(env, policy) if has_choices(base) else None), 0
    with frozen_normalizers(env):
        table = policy_table(env, policy)
    return table.chain(), table.first_state


@dataclass(frozen=True)
class PolicyTable:
    """An env's table, with the (S, A) probabilities of a policy."""

    table: TransitionTable
    policy: Floats
    first_state: int

    def chain(self) -> Chain:
        """The policy's Markov chain. Its ``start`` is all zeros if the env's is not known."""
        table, size = self.table, len(self.policy)
        probabilities = self._row_probabilities()
        # The constructor sums the entries of a successor that is listed more than once.
        moves = sparse.csr_array(
            (probabilities * ~table.done, (table.states, table.successors)), (size, size)
        )
        rewards = np.bincount(table.states, probabilities * table.rewards, size).astype(np.float64)
        return Chain(moves, rewards, table.start)

    def contradiction(self, data: Transitions) -> str | None:
        """Describe the first transition that the table and the policy rule out, if any."""
        table, possible = self.table, self._row_probabilities() > 0
        states, successors = (points[:, 0] - self.first_state for points in data.points())
        seen = np.unique(np.c_[states, successors, data.terminated, data.rewards], axis=0)
        keys = self._key(table.states, table.successors, table.done)[possible]
        order = np.argsort(keys)
        keys, rewards, wanted = keys[order], table.rewards[possible][order], self._key(*seen.T[:3])
        spans = zip(keys.searchsorted(wanted), keys.searchsorted(wanted, "right"), strict=True)
        for (state, successor, _, reward), (first, last) in zip(seen, spans, strict=True):
            if not (np.abs(rewards[first:last] - reward) <= 1e-6 * abs(reward)).any():
                return (
                    f"the run went from state {state + self.first_state:g} to "
                    f"{successor + self.first_state:g} with reward {reward:g}, which the env's "
                    "table rules out under this policy"
                )
        return None

    def _row_probabilities(self) -> Floats:
        return self.policy[self.table.states, self.table.actions] * self.table.probabilities

    def _key(self, states: np.ndarray, successors: np.ndarray, done: np.ndarray) -> np.ndarray:
        return (states * len(self.policy) + successors) * 2.0 + done


def policy_table(env: Any, given: Any) -> PolicyTable:
    """Read the table of an env or a vector env, or raise a `NoTableError` with the reason."""
    policy = as_policy(given, *spaces_of(env), 0)
    if not isinstance(env, gym.Env) and (suspect := altering_layer(env)):
        raise NoTableError(f"{suspect} may change what P describes")
    with unrecorded(env):
        first, *others = ask_members(env, read_table, policy.needs_masks)
    if not all(data_equivalence(vars(first), vars(other), exact=True) for other in others):
        raise NoTableError("the members of the vector env have different tables")
    first_state = int(getattr(spaces_of(env)[0], "start", 0))
    return PolicyTable(first, state_probabilities(env, given, first.masks), first_state)


def state_probabilities(env: Any, policy: Any, masks: Any = None) -> Floats:
    """A policy's (S, A) table, or a `NoTableError` that says why it has none."""
    observed, actions = spaces_of(env)
    assert isinstance(observed, gym.spaces.Discrete)
    states = (observed.start + np.arange(observed.n)).tolist()
    try:
        return probabilities_at(
            as_policy(policy, observed, actions, 0), states, actions, masks=masks
        )
    except UnknownProbabilities as error:
        raise NoTableError(str(error)) from None
