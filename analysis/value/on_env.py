"""A policy's value from running it on an env."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from kerneltd.agents.offpolicy.episodes import share_beyond
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.objective import ENDLESS, ends_refusal
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.truth.rollouts import horizon as discount_horizon
from kerneltd.analysis.value.findings import Valued
from kerneltd.analysis.value.long_run import LONG_RUN_MEAN, long_run_mean
from kerneltd.analysis.value.question import Question
from kerneltd.analysis.value.results import make_valued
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
_MOST_MISSING = 0.01  # of the discounted steps, which is far less than an interval can resolve


def value_on_env(env: Any, policy: Any, question: Question) -> Valued:
    """Run the policy. Episode k has the same seed for every policy, so comparisons are paired."""
    steps, verdict = STEPS if question.steps is None else question.steps, Verdict()
    with Stream(env, steps, policy, question.seed) as stream:
        runs = _Runs(stream, question.seed)
        if question.per_step:
            estimate, method = _long_run(runs, verdict), LONG_RUN_MEAN
        else:
            estimate, method = _episodic(runs, question, verdict), MEAN_RETURN
    interval, count = estimate.interval(question.confidence), len(runs.rewards)
    measure = question.measure(runs.lengths, np.array(runs.terminated))
    summary = _action_profile(runs.actions, spaces_of(stream.source)[1])
    confidence, taken = question.confidence, _as_bytes(runs.actions)
    return make_valued(
        estimate, verdict, confidence, method, count, interval, measure, taken, actions=summary
    )


class _Runs:
    """The episodes that a policy has run on an env."""

    def __init__(self, stream: Stream, seed: int | None) -> None:
        self.stream, self._rng = stream, np.random.default_rng(derive_seed(seed, Purpose.EPISODES))
        self.rewards: list[list[float]] = []
        self.terminated: list[bool] = []
        self.actions: list[Any] = []
        self.time_limit = first_time_limit(stream.source)
        self.cause_of_cuts = "episodes were cut and could not be run on"

    @property
    def lengths(self) -> np.ndarray:
        return np.array(list(map(len, self.rewards)))

    @property
    def has_enough_steps(self) -> bool:
        return len(self.actions) >= self.stream.steps

    @contextlib.contextmanager
    def running(self, max_length: float) -> Iterator[Callable[[], None]]:
        """Yield a function that runs one more episode in each member of the env."""
        source, actor, sees_time = self.stream.source, self.stream.actor, None

        def run_episodes() -> None:
            seed = int(self._rng.integers(2**31))
            for rewards, ended in _first_episodes(self.stream, seed, max_length, self.actions):
                self.rewards.append(rewards)
                self.terminated.append(ended)

        with phase("running episodes", self.stream.steps), unrecorded(source):
            if self.time_limit is not None and self.time_limit < max_length:
                sees_time = actor.time_dependence() or time_dependence(source)
            self.cause_of_cuts += f", because {sees_time}" if sees_time else ""
            limit = 0 if sees_time else int(max_length)
            with unscaled_rewards(source), extended_time_limit(source, limit), actor.acting():
                yield run_episodes


def _long_run(runs: _Runs, verdict: Verdict) -> Estimate:
    max_length = -(-runs.stream.steps // _num_envs(runs.stream.source))
    with runs.running(max_length) as run_episodes:
        while not runs.has_enough_steps:
            run_episodes()
            if any(runs.terminated):
                raise ValueError(ends_refusal(sum(runs.terminated), "of the env's episodes"))
    estimate = long_run_mean(runs.rewards, verdict)
    if runs.lengths.min() < max_length:
        verdict.doubts.append(
            f"{runs.cause_of_cuts}, so there is no long run. For the episode return, give "
            f"horizon={runs.lengths.max()}"
        )
    return estimate


def _episodic(runs: _Runs, question: Question, verdict: Verdict) -> Estimate:
    gamma, horizon = question.gamma, question.horizon
    effective_horizon = discount_horizon(gamma) if gamma < 1 or not horizon else np.inf
    min_episodes = _MIN_EPISODES if question.steps is None else 0
    with runs.running(min(horizon or np.inf, effective_horizon)) as run_episodes:
        while not runs.has_enough_steps or len(runs.rewards) < min_episodes:
            run_episodes()
            if gamma == 1 and not horizon and runs.has_enough_steps and not any(runs.terminated):
                raise ValueError(ENDLESS)
    lengths, limit = runs.lengths, runs.time_limit
    verdict.count_episodes(len(lengths), "Give more steps")
    missing = np.mean(share_beyond(lengths, gamma, horizon) * ~np.array(runs.terminated))
    if missing > _MOST_MISSING:
        verdict.doubts.append(
            f"{runs.cause_of_cuts}, so {missing:.0%} of the discounted steps are missing. For the "
            f"episode return, give horizon={lengths.max()}"
        )
    elif horizon and limit and (lengths > limit).any():
        verdict.notes.append(f"episodes were run past the env's time limit of {limit:,} steps")
    returns = [sum(gamma**t * reward for t, reward in enumerate(x)) for x in runs.rewards]
    return mean_return(np.array(returns), verdict)


def mean_return(returns: Floats, verdict: Verdict) -> Estimate:
    """The mean of the returns. Its bias allows for one more episode with a rare, unseen return."""
    mean, count = float(returns.mean()), len(returns)
    if count > 1 and not np.ptp(returns):
        verdict.notes.append(
            f"all {count:,} episodes gave the same return, so any rarer outcome has not shown"
        )
    rare = float(np.ptp(returns) or abs(mean) or 1) / count
    return Estimate(mean, (returns - mean) / count).widened(Part.RARE, rare)


def _as_bytes(actions: list[Any]) -> bytes:
    try:
        return as_points("actions", actions).tobytes()
    except (TypeError, ValueError):  # They are not numbers.
        return repr(actions).encode()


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
