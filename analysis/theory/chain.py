"""The theory on a finite chain, through matrices."""

from __future__ import annotations

import math
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.analysis.theory.bounds import Theory
from kerneltd.core.arguments import as_count
from kerneltd.core.types import Floats
from kerneltd.envs.finite import FiniteMRP, state_indices
from kerneltd.experience.observations import Observations


class ChainTheory(Theory):
    """The paper's operators, fixed points and bounds on a finite chain, through matrices.

    A function is a vector of coordinates, which `evaluate` turns into values. The basis is that of
    Σ's eigenfunctions, from the largest eigenvalue down.

    Args:
        env: a ``FiniteMRP-v0`` env that never terminates, and returns to every state.
        kernel: any kernel on its states 0 … S − 1.
        gamma: the discount factor, in [0, 1).

    Attributes:
        value: the coordinates of the true value V*.
        reward: the coordinates of the reward r.
        eigenvalues: the eigenvalue of Σ for each function of the basis.
        kernel_bound: M, the largest K(x, x).
        reward_norm: ‖r‖ in L²(p).
        reward_bound: R, the largest |r|.

    Raises:
        TypeError: for any other env.
        ValueError: if the chain can end or leaves a state for good, or ``gamma`` is 1.
    """

    def __init__(self, env: gym.Env[Any, Any], kernel: KernelLike, gamma: float) -> None:
        finite = getattr(env, "unwrapped", env)
        if not isinstance(finite, FiniteMRP):
            raise TypeError("a chain's theory needs a FiniteMRP-v0")
        self._moves, self._p = finite.chain.moves.toarray(), finite.chain.distribution()
        if not np.allclose(self._moves.sum(axis=1), 1) or self._p.min() < 1e-9:
            raise ValueError("the theory needs a chain that never ends and returns to every state")
        gram, root = as_kernel(kernel)(np.arange(len(self._p))), np.sqrt(self._p)[:, None]
        eigenvalues, vectors = np.linalg.eigh(root * gram * root.T)
        eigenvalues = np.where(eigenvalues > 1e-13 * eigenvalues[-1], eigenvalues, 0)[::-1]
        self._basis, dual = vectors[:, ::-1] / root, (vectors[:, ::-1] * root).T
        rewards = finite.chain.rewards
        super().__init__(
            finite, gamma, eigenvalues, (dual @ self._moves @ self._basis)[None], dual @ rewards
        )
        self.kernel_bound, self.reward_bound = gram.diagonal().max(), np.abs(rewards).max()
        self.reward_norm = math.sqrt(self._p @ rewards**2)

    def evaluate(self, function: Floats, observations: Observations) -> Floats:
        states = state_indices("observations", observations, len(self._p))
        return self._basis[states] @ self._checked(function)

    def mixing_distance(self, steps: int) -> float:
        reached = np.linalg.matrix_power(self._moves, as_count("steps", steps, 0))
        return float(np.abs(reached - self._p).sum(axis=1).max() / 2)
