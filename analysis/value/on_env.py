"""A policy's value from running it on an env."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from kerneltd.agents.offpolicy.episodes import share_beyond
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.verdict.verdict import ENDLESS, Verdict, refuse_ends
from kerneltd.analysis.truth.rollouts import horizon as discount_horizon
from kerneltd.analysis.value.long_run import LONG_RUN_MEAN, long_run_mean
from kerneltd.analysis.value.question import Question
from kerneltd.analysis.value.results import Valued, make_valued
from kerneltd.core.arguments import as_number
from kerneltd.core.progress import advance, phase
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience import stepping
from kerneltd.experience.action_spaces import copied
from kerneltd.experience.inspection.adjustments import (
    extended_time_limit,
    unrecorded,
    unscaled_rewards,
)
from kerneltd.experience.inspection.clock import first_time_limit, time_dependence
from kerneltd.experience.inspection.layers import spaces_of
from kerneltd.experience.observations import as_points
from kerneltd.experience.policies import profile
from kerneltd.experience.policies.logged_actions import LoggedActions
from kerneltd.experience.streams import Stream

MEAN_RETURN = "the mean return"
STEPS = 20_000
_MIN_EPISODES = 30  # applies only when the number of steps is not given


def value_on_env(env: Any, policy: Any, question: Question) -> Valued:
    """Run the policy. Episode k has the same seed for every policy, so comparisons are paired."""
    gamma, horizon, steps = question.gamma, question.horizon, question.steps
    effective_horizon = discount_horizon(gamma) if gamma < 1 or not horizon else np.inf
    max_length = min(horizon or np.inf, effective_horizon)
    rng = np.random.default_rng(derive_seed(question.seed, Purpose.EPISODES))
    episodes: list[tuple[list[float], bool]] = []
    with (
        Stream(env, STEPS if steps is None else steps, policy, question.seed) as stream,
        contextlib.ExitStack() as stack,
    ):
        source, actor = stream.source, stream.actor
        if question.per_step:
            max_length = -(-stream.steps // _num_envs(source))
        stack.enter_context(phase("running episodes", stream.steps))
        stack.enter_context(unrecorded(source))
        limit = first_time_limit(source)
        passes_limit = limit is not None and limit < max_length
        sees_time = (actor.time_dependence() or time_dependence(source)) if passes_limit else None
        for context in (
            unscaled_rewards(source),
            extended_time_limit(source, 0 if sees_time else int(max_length)),
            actor.acting(),
        ):
            stack.enter_context(context)
        taken, actions = 0, list[Any]()
        min_episodes = _MIN_EPISODES * (steps is None and not question.per_step)
        needs_ends = gamma == 1 and horizon is None
        while taken < stream.steps or len(episodes) < min_episodes:
            new_episodes = _first_episodes(stream, int(rng.integers(2**31)), max_length, actions)
            episodes += new_episodes
            taken += sum(len(rewards) for rewards, _ in new_episodes)
            if question.per_step:
                refuse_ends(sum(ended for _, ended in new_episodes), "of the env's episodes")
            elif needs_ends and taken >= stream.steps and not any(x[1] for x in episodes):
                raise ValueError(ENDLESS)
    runs, terminated = [rewards for rewards, _ in episodes], np.array([x[1] for x in episodes])
    lengths, verdict = np.array(list(map(len, runs))), Verdict()
    cause = "episodes were cut and could not be run on" + f", because {sees_time}" * bool(sees_time)
    if question.per_step:
        estimate, method = long_run_mean(runs, verdict), LONG_RUN_MEAN
        if lengths.min() < max_length:
            verdict.doubts.append(
                f"{cause}, so there is no long run. For the episode return, give "
                f"horizon={lengths.max()}"
            )
    else:
        verdict.count_episodes(len(runs), "Give more steps")
        if (lost := np.mean(share_beyond(lengths, gamma, horizon) * ~terminated)) > 0.01:
            verdict.doubts.append(
                f"{cause}, so {lost:.0%} of the discounted steps are missing. For the episode "
                f"return, give horizon={lengths.max()}"
            )
        elif horizon and limit and (lengths > limit).any():
            verdict.notes.append(f"episodes were run past the env's time limit of {limit:,} steps")
        returns = np.array([sum(gamma**t * reward for t, reward in enumerate(x)) for x in runs])
        estimate, method = mean_return(returns, verdict), MEAN_RETURN
    interval = estimate.interval(confidence := question.confidence)
    measure = question.measure(lengths, terminated)
    summary = _action_profile(actions, spaces_of(source)[1])
    return make_valued(
        estimate, verdict, confidence, method, len(runs), interval, measure, actions=summary
    )


def mean_return(returns: Floats, verdict: Verdict) -> Estimate:
    """The mean of the returns. Its bias allows for one more episode with a rare, unseen return."""
    mean, count = float(returns.mean()), len(returns)
    if count > 1 and not np.ptp(returns):
        verdict.notes.append(
            f"all {count:,} episodes gave the same return, so any rarer outcome has not shown"
        )
    return Estimate(
        mean, (returns - mean) / count, bias=(np.ptp(returns) or abs(mean) or 1) / count
    )


def _action_profile(actions: list[Any], space: gym.Space[Any]) -> profile.Profile | None:
    if (space_copy := copied(space)) is None:
        return None
    taken = LoggedActions.of(as_points("actions", actions), (), space_copy)
    if taken.known is None:
        return profile.ranges(taken.rows)
    return profile.shares(taken.rows, None, taken.name)


def _num_envs(env: Any) -> int:
    return 1 if isinstance(env, gym.Env) else int(env.num_envs)


def _first_episodes(
    stream: Stream, seed: int, max_length: float, actions: list[Any]
) -> list[tuple[list[float], bool]]:
    """Reset, and give the rewards of each member's first episode, and whether it terminated.

    Taking episodes as they finish would favour the short ones. Their actions are added to
    ``actions``.
    """
    env, actor = stream.source, stream.actor
    rows: Iterator[tuple[int, stepping.Row]]
    if isinstance(env, gym.Env):
        rows = ((0, row) for row in stepping.step_single(env, actor, seed))
    else:
        step = stepping.step_vector if isinstance(env, VectorEnv) else stepping.step_vec_env
        rows = step(env, actor, seed)
    running: dict[int, list[float]] = {member: [] for member in range(_num_envs(env))}
    finished = {}
    while running:
        member, (_, reward, _, terminated, truncated, action, _) = next(rows)
        if member in running:
            advance()
            actions.append(action)
            running[member].append(as_number("reward", reward))
            if terminated or truncated or len(running[member]) >= max_length:
                finished[member] = running.pop(member), bool(terminated)
    return [finished[member] for member in sorted(finished)]
