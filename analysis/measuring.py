"""When a run is measured, and what is recorded of it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from kerneltd.agents.base import Agent
from kerneltd.agents.contract import DivergenceError, checked_values
from kerneltd.analysis.callbacks import Hooks, Run
from kerneltd.analysis.final_estimate import FinalEstimate
from kerneltd.analysis.result import Result
from kerneltd.analysis.truth.bellman import PROJECTED_ERROR
from kerneltd.analysis.truth.rollouts import horizon
from kerneltd.analysis.truth.yardstick import (
    HELD_OUT_ERROR,
    TRUE_ERROR,
    Measurement,
    Yardstick,
    contradiction,
    measurement,
)
from kerneltd.core.arguments import as_column, as_count, as_discount
from kerneltd.core.interrupts import interrupt_deferred
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.starts import FirstStates
from kerneltd.experience.transitions import Transitions

Find: TypeAlias = Callable[[str | None], Yardstick | None]
"""Gives a yardstick. Its argument is any reason not to use the env's own true values."""


class Meter:
    """Measures a run, and tells the callbacks. `evaluate`, `track` and the audit all drive one.

    ``find`` gives a new yardstick if the run shows the first to be wrong.
    """

    def __init__(self, run: Run, hooks: Hooks | None = None, find: Find = lambda _: None) -> None:
        self._run, self._hooks, self._find_yardstick = run, hooks or Hooks(()), find
        self._contradiction: str | None = None
        self._largest_reward = 1.0
        self.learning_seconds = self._measuring_seconds = 0.0
        self._records: list[dict[str, float]] = []
        self._start_values: dict[int, float] = {}
        self._latest: Measurement | None = None
        self.first_states, self.notes_starts = FirstStates(), True

    @property
    def has_measured(self) -> bool:
        return bool(self._records)

    def check(self, batch: Transitions) -> None:
        """Hold transitions of the run against the yardstick's table, and note their scale."""
        if doubt := contradiction(self._run.yardstick, batch):
            self._withdraw_truth(doubt)
        self._largest_reward = max(self._largest_reward, np.abs(batch.rewards).max())

    @contextlib.contextmanager
    def learning(self, batch: Transitions) -> Iterator[None]:
        """The context in which the evaluator learns from a batch. Ctrl-C waits until it ends."""
        run = self._run
        self.check(batch)
        if self.notes_starts:
            self.first_states.note(batch)
        with interrupt_deferred():
            run.settled, began = False, time.perf_counter()
            yield
            self.learning_seconds += time.perf_counter() - began
            run.step, run.settled = run.step + len(batch), True
        self._hooks.notify("on_batch", run)

    def measure(self) -> None:
        """Record the errors and the evaluator's diagnostics, and log them."""
        run, agent, yardstick, scalars = self._run, self._run.agent, self._run.yardstick, {}
        began, latest = time.perf_counter(), None
        if yardstick is not None:
            latest = measurement(yardstick, agent.predict)
            scalars[yardstick.tag] = latest.error
            if hasattr(agent, "predict_last"):
                scalars[f"{yardstick.tag}_last"] = yardstick.error(agent.predict_last)
            if yardstick._bellman is not None:
                scalars[PROJECTED_ERROR] = yardstick._bellman(latest.values)
            if yardstick.noise is not None:
                scalars["error/monte_carlo_noise"] = yardstick.noise
        if hasattr(agent, "diagnostics"):
            scalars |= {tag: float(value) for tag, value in agent.diagnostics().items()}
        for tag, value in scalars.items():
            if not math.isfinite(value):
                raise self._divergence_error(tag, value)
        self._latest, self._measuring_seconds = latest, time.perf_counter() - began
        run.start_value = self.first_states.mean(agent.predict)
        if run.start_value is not None:
            self._start_values[run.step] = run.start_value
        self._records.append({"step": run.step, **scalars})
        self._hooks.notify("on_log", run, scalars)

    def finish(self) -> None:
        """Measure the last step. Raises `DivergenceError` if its error has blown up."""
        run = self._run
        run.steps = run.step
        if self._contradiction:  # the env is free only now
            run.yardstick = self._find_yardstick(self._contradiction)
            self._records = [record for record in self._records if record["step"] < run.step]
        if not self._records or self._records[-1]["step"] < run.step:
            self.measure()
        if (yardstick := run.yardstick) is not None:
            error = self._records[-1][yardstick.tag]
            largest_return = self._largest_reward * min(
                run.step, horizon(as_discount(run.agent.gamma))
            )
            largest_value = max(largest_return, np.abs(yardstick.targets).max())
            if run.step and math.sqrt(error) > 100 * largest_value:
                raise self._divergence_error(yardstick.tag, error)

    def result(self, units: str | None = None) -> Result:
        """The run up to its latest measurement."""
        run, last, latest = self._run, self._records[-1], self._latest
        yardstick = run.yardstick
        return Result(
            steps=int(last["step"]),
            squared_error=last.get(TRUE_ERROR),
            held_out_error=last.get(HELD_OUT_ERROR),
            noise=yardstick.noise if yardstick else None,
            seconds=self.learning_seconds + self._measuring_seconds,
            history=self._history(),
            yardstick=yardstick,
            units=units,
            start_value=run.start_value,
            _final=latest and FinalEstimate.of(run.agent, latest, self._start_values),
        )

    def _withdraw_truth(self, doubt: str) -> None:
        warn(
            f"{doubt}. The errors logged so far were against wrong values, and only the last step "
            "will be measured, without the table"
        )
        self._run.yardstick, self._latest, self._contradiction = None, None, doubt
        self._records = [
            {k: v for k, v in r.items() if not k.startswith(TRUE_ERROR)} for r in self._records
        ]

    def _divergence_error(self, tag: str, value: float) -> DivergenceError:
        run = self._run
        return DivergenceError(
            f"{type(run.agent).__name__} blew up by step {run.step:,}, where {tag} is "
            f"{value:.3g}: lower its step size, or regularise it more",
            run.step,
        )

    def _history(self) -> dict[str, Floats]:
        """An array for each tag, masked at the steps where the evaluator did not report it."""
        history, records = {}, self._records
        for tag in dict.fromkeys(tag for record in records for tag in record):
            values = np.array([record.get(tag, 0.0) for record in records], dtype=np.float64)
            absent = [tag not in record for record in records]
            history[tag] = np.ma.masked_array(values, absent) if any(absent) else values
        return history


def check_shape(agent: Any, yardstick: Yardstick) -> None:
    """Refuse a wrong shape before any training, unless ``predict`` cannot do without data."""
    if isinstance(agent, Agent):
        return
    try:
        values = agent.predict(yardstick.observations.copy())
    except Exception:
        return
    checked_values(values, len(yardstick.observations))


def log_points(
    steps: int | None, start: int, log_steps: Any, has_hooks: bool, refits: bool
) -> Iterator[int]:
    """The steps at which to measure before the last, which is ``steps`` if that is known.

    Runs of any length share the default ones. An evaluator that ``refits`` at each point gets few,
    and none very early or near the end.
    """
    points: Iterable[int]
    end = steps or MAX_STEPS
    if log_steps is None and has_hooks and refits:
        points = [n for k in range(4, 18) if (n := round(10 ** (k / 2))) <= end / 1.5]
    elif log_steps is None:
        count = int(10 * math.log10(end)) + 1 if has_hooks else 0
        points = sorted({round(10 ** (k / 10)) for k in range(count)})
    elif np.ndim(log_steps) == 0:
        every = as_count("log_steps", log_steps, max(1, (steps or 0) // 10**6))
        points = range(every, end, every)
    else:
        points = sorted({as_count("log_steps", x) for x in as_column("log_steps", log_steps)})
    return (point for point in points if start <= point < end)
