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
from kerneltd.analysis.value.results import Valued, valued
from kerneltd.core.arguments import as_number
from kerneltd.core.progress import advance, phase
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience import stepping
from kerneltd.experience.action_spaces import copied
from kerneltd.experience.inspection.adjustments import lengthened, unrecorded, unscaled
from kerneltd.experience.inspection.clock import first_time_limit, time_watcher
from kerneltd.experience.inspection.layers import spaces_of
from kerneltd.experience.observations import as_points
from kerneltd.experience.policies import profile
from kerneltd.experience.policies.logged_actions import LoggedActions
from kerneltd.experience.streams import Stream

MEAN_RETURN = "the mean return"
STEPS = 20_000
_LEAST_EPISODES = 30  # that are run when the number of steps is left open


def value_on_env(env: Any, policy: Any, question: Question) -> Valued:
    """Episode k has the same seed for every policy, so that they can be compared in pairs."""
    gamma, horizon, steps = question.gamma, question.horizon, question.steps
    length = min(horizon or np.inf, discount_horizon(gamma) if gamma < 1 or not horizon else np.inf)
    rng = np.random.default_rng(derive_seed(question.seed, Purpose.EPISODES))
    episodes: list[tuple[list[float], bool]] = []
    with (
        Stream(env, STEPS if steps is None else steps, policy, question.seed) as stream,
        contextlib.ExitStack() as stack,
    ):
        source, actor = stream.source, stream.actor
        if question.per_step:
            length = -(-stream.steps // _members(source))
        stack.enter_context(phase("running episodes", stream.steps))
        stack.enter_context(unrecorded(source))
        limit = first_time_limit(source)
        passes_limit = limit is not None and limit < length
        watcher = (actor.time_watcher() or time_watcher(source)) if passes_limit else None
        for context in (
            unscaled(source),
            lengthened(source, 0 if watcher else int(length)),
            actor.acting(),
        ):
            stack.enter_context(context)
        taken, actions = 0, list[Any]()
        least = _LEAST_EPISODES * (steps is None and not question.per_step)
        while taken < stream.steps or len(episodes) < least:
            found = _first_episodes(stream, int(rng.integers(2**31)), length, actions)
            episodes += found
            taken += sum(len(rewards) for rewards, _ in found)
            if question.per_step:
                refuse_ends(sum(ended for _, ended in found), "of the env's episodes")
            elif (
                gamma == 1
                and horizon is None
                and taken >= stream.steps
                and not any(x[1] for x in episodes)
            ):
                raise ValueError(ENDLESS)
    runs, terminated = [rewards for rewards, _ in episodes], np.array([x[1] for x in episodes])
    lengths, verdict = np.array(list(map(len, runs))), Verdict()
    cause = "episodes were cut and could not be run on" + f", because {watcher}" * bool(watcher)
    if question.per_step:
        estimate, method = long_run_mean(runs, verdict), LONG_RUN_MEAN
        if lengths.min() < length:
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
    interval, measure = (
        estimate.interval(question.confidence),
        question.measure(lengths, terminated),
    )
    shown = _profile(actions, spaces_of(source)[1])
    return valued(
        estimate, verdict, question.confidence, method, len(runs), interval, measure, actions=shown
    )


def mean_return(returns: Floats, verdict: Verdict) -> Estimate:
    """The interval leaves room for one more episode, of a kind that was too rare to show."""
    mean, count = float(returns.mean()), len(returns)
    if count > 1 and not np.ptp(returns):
        verdict.notes.append(
            f"all {count:,} episodes gave the same return, so any rarer outcome has not shown"
        )
    return Estimate(
        mean, (returns - mean) / count, bias=(np.ptp(returns) or abs(mean) or 1) / count
    )


def _profile(actions: list[Any], space: gym.Space[Any]) -> profile.Profile | None:
    if (own := copied(space)) is None:
        return None
    taken = LoggedActions.of(as_points("actions", actions), (), own)
    return (
        profile.ranges(taken.rows)
        if taken.known is None
        else profile.shares(taken.rows, None, taken.name)
    )


def _members(env: Any) -> int:
    return 1 if isinstance(env, gym.Env) else int(env.num_envs)


def _first_episodes(
    stream: Stream, seed: int, length: float, actions: list[Any]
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
        rows = (stepping.step_vector if isinstance(env, VectorEnv) else stepping.step_vec_env)(
            env, actor, seed
        )
    running: dict[int, list[float]] = {member: [] for member in range(_members(env))}
    finished = {}
    while running:
        member, (_, reward, _, terminated, truncated, action, _) = next(rows)
        if member in running:
            advance()
            actions.append(action)
            running[member].append(as_number("reward", reward))
            if terminated or truncated or len(running[member]) >= length:
                finished[member] = running.pop(member), bool(terminated)
    return [finished[member] for member in sorted(finished)]
