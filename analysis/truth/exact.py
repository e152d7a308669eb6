"""Exact values from the ``P`` table of a toy-text env."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from kerneltd.core.types import Floats
from kerneltd.envs.chain import Chain
from kerneltd.envs.finite import FiniteMRP
from kerneltd.experience.inspection.layers import is_unaltered
from kerneltd.experience.policies.adapters import Actor, PolicyLike


class NoTableError(ValueError):
    """The env and policy do not make a known finite chain."""


def exact_values(
    env: gym.Env[Any, Any], policy: PolicyLike | None = None, gamma: float = 0.99
) -> Floats:
    """Solve for a policy's true values, from the ``P`` table of a toy-text env.

    Time limits play no part, since values bootstrap through them.

    Args:
        env: an env with S discrete states, A discrete actions and a table ``P``.
        policy: an (S, A) table of probabilities, a deterministic function of the state, or a
            Stable-Baselines3 model. By default actions are uniform.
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
    return policy_chain(env, policy).values(gamma)


def policy_chain(env: gym.Env[Any, Any], policy: Any) -> Chain:
    """The chain that the policy induces. Its start is all zeros if the env does not state one."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be a single Gymnasium env, from gym.make, got {env!r:.60}")
    base: Any = env.unwrapped
    spaces = base.observation_space, base.action_space
    tabular = hasattr(base, "P") and all(isinstance(s, gym.spaces.Discrete) for s in spaces)
    if not (tabular or isinstance(base, FiniteMRP)):
        raise NoTableError(f"{base} has no transition table P: use monte_carlo_values instead")
    if getattr(base, "fickle_passenger", False):
        raise NoTableError("P leaves out the fickle passenger: use monte_carlo_values instead")
    if not is_unaltered(env):
        raise NoTableError("a wrapper changes what P describes: remove it, or use rollouts")
    table = Actor(policy, *spaces, seed=0).table()
    if table is None:
        raise NoTableError("the policy acts at random: pass its (S, A) table of probabilities")
    if isinstance(base, FiniteMRP):
        return base.chain

    size, first_state, first_action = len(table), int(spaces[0].start), int(spaces[1].start)
    outcomes = [
        (state, successor - first_state, table[state, action] * chance, reward, done)
        for state, action in np.argwhere(table > 0).tolist()
        for chance, successor, reward, done in base.P[state + first_state][action + first_action]
    ]
    states, successors, chances, rewards, done = map(np.array, zip(*outcomes, strict=True))
    # The constructor sums the entries of a successor that is listed more than once.
    moves = sparse.csr_array((chances * (1 - done), (states, successors)), shape=(size, size))
    start = np.asarray(getattr(base, "initial_state_distrib", np.zeros(size)), dtype=np.float64)
    return Chain(moves, np.bincount(states, chances * rewards, size).astype(np.float64), start)
