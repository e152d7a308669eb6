"""The run loop."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from numpy.typing import ArrayLike

from kerneltd.agents.base import in_own_order, is_off_policy, refits, repeats_seed
from kerneltd.agents.contract import Evaluator, check_members, feed, require_ratio
from kerneltd.analysis.callbacks import CallbackLike, Hooks, Run
from kerneltd.analysis.measuring import Meter, log_points
from kerneltd.analysis.result import Result
from kerneltd.analysis.truth.yardstick import Truth, check_coverage, find_yardstick
from kerneltd.core.arguments import as_count
from kerneltd.core.progress import phase
from kerneltd.core.warning import warn
from kerneltd.experience.policies.adapters import PolicyLike
from kerneltd.experience.streams import Recording, Source, Stream
from kerneltd.experience.units import units_of, warn_of_units


def evaluate(
    agent: Evaluator,
    env: Source,
    steps: int | None = None,
    policy: PolicyLike | None = None,
    seed: int | None = 0,
    callbacks: CallbackLike | Iterable[CallbackLike | None] | None = (),
    *,
    truth: Truth | None = None,
    rollouts: int = 0,
    held_out: int | None = None,
    log_steps: ArrayLike | None = None,
    start: int = 0,
    target_policy: PolicyLike | None = None,
) -> Result:
    """Feed an evaluator the transitions of an env or a log, and measure its error.

    Args:
        agent: the evaluator that learns: one of ours, or any `Evaluator`.
        env: a Gymnasium env or vector env, a Stable-Baselines3 ``VecEnv``, or logged data:
            `Transitions`, or what `load_dataset` reads with no further arguments.
        steps: the number of transitions to learn from. For logged data the default is all of them,
            and any that are left over are held out to measure the error.
        policy: of any kind that `policy_value` takes, such as a function of one observation or a
            model. By default actions are uniform. Logged data takes none.
        seed: the seed of the env and of the policy. A function has to seed itself.
        callbacks: objects with some of the hooks of `Callback`, such as a `TensorBoardCallback`.
        truth: the true values, as a function of n observations, a table by state, or the result of
            `monte_carlo_values`. By default the env's own are used, if it has any.
        rollouts: if no true values are known, estimate them by this many rollouts from each of 100
            states. With 0, the error is measured against held-out returns instead.
        held_out: the number of further steps of an env on which to measure the error, if it has no
            known true values. By default it is at most twice ``steps``, and usually 4,000.
        log_steps: when to measure the error: an interval, or a list of steps. With callbacks the
            default is ten times a decade, or twice for the LSTD evaluators, which fit anew each
            time. The last step is always measured.
        start: the number of transitions that the agent has already seen. They are replayed from
            the seed and dropped, so that a run can be continued.
        target_policy: to learn off-policy: the policy whose values are wanted, while ``policy``
            acts. Each step's importance ratio then goes to ``update`` as ``ratio``, and the error
            is measured against this policy's values, at the states that ``policy`` visits.

    Returns:
        The final error, and its history along the run.

    Raises:
        DivergenceError: if the estimate blows up.
        ValueError: if the agent, the env, the policies and the truth do not fit each other.
        TypeError: if an argument is of the wrong kind, or an off-policy agent takes no ratio.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> result = ktd.evaluate(ktd.KernelLSTD(gamma=0.5), gym.make("KernelMRP-v0"), steps=1000)
        >>> result.squared_error < 0.002
        True
    """
    gamma, hooks = check_members(agent), Hooks(callbacks)
    if target_policy is not None:
        require_ratio(agent)
    source = in_own_order(agent, env)
    with Stream(source, steps, policy, seed, watch=True, target=target_policy) as stream:
        check_coverage(stream)
        start = as_count("start", start, 0, stream.steps)
        stops = log_points(stream.steps, start, log_steps, bool(hooks), refits(agent))
        if hasattr(agent, "prepare"):
            agent.prepare(stream.observation_space, stream.steps - start)
        find = functools.partial(find_yardstick, stream, gamma, truth, rollouts, held_out)
        # The behavior policy's returns and true values cannot measure another policy's estimate.
        off_policy = truth is None and is_off_policy(agent, policy)
        run = Run(agent, env, stream.seed, stream.steps, start, None if off_policy else find())
        warn_of_units(stream.source)
        _warn_if_repeated(agent, stream, start)
        meter = Meter(run, hooks, find)
        meter.notes_starts = not isinstance(env, Recording) or env.wants_start_value
        with hooks.around(run), phase("learning", stream.steps):
            for batch in stream.until(start):
                meter.first_states.note(batch)
            for stop in (*stops, stream.steps):
                for batch in stream.until(stop):
                    with meter.learning(batch):
                        feed(agent, batch)
                if stop < stream.steps:
                    meter.measure()
            meter.finish()
            return meter.result(units_of(env))


def _warn_if_repeated(agent: Evaluator, stream: Stream, start: int) -> None:
    if stream.observation_space is not None and repeats_seed(agent, stream.seed) and not start:
        warn(
            f"this evaluator has already run with seed={stream.seed}, so the same env gives it the "
            "same transitions again: pass another seed, or start=agent.steps and more steps"
        )
