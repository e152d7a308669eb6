"""Monte Carlo values at held-out on-policy states."""

from __future__ import annotations

import contextlib
import copy
import math
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.analysis.truth.starts import Visit, choose_starts, variance_of_mean
from kerneltd.core.arguments import as_count, as_discount, as_finite
from kerneltd.core.printing import labelled
from kerneltd.core.progress import advance, phase
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.branching import Brancher, FirstMember, branching
from kerneltd.experience.inspection.adjustments import extended_time_limit, unrecorded
from kerneltd.experience.inspection.clock import first_time_limit, time_dependence
from kerneltd.experience.inspection.hosting import ask_members, on_members
from kerneltd.experience.inspection.layers import has_workers, local_members, spaces_of
from kerneltd.experience.inspection.passthrough import altering_layer
from kerneltd.experience.inspection.probing import dynamics_fingerprint
from kerneltd.experience.observations import stack as stack_observations
from kerneltd.experience.policies.adapters import PolicyLike, as_policy
from kerneltd.experience.policies.base import Policy
from kerneltd.experience.streams import Source, Stream
from kerneltd.experience.units import warn_of_units

_MIN_DISCOUNT = 1e-4  # the discount at which a rollout is cut
_MAX_ROLLOUT_STEPS = 100_000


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
    """The effective horizon: the number of steps after which the discount is negligible."""
    if gamma in (0, 1):
        return _MAX_ROLLOUT_STEPS if gamma else 1
    return min(math.ceil(math.log(_MIN_DISCOUNT) / math.log(gamma)), _MAX_ROLLOUT_STEPS)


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

    A rollout goes on through the time limit, until it terminates or the discount falls to 10⁻⁴.
    Where an observation recurs, its rollouts start from different visits, so that state which the
    observation hides is averaged over. Where it does not, known hidden state draws a warning.

    Args:
        env: a Gymnasium env, or a vector env or ``VecEnv`` whose members are alike.
        policy: a function of one observation, an (S, A) table of probabilities, or a
            Stable-Baselines3 model. By default actions are uniform.
        gamma: the discount factor, in [0, 1].
        states: the number of states to start from.
        rollouts: the number of rollouts from each state, at least 2.
        seed: the seed of the env and of the policy. A function has to seed itself.

    Returns:
        The states, their mean returns, and the variances of those means.

    Raises:
        ValueError: if the env can be neither copied nor replayed, something in it sees the time
            limit that a rollout reaches, or a rollout needs over 100,000 steps.
    """
    gamma = as_discount(gamma)
    states = as_count("states", states, high=10**6)
    rollouts = as_count("rollouts", rollouts, 2, 10**5)
    with Stream(env, 1, policy, derive_seed(seed, Purpose.ROLLOUT_ACTIONS)) as stream:
        warn_of_units(stream.source)
        return roll_out(stream, gamma, states, rollouts, seed)


def roll_out(
    stream: Stream, gamma: float, states: int, rollouts: int, seed: int | None
) -> MonteCarloValues:
    """`monte_carlo_values` on the source and the policy of an open stream.

    If it has a target policy, the rollouts are that one's, from the states of the behavior.
    """
    if stream.observation_space is None:
        raise ValueError("rollouts need an env, and a log cannot be run again: leave them out")
    env = stream.source
    actions_seed = derive_seed(seed, Purpose.ROLLOUT_ACTIONS)
    behavior = policy = as_policy(stream.policy, *spaces_of(env), actions_seed)
    if stream.ratios is not None:
        target_seed = derive_seed(actions_seed, Purpose.ROLLOUT_ACTIONS)
        policy = as_policy(stream.ratios.target, *spaces_of(env), target_seed)
    rng = np.random.default_rng(derive_seed(seed, Purpose.ROLLOUT_STARTS))
    with contextlib.ExitStack() as stack:
        stack.enter_context(phase("rollouts", states, "state"))
        stack.enter_context(unrecorded(env))
        single = _env_to_branch(env)
        limit, sees_time = first_time_limit(env), policy.time_dependence() or time_dependence(env)
        stack.enter_context(extended_time_limit(env, 0 if sees_time else 2 * _MAX_ROLLOUT_STEPS))
        # A policy that reads the env has to be reading the one that is stepped.
        options = (
            derive_seed(seed, Purpose.ROLLOUT_BRANCHES),
            policy.needs_masks,
            policy.needs_info or behavior.needs_info,
            not (policy.reads_env or behavior.reads_env),
        )
        (brancher,) = stack.enter_context(on_members(single, branching, *options, count=1))
        with behavior.acting():
            starts = choose_starts(brancher, behavior, limit, states, rollouts, rng)
        stack.enter_context(policy.acting())
        if single is not env:
            sees_time = sees_time or "the vector env resets itself there"
        returns = [
            _returns(brancher, policy, visits, rollouts, gamma, sees_time) for visits in starts
        ]
        if np.mean([len(visits) > 1 for visits in starts]) < 0.8:
            _warn_if_hidden(
                "the policy has a memory"
                if policy.has_memory or policy.resets
                else brancher.hidden_state()
            )
    return MonteCarloValues(
        stack_observations([visits[0].observation for visits in starts]),
        np.mean(returns, axis=1),
        np.array([variance_of_mean(*pair) for pair in zip(returns, starts, strict=True)]),
    )


def _env_to_branch(env: Any) -> Any:
    """The env to branch from: the env or its first member, or a whole vector env seen as one."""
    if isinstance(env, gym.Env):
        return env
    behaviours = [found for found in ask_members(env, dynamics_fingerprint) if found is not None]
    if any(found != behaviours[0] for found in behaviours):
        raise ValueError(
            "the members of this vector env behave differently, so a state has no one value: "
            "pass one of them as the env, or leave rollouts out"
        )
    if altering_layer(env) is None and (has_workers(env) or local_members(env)):
        return env
    if has_workers(env):
        raise ValueError(
            f"rollouts cannot branch under {altering_layer(env)} while the envs are in other "
            "processes: build it on DummyVecEnv or SyncVectorEnv, or leave rollouts out"
        )
    return FirstMember(env)


def _returns(
    brancher: Brancher,
    policy: Policy,
    visits: list[Visit],
    rollouts: int,
    gamma: float,
    sees_time: str | None,
) -> Floats:
    """The returns from one state, cycling through its visits, and batched where possible."""
    starts = [visits[index % len(visits)] for index in range(rollouts)]
    groups = [starts] if brancher.side_by_side() else [[visit] for visit in starts]
    returns = [_run_branches(brancher, policy, group, gamma, sees_time) for group in groups]
    advance()
    return as_finite("the env's rewards", np.concatenate(returns))


def _run_branches(
    brancher: Brancher, policy: Policy, starts: list[Visit], gamma: float, sees_time: str | None
) -> Floats:
    brancher.branch([visit.bookmark for visit in starts])
    returns, episodes = np.zeros(len(starts)), [copy.copy(visit.episode) for visit in starts]
    running = {index: visit.observation for index, visit in enumerate(starts)}
    for step in range(last := horizon(gamma)):
        chosen = policy.act(list(running.values()), [episodes[index] for index in running])
        actions = dict(zip(running, chosen, strict=True))
        for index, arrival in zip(actions, brancher.step_branches(actions), strict=True):
            running[index], episodes[index].mask = arrival.observation, arrival.mask
            episodes[index].info = arrival.info
            returns[index] += gamma**step * arrival.reward
            if arrival.terminated:
                del running[index]
            elif arrival.truncated and sees_time and step + 1 < last:
                raise ValueError(
                    f"a rollout reached the time limit, and cannot go on past it, because "
                    f"{sees_time}. If the task ends there, report that as terminated and not "
                    "truncated. Otherwise leave rollouts out, to measure against held-out returns"
                )
        if not running:
            break
    if running and gamma**_MAX_ROLLOUT_STEPS > _MIN_DISCOUNT:
        raise ValueError(
            f"gamma = {gamma:g} needs episodes that end, but a rollout was still going after "
            f"{_MAX_ROLLOUT_STEPS:,} steps: use a smaller gamma"
        )
    return returns


def _warn_if_hidden(hidden: str | None) -> None:
    if hidden is not None:
        warn(
            f"rollouts from one state share hidden state, because {hidden}. An evaluator cannot "
            "see it, so an error against them is too high: put it in the observation, or compare "
            "evaluators on held-out returns"
        )
