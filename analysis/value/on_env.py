"""A policy's value from running it on an env."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.offpolicy.episodes import share_beyond
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.agents.offpolicy.objective import ENDLESS, ends_refusal
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.truth.rollouts import horizon as discount_horizon
from kerneltd.analysis.value import run_checks
from kerneltd.analysis.value.findings import Valued
from kerneltd.analysis.value.long_run import LONG_RUN_MEAN, long_run_mean
from kerneltd.analysis.value.question import Question
from kerneltd.analysis.value.results import make_valued
from kerneltd.analysis.value.runs import Runs
from kerneltd.core.types import Floats
from kerneltd.experience.action_spaces import copied
from kerneltd.experience.inspection.layers import spaces_of
from kerneltd.experience.logged_actions import LoggedActions
from kerneltd.experience.observations import as_points
from kerneltd.experience.policies import profile
from kerneltd.experience.streams import Stream

MEAN_RETURN = "the mean return"
STEPS = 20_000
_MIN_EPISODES = 30  # applies only when the number of steps is not given
_MOST_MISSING = 0.01  # of the discounted steps, which is far less than an interval can resolve


def values_on_env(env: Any, policies: Sequence[Any], question: Question) -> list[Valued]:
    """Run each policy. Episode k has the same seed for all, so comparisons are paired."""
    steps = STEPS if question.steps is None else question.steps
    all_runs, estimates, verdicts = [], [], [Verdict() for _ in policies]
    for policy, verdict in zip(policies, verdicts, strict=True):
        with Stream(env, steps, policy, question.seed) as stream:
            all_runs.append(runs := Runs(stream, question.seed))
            estimates.append(
                _long_run(runs, verdict)
                if question.per_step
                else _episodic(runs, question, verdict)
            )
        run_checks.check_normalizers(runs, verdict)
        run_checks.check_score(runs, verdict)
    run_checks.check_same_starts(all_runs, verdicts)
    return [_valued(*x, question) for x in zip(all_runs, estimates, verdicts, strict=True)]


def _valued(runs: Runs, estimate: Estimate, verdict: Verdict, question: Question) -> Valued:
    confidence, count = question.confidence, len(runs.episodes)
    fields: dict[str, Any] = {
        "actions": _action_profile(runs.actions, spaces_of(runs.stream.source)[1])
    }
    if not question.per_step:
        fields["success_rate"] = run_checks.success_rate(
            runs, question.horizon, confidence, verdict
        )
    method, interval = (
        LONG_RUN_MEAN if question.per_step else MEAN_RETURN,
        estimate.interval(confidence),
    )
    measure, taken = question.measure(runs.lengths, runs.terminated), _as_bytes(runs.actions)
    return make_valued(
        estimate, verdict, confidence, method, count, interval, measure, taken, **fields
    )


def _long_run(runs: Runs, verdict: Verdict) -> Estimate:
    max_length = -(-runs.stream.steps // runs.members)
    with runs.running(max_length) as run_episodes:
        while not runs.has_enough_steps:
            run_episodes()
            if runs.terminated.any():
                raise ValueError(ends_refusal(int(runs.terminated.sum()), "of the env's episodes"))
    estimate = long_run_mean([x.rewards for x in runs.episodes], verdict)
    if runs.lengths.min() < max_length:
        verdict.doubts.append(
            f"{runs.cause_of_cuts}, so there is no long run. For the episode return, give "
            f"horizon={runs.lengths.max()}"
        )
    return estimate


def _episodic(runs: Runs, question: Question, verdict: Verdict) -> Estimate:
    gamma, horizon = question.gamma, question.horizon
    effective_horizon = discount_horizon(gamma) if gamma < 1 or not horizon else np.inf
    min_episodes = _MIN_EPISODES if question.steps is None else 0
    with runs.running(min(horizon or np.inf, effective_horizon)) as run_episodes:
        while not runs.has_enough_steps or len(runs.episodes) < min_episodes:
            run_episodes()
            if gamma == 1 and not horizon and runs.has_enough_steps and not runs.terminated.any():
                raise ValueError(ENDLESS)
    lengths, limit = runs.lengths, runs.time_limit
    verdict.count_episodes(len(lengths), "Give more steps")
    missing = np.mean(share_beyond(lengths, gamma, horizon) * ~runs.terminated)
    if missing > _MOST_MISSING:
        verdict.doubts.append(
            f"{runs.cause_of_cuts}, so {missing:.0%} of the discounted steps are missing. For the "
            f"episode return, give horizon={lengths.max()}"
        )
    elif horizon and limit and (lengths > limit).any():
        verdict.notes.append(f"episodes were run past the env's time limit of {limit:,} steps")
    returns = [sum(gamma**t * reward for t, reward in enumerate(x.rewards)) for x in runs.episodes]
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
