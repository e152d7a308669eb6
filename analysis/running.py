"""The run loop."""

import warnings
from collections.abc import Iterable
from typing import Any

from kerneltd.agents.base import repeats_seed
from kerneltd.agents.contract import check_members, feed
from kerneltd.analysis.callbacks import Hooks, Run
from kerneltd.analysis.measuring import Meter, log_points
from kerneltd.analysis.result import Result
from kerneltd.analysis.truth.yardstick import find_yardstick
from kerneltd.core.arguments import as_count
from kerneltd.experience.streams import Stream


def evaluate(
    agent: Any,
    env: Any,
    steps: int | None = None,
    policy: Any = None,
    seed: int | None = 0,
    callbacks: Iterable[Any] | None = (),
    *,
    truth: Any = None,
    rollouts: int = 0,
    log_steps: Any = None,
    start: int = 0,
) -> Result:
    """Feed an evaluator the transitions of an env or a data set, and measure its error.

    Args:
        agent: any `Evaluator`.
        env: a Gymnasium env or vector env, a ``VecEnv``, `Transitions` or a Minari data set.
        steps: how many transitions. Logged data defaults to all; any left over are held out.
        policy: None for uniform, a function of one observation, an (S, A) table of probabilities,
            or a Stable-Baselines3 model.
        seed: for the env, and for the policy unless it is a function.
        callbacks: objects with some of `Callback`'s hooks.
        truth: V*, as a function of n observations, a table, or `MonteCarloValues`.
        rollouts: if no truth is known, estimate one by this many rollouts from each of 100 states.
        log_steps: an interval, or the steps at which to log. With callbacks the default is ten
            points a decade. The last step is always logged.
        start: the transitions that the agent has already seen. They are replayed and dropped.
    """
    gamma, hooks = check_members(agent), Hooks(callbacks)
    stream = Stream(env, steps, policy, seed)
    start = as_count("start", start, 0, stream.steps)
    stops = log_points(stream.steps, start, log_steps, watched=bool(hooks))
    if hasattr(agent, "prepare"):
        agent.prepare(stream.observation_space, stream.steps - start)
    yardstick = find_yardstick(stream, gamma, truth, rollouts)
    if stream.observation_space is not None and repeats_seed(agent, stream.seed) and not start:
        warnings.warn(
            f"this evaluator has already run with seed={stream.seed}, so the same env gives it the "
            "same transitions again: pass another seed, or start=agent.steps and more steps",
            stacklevel=2,
        )
    run = Run(agent, env, stream.seed, stream.steps, start, yardstick)
    meter = Meter(run)
    with hooks.around(run):
        stream.skip(start)
        for stop in stops:
            while run.step < stop:
                batch = stream.take(min(stream.batch_size, stop - run.step))
                with meter.learning(batch):
                    feed(agent, batch)
                hooks.notify("on_batch", run)
            hooks.notify("on_log", run, meter.measure())
        return meter.result()
