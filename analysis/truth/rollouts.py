"""Monte Carlo values at held-out on-policy states."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from kerneltd.core.arguments import as_count, as_discount, as_finite
from kerneltd.core.printing import labelled
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.layers import extend_time_limit, private_copy
from kerneltd.experience.observations import snapshot, stack
from kerneltd.experience.policies import sb3
from kerneltd.experience.policies.adapters import Actor, PolicyLike
from kerneltd.experience.streams import Source

_NEGLIGIBLE = 1e-4  # the discount at which a rollout is cut
_LONGEST = 100_000
_SPACING = 100  # the mean number of steps between held-out states


@dataclass(frozen=True)
class MonteCarloValues:
    """True values estimated by rollouts. Pass it to `evaluate` as ``truth``.

    Attributes:
        observations: n states that the policy visits.
        values: the mean discounted return from each, with shape (n,).
        variances: the variance of each of those means.
    """

    observations: np.ndarray
    values: Floats
    variances: Floats

    @property
    def noise(self) -> float:
        """What sampling noise adds, on average, to a squared error against these values."""
        return float(self.variances.mean())

    def __repr__(self) -> str:
        return labelled({"states": len(self.values), "values": self.values, "noise": self.noise})


def horizon(gamma: float) -> int:
    """The steps after which rewards no longer matter."""
    if gamma in (0, 1):
        return _LONGEST if gamma else 1
    return min(math.ceil(math.log(_NEGLIGIBLE) / math.log(gamma)), _LONGEST)


def monte_carlo_values(
    env: Source,
    policy: PolicyLike | None = None,
    gamma: float = 0.99,
    *,
    states: int = 100,
    rollouts: int = 16,
    seed: int | None = 0,
) -> MonteCarloValues:
    """Estimate true values by running the policy many times from states that it visits.

    Rollouts run on deep copies of the env, through its time limit, until they terminate or the
    discount falls to 10⁻⁴.

    Args:
        env: a Gymnasium env, or a vector env of copies of one.
        policy: a function of one observation, an (S, A) table of probabilities, or a
            Stable-Baselines3 model. By default actions are uniform.
        gamma: the discount factor, in [0, 1].
        states: the number of states to start from.
        rollouts: the number of rollouts from each state, at least 2.
        seed: the seed of the env and of the policy. A function has to seed itself.

    Returns:
        The states, their mean returns, and the variances of those means.

    Raises:
        ValueError: if copies of the env lose its state, or a rollout needs over 100,000 steps.
    """
    gamma = as_discount(gamma)
    states = as_count("states", states, high=10**6)
    rollouts = as_count("rollouts", rollouts, 2, 10**5)
    env, policy = sb3.without_normalizer(env, policy)
    walker = private_copy(env)
    if walker is None:
        raise ValueError("rollouts need an env that copy.deepcopy can copy: pass a single env")
    _check_copies_keep_state(walker, derive_seed(seed, Purpose.ROLLOUT_STARTS))
    actor = Actor(
        policy,
        walker.observation_space,
        walker.action_space,
        derive_seed(seed, Purpose.ROLLOUT_ACTIONS),
    )
    rng = np.random.default_rng(derive_seed(seed, Purpose.ROLLOUT_BRANCHES))
    observations, returns = [], np.empty((states, rollouts))
    here = walker.reset(seed=derive_seed(seed, Purpose.ROLLOUT_STARTS))[0]
    with actor.acting():
        for index in range(states):
            for _ in range(rng.integers(1, 2 * _SPACING)):
                here, _, terminated, truncated, _ = walker.step(actor.act([here])[0])
                if terminated or truncated:
                    here = walker.reset()[0]
            observations.append(snapshot(here))
            copies = [copy.deepcopy(walker) for _ in range(rollouts)]
            for clone in copies:
                extend_time_limit(clone, _LONGEST + 1)
                clone.unwrapped.np_random = rng.spawn(1)[0]
            returns[index] = _roll_out(copies, observations[-1], actor, gamma)
    return MonteCarloValues(
        stack(observations), returns.mean(axis=1), returns.var(axis=1, ddof=1) / rollouts
    )


def _check_copies_keep_state(env: gym.Env[Any, Any], seed: int) -> None:
    """Envs that pickle as their constructor's arguments (MuJoCo, Box2D) copy as new envs."""
    env.reset(seed=seed)
    action = env.action_space.sample()
    try:
        faithful = data_equivalence(copy.deepcopy(env).step(action)[0], env.step(action)[0])
    except (AssertionError, AttributeError, TypeError):
        faithful = False
    if not faithful:
        raise ValueError(
            "a deep copy of this env does not keep its state, so rollouts cannot branch from it: "
            "leave rollouts out, to measure against held-out returns"
        )


def _roll_out(envs: list[gym.Env[Any, Any]], start: Any, actor: Actor, gamma: float) -> Floats:
    """The returns of envs that are stepped together, so that a network acts on batches."""
    returns = np.zeros(len(envs))
    running = dict.fromkeys(range(len(envs)), start)
    for step in range(horizon(gamma)):
        for index, action in zip(list(running), actor.act(list(running.values())), strict=True):
            running[index], reward, terminated, _, _ = envs[index].step(action)
            returns[index] += gamma**step * float(reward)
            if terminated:
                del running[index]
        if not running:
            break
    if running and gamma**_LONGEST > _NEGLIGIBLE:
        raise ValueError(
            f"gamma = {gamma:g} needs episodes that end, but a rollout was still going after "
            f"{_LONGEST:,} steps: use a smaller gamma"
        )
    return as_finite("the env's rewards", returns)
