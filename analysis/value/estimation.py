"""`policy_value` and `compare_policies`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from kerneltd.agents.offpolicy.estimators import EstimatorFunction, EstimatorName
from kerneltd.analysis.value.exhibits import Exhibit, behavior_exhibit, make_exhibit
from kerneltd.analysis.value.findings import LOGGING_POLICY, Background
from kerneltd.analysis.value.on_env import STEPS, values_on_env
from kerneltd.analysis.value.on_log import LogStudy
from kerneltd.analysis.value.question import DEFAULT_GAMMA, Question
from kerneltd.analysis.value.results import PolicyValue, Ranking, make_ranking
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.experience.inspection.adjustments import unrecorded
from kerneltd.experience.logs.loading import is_log
from kerneltd.experience.policies.adapters import PolicyLike
from kerneltd.experience.streams import Source, collect


def policy_value(
    source: Source,
    policy: PolicyLike | None = None,
    gamma: float = DEFAULT_GAMMA,
    horizon: int | None = None,
    confidence: float = 0.9,
    *,
    steps: int | None = None,
    seed: int | None = 0,
    estimator: EstimatorName | EstimatorFunction | None = None,
    per_step: bool = False,
) -> PolicyValue:
    """Estimate what a policy earns from the start of an episode, and say whether to trust that.

    Args:
        source: an env, vector env or ``VecEnv``, on which the policy is run. Or a log of any
            policy: `Transitions`, or what `load_dataset` reads with no further arguments.
        policy: a function of one observation, which may read a log's columns by name, and on
            an env may take ``info`` too. Any ``reset()`` is called for each episode. Or an (S, A)
            table of probabilities; a model of Stable-Baselines3, torch, scikit-learn or d3rlpy; or
            an object with ``probabilities(observations)`` or ``sample(observations, rng)``. None
            means uniform actions on an env, and on a log the policy that wrote it.
        gamma: the discount factor γ, in [0, 1]. With 1, the value is the plain total.
        horizon: count only this many rewards. With the env's time limit and ``gamma=1``, that is
            the usual episode return. With None, the value goes on through time limits.
        confidence: the probability that a reliable interval holds the true value, in (0, 1).
        steps: on an env, episodes are begun until this many steps are taken; by default 20,000, and
            at least 30 episodes. Of a log, only the first so many are used; by default all.
        seed: the seed of the env and of the policy. A function has to seed itself.
        estimator: for a log, "doubly_robust", "kernel", "counts" or "importance". Or your own
            function of a log, a policy, gamma and a horizon, which is also run on 40 resamples of
            the episodes. By default it is counts, or a kernel with a doubly robust correction.
        per_step: give the long-run mean reward of a step, for a process that never ends. It takes
            neither ``gamma`` nor ``horizon``.

    Returns:
        The estimate, its interval, and a verdict with its reasons.

    Raises:
        ValueError: if the log has no actions or a probability of zero, if the policy does not fit,
            if ``gamma`` is 1 with neither terminations nor a horizon, or if ``per_step`` has
            either.
        TypeError: if an argument is of the wrong kind.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> log = ktd.collect(gym.make("FrozenLake-v1", is_slippery=False), steps=20_000)
        >>> route = {0: 1, 4: 1, 8: 2, 9: 1, 13: 2, 14: 2}  # six steps to the goal
        >>> value = ktd.policy_value(log, lambda state: route.get(state, 0), gamma=0.9)
        >>> round(value.estimate, 3), value.reliable  # 0.9⁵
        (0.59, True)
    """
    question = Question.checked(gamma, horizon, confidence, steps, seed, per_step)
    if not is_log(source):
        _refuse_on_env(estimator)
        return cast(PolicyValue, values_on_env(source, [policy], question)[0].value)
    study = LogStudy(source, question, estimator)
    valued = study.behavior_value if policy is None else study.value(policy)[0]
    return cast(PolicyValue, valued.value)


def compare_policies(
    source: Source,
    policies: Mapping[str, PolicyLike | None],
    gamma: float = DEFAULT_GAMMA,
    horizon: int | None = None,
    confidence: float = 0.9,
    *,
    steps: int | None = None,
    seed: int | None = 0,
    estimator: EstimatorName | EstimatorFunction | None = None,
    per_step: bool = False,
    minimize: bool = False,
) -> Ranking:
    """Estimate the values of several policies from the same log, or from the same seeds of an env.

    Args:
        source: an env or a log, as in `policy_value`.
        policies: the policies by name, each as in `policy_value`.
        gamma: the discount factor γ, in [0, 1]. With 1, the value is the plain total.
        horizon: count only this many rewards. With None, values go on through time limits.
        confidence: the probability that a reliable interval holds the true value, in (0, 1).
        steps: as in `policy_value`, for each policy.
        seed: the seed of the env and of the policies. A function has to seed itself.
        estimator: as in `policy_value`.
        per_step: as in `policy_value`.
        minimize: the rewards are costs, so the lowest value is the best.

    Returns:
        Each policy's value by name, the best reliable one first, with an interval for each
        difference and for each gain over the policy that wrote a log.

    Raises:
        ValueError: if there are no policies, or as in `policy_value`.
        TypeError: if ``policies`` is not a dict.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> log = ktd.collect(gym.make("Blackjack-v1"), steps=5000)
        >>> policies = {"bold": lambda x: int(x[0] < 21), "calm": lambda x: int(x[0] < 17)}
        >>> ranking = ktd.compare_policies(log, policies, gamma=1)
        >>> list(ranking), ranking.difference("calm", "bold").low > 0
        (['calm', 'bold'], True)
    """
    if not isinstance(policies, Mapping):
        raise TypeError("policies must be a dict by name, such as {'old': old, 'new': new}")
    if not policies:
        raise ValueError("there is nothing to compare: give at least one policy")
    question = Question.checked(gamma, horizon, confidence, steps, seed, per_step, minimize)
    origin = Path(source).name if isinstance(source, str | os.PathLike) else ""
    return rank_policies(source, policies, question, estimator, origin)


def rank_policies(
    source: Source,
    policies: Mapping[str, Any],
    question: Question,
    estimator: Any,
    origin: str,
    with_exhibits: bool = False,
) -> Ranking:
    """``origin`` names the source in the report. An env gets exhibits only on request."""
    if not is_log(source):
        _refuse_on_env(estimator)
        if question.seed is None:
            question = replace(question, seed=derive_seed(None, Purpose.EPISODES))
        values = dict(
            zip(policies, values_on_env(source, [*policies.values()], question), strict=True)
        )
        exhibits = _collect_exhibits(source, policies, question) if with_exhibits else []
        return make_ranking(values, None, Background(question.minimize, origin, None, exhibits))
    study, values, exhibits = LogStudy(source, question, estimator), {}, []
    for name, policy in policies.items():
        if policy is None:
            values[name] = study.behavior_value
            continue
        values[name], assessment = study.value(policy)
        exhibits.append(make_exhibit(name, study.problem, assessment.case))
    exhibits += behavior_exhibit(LOGGING_POLICY, study.problem)
    return make_ranking(
        values, study.behavior_value, Background(question.minimize, origin, study.facts, exhibits)
    )


def _collect_exhibits(env: Any, policies: Mapping[str, Any], question: Question) -> list[Exhibit]:
    """Collect a log of each policy on the env, and make the policy's exhibit from it."""
    exhibits, steps = [], min(question.steps or STEPS, STEPS)
    for name, policy in policies.items():
        with unrecorded(env):
            if collect(env, 1, policy).points()[0].size > MAX_LSTD_WIDTH:
                continue
            log = collect(env, steps, policy, question.seed)
        exhibits += behavior_exhibit(name, question.problem(log))
    return exhibits


def _refuse_on_env(estimator: object) -> None:
    if estimator is not None:
        raise ValueError("an estimator is for a log, and on an env the policy is run: leave it out")
