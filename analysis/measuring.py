"""When a run is measured, and what is recorded of it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from kerneltd.agents.contract import DivergenceError
from kerneltd.analysis.callbacks import Run
from kerneltd.analysis.result import Result
from kerneltd.analysis.truth.rollouts import horizon
from kerneltd.analysis.truth.yardstick import HELD_OUT_ERROR, TRUE_ERROR, Yardstick, contradiction
from kerneltd.core.arguments import as_column, as_count, as_discount
from kerneltd.core.interrupts import interrupt_deferred
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.starts import FirstStates
from kerneltd.experience.transitions import Transitions


class Meter:
    """Records a run's errors and time. ``find`` gives a new yardstick if the first is wrong."""

    def __init__(self, run: Run, find: Callable[[str], Yardstick | None]) -> None:
        self._find_yardstick = find
        self._contradiction: str | None = None
        self._run, self._largest_reward = run, 1.0
        self._learning_seconds = self._measuring_seconds = 0.0
        self._records: list[dict[str, float]] = []
        self.first_states = FirstStates()

    @contextlib.contextmanager
    def learning(self, batch: Transitions) -> Iterator[None]:
        """The context in which the evaluator learns from a batch. Ctrl-C waits until it ends."""
        run = self._run
        if doubt := contradiction(run.yardstick, batch):
            self._withdraw_truth(doubt)
        self._largest_reward = max(self._largest_reward, np.abs(batch.rewards).max())
        self.first_states.note(batch)
        with interrupt_deferred():
            run.settled, began = False, time.perf_counter()
            yield
            self._learning_seconds += time.perf_counter() - began
            run.step, run.settled = run.step + len(batch), True

    def measure(self) -> dict[str, float]:
        """Record the errors and the evaluator's diagnostics, and return them by tag."""
        if self._contradiction and self._run.step == self._run.steps:  # the env is free only now
            self._run.yardstick = self._find_yardstick(self._contradiction)
        agent, yardstick, scalars = self._run.agent, self._run.yardstick, {}
        began = time.perf_counter()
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
                raise self._divergence_error(tag, value)
        self._measuring_seconds = time.perf_counter() - began
        self._run.start_value = self.first_states.mean(agent.predict)
        self._records.append({"step": self._run.step, **scalars})
        return scalars

    def result(self, units: str | None) -> Result:
        """Return the result, or raise `DivergenceError` if the final error has blown up."""
        run, last = self._run, self._records[-1]
        if (yardstick := run.yardstick) is not None:
            largest_return = self._largest_reward * min(
                run.steps, horizon(as_discount(run.agent.gamma))
            )
            largest_value = max(largest_return, np.abs(yardstick.targets).max())
            if math.sqrt(last[yardstick.tag]) > 100 * largest_value:
                raise self._divergence_error(yardstick.tag, last[yardstick.tag])
        errors = last.get(TRUE_ERROR), last.get(HELD_OUT_ERROR)
        noise = yardstick.noise if yardstick else None
        seconds = self._learning_seconds + self._measuring_seconds
        return Result(
            run.step, *errors, noise, seconds, self._history(), yardstick, units, run.start_value
        )

    def _withdraw_truth(self, doubt: str) -> None:
        warn(
            f"{doubt}. The errors logged so far were against wrong values, and only the last step "
            "will be measured, without the table"
        )
        self._run.yardstick, self._contradiction = None, doubt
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


def log_points(steps: int, start: int, log_steps: Any, has_hooks: bool, refits: bool) -> list[int]:
    """The steps at which to measure. Runs of any length share the default ones.

    An evaluator that ``refits`` at each point gets few, and none very early or near the end.
    """
    points: Iterable[int]
    if log_steps is None and has_hooks and refits:
        points = [n for k in range(4, 18) if (n := round(10 ** (k / 2))) <= steps / 1.5]
    elif log_steps is None:
        count = int(10 * math.log10(steps)) + 1 if has_hooks else 0
        points = sorted({round(10 ** (k / 10)) for k in range(count)})
    elif np.ndim(log_steps) == 0:
        every = as_count("log_steps", log_steps, max(1, steps // 10**6))
        points = range(every, steps, every)
    else:
        points = sorted({as_count("log_steps", x) for x in as_column("log_steps", log_steps)})
    return [*(point for point in points if start <= point < steps), steps]
