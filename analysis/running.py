"""The run loop."""

import contextlib
import math
import time
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kerneltd.agents.base import Agent
from kerneltd.agents.contract import DivergenceError, check_members, feed
from kerneltd.analysis.callbacks import Run
from kerneltd.analysis.truth.rollouts import horizon
from kerneltd.analysis.truth.yardstick import HELD_OUT_ERROR, TRUE_ERROR, Yardstick, find_yardstick
from kerneltd.core.arguments import as_column, as_count
from kerneltd.core.interrupts import interrupt_deferred
from kerneltd.core.types import Floats
from kerneltd.experience.streams import Stream

_HOOKS = ("on_start", "on_batch", "on_log", "on_end")
_LAST_SEEDS: weakref.WeakKeyDictionary[Agent, int] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Result:
    """The outcome of `evaluate`."""

    steps: int
    squared_error: float | None
    """‖V − V*‖² in L²(p), or None where no truth is known or given."""
    held_out_error: float | None
    """With no truth, the mean squared error against held-out returns, their variance included."""
    noise: float | None
    """With Monte Carlo truth, the part of `squared_error` that is its sampling noise."""
    seconds: float
    """The time that the evaluator took to learn, and to make its last prediction."""
    history: dict[str, Floats] = field(repr=False)
    """What was logged: "step", and an array of the same length for each tag."""
    yardstick: Yardstick | None = field(repr=False)
    """What the errors were measured against."""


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
    gamma, hooks = check_members(agent), _as_callbacks(callbacks)
    stream = Stream(env, steps, policy, seed)
    start = as_count("start", start, 0, stream.steps)
    stops = _log_points(stream.steps, start, log_steps, bool(hooks))
    if hasattr(agent, "prepare"):
        agent.prepare(stream.observation_space, stream.steps - start)
    yardstick = find_yardstick(stream, gamma, truth, rollouts)
    _warn_if_repeated(agent, stream, start)
    run = Run(agent, env, stream.seed, stream.steps, start, yardstick)
    records, learning, measuring, largest = [], 0.0, 0.0, 1.0

    with contextlib.ExitStack() as stack:
        for hook in hooks:
            _notify([hook], "on_start", run)
            stack.callback(_notify, [hook], "on_end", run)
        while stream.position < start:
            stream.take(min(stream.batch_size, start - stream.position))
        for stop in stops:
            while run.step < stop:
                batch = stream.take(min(stream.batch_size, stop - run.step))
                largest = max(largest, np.abs(batch.rewards).max())
                with interrupt_deferred():
                    run.settled, began = False, time.perf_counter()
                    feed(agent, batch)
                    learning += time.perf_counter() - began
                    run.step, run.settled = stream.position, True
                _notify(hooks, "on_batch", run)
            began = time.perf_counter()
            scalars = _measure(run)
            measuring = time.perf_counter() - began
            records.append({"step": run.step, **scalars})
            _notify(hooks, "on_log", run, scalars)
        _check_final_error(run, scalars, largest * min(run.steps, horizon(gamma)))

    last, noise = records[-1], yardstick.noise if yardstick else None
    errors = last.get(TRUE_ERROR), last.get(HELD_OUT_ERROR)
    return Result(run.step, *errors, noise, learning + measuring, _history(records), yardstick)


def _warn_if_repeated(agent: Any, stream: Stream, start: int) -> None:
    if not isinstance(agent, Agent) or stream.seed is None or stream.observation_space is None:
        return
    if _LAST_SEEDS.get(agent) == stream.seed and agent.steps and not start:
        warnings.warn(
            f"this evaluator has already run with seed={stream.seed}, so the same env gives it the "
            "same transitions again: pass another seed, or start=agent.steps and more steps",
            stacklevel=3,
        )
    _LAST_SEEDS[agent] = stream.seed


def _measure(run: Run) -> dict[str, float]:
    agent, yardstick, scalars = run.agent, run.yardstick, {}
    if yardstick is not None:
        scalars[yardstick.tag] = yardstick.error(agent.predict)
        if hasattr(agent, "predict_last"):
            scalars[f"{yardstick.tag}_last"] = yardstick.error(agent.predict_last)
        if yardstick.noise is not None:
            scalars["error/monte_carlo_noise"] = yardstick.noise
    if hasattr(agent, "diagnostics"):
        scalars |= {tag: float(value) for tag, value in agent.diagnostics().items()}
    for tag, value in scalars.items():
        if not math.isfinite(value):
            raise _blown_up(run, tag, value)
    return scalars


def _check_final_error(run: Run, scalars: dict[str, float], largest_return: float) -> None:
    """A run may recover from a blow-up, but one that ends in it has no result."""
    if (yardstick := run.yardstick) is not None:
        possible = max(largest_return, np.abs(yardstick.targets).max())
        if math.sqrt(scalars[yardstick.tag]) > 100 * possible:
            raise _blown_up(run, yardstick.tag, scalars[yardstick.tag])


def _blown_up(run: Run, tag: str, value: float) -> DivergenceError:
    return DivergenceError(
        f"{type(run.agent).__name__} blew up by step {run.step:,}, where {tag} is {value:.3g}: "
        "lower its step size, or regularise it more",
        run.step,
    )


def _history(records: list[dict[str, float]]) -> dict[str, Floats]:
    """A tag is masked at the steps where the evaluator did not report it."""
    history = {}
    for tag in dict.fromkeys(tag for record in records for tag in record):
        values = np.array([record.get(tag, 0.0) for record in records], dtype=np.float64)
        absent = [tag not in record for record in records]
        history[tag] = np.ma.masked_array(values, absent) if any(absent) else values
    return history


def log_spaced(steps: int) -> list[int]:
    """Ten points a decade, which do not depend on where the run ends."""
    points = {round(10 ** (k / 10)) for k in range(int(10 * math.log10(steps)) + 1)}
    return sorted(point for point in points | {steps} if point <= steps)


def _log_points(steps: int, start: int, asked: Any, watched: bool) -> Iterable[int]:
    points: Iterable[int]
    if asked is None:
        points = log_spaced(steps) if watched else []
    elif np.ndim(asked) == 0:
        every = as_count("log_steps", asked, max(1, steps // 10**6))
        points = range(every, steps, every)
    else:
        points = sorted({as_count("log_steps", x) for x in as_column("log_steps", asked)})
    return [*(point for point in points if start <= point < steps), steps]


def _as_callbacks(callbacks: Any) -> list[Any]:
    given = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    hooks = [hook for hook in given if hook is not None]
    for hook in hooks:
        if isinstance(hook, type) or not any(hasattr(hook, name) for name in _HOOKS):
            raise TypeError(f"a callback is an instance with one of {_HOOKS}, got {hook!r:.60}")
    return hooks


def _notify(hooks: list[Any], name: str, *arguments: Any) -> None:
    for hook in hooks:
        if hasattr(hook, name):
            getattr(hook, name)(*arguments)
