"""The callback protocol, and the two small callbacks that the command line uses."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kerneltd.agents.saving.storage import write_agent
from kerneltd.analysis.truth.yardstick import Yardstick
from kerneltd.core.progress import progress_bar


@dataclass
class Run:
    """What a callback sees of a run."""

    agent: Any
    env: Any
    seed: int | None
    steps: int
    """The step at which the run will end."""
    step: int
    """The transitions that the agent has been given so far."""
    yardstick: Yardstick | None
    settled: bool = True
    """False if the run stopped inside an update, so that the agent may be past `step`."""


class Callback:
    """The four hooks. Any object with at least one of them will do; subclassing is optional."""

    def on_start(self, run: Run) -> None:
        """Before the first transition."""

    def on_batch(self, run: Run) -> None:
        """After each batch of transitions, which is at most 16,384."""

    def on_log(self, run: Run, scalars: dict[str, float]) -> None:
        """At each logged step."""

    def on_end(self, run: Run) -> None:
        """At the end, also after an error or Ctrl-C."""


class Progress(Callback):
    """A progress bar, shown on a terminal."""

    def on_start(self, run: Run) -> None:
        self._bar = progress_bar(run.steps, "step", initial=run.step)

    def on_batch(self, run: Run) -> None:
        self._bar.update(run.step - self._bar.n)

    def on_end(self, run: Run) -> None:
        self._bar.close()


class Checkpoints(Callback):
    """Save the agent every few seconds, for at most a twentieth of the time, and at the end."""

    def __init__(self, path: Callable[[], Path], extra: Any) -> None:
        self._path, self._extra, self._due = path, extra, 0.0
        self.step: int | None = None
        """The step of the latest checkpoint."""

    def on_batch(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            began = time.monotonic()
            self._save(run)
            self._due = time.monotonic() + max(5.0, 20 * (time.monotonic() - began))

    def on_end(self, run: Run) -> None:
        if run.settled:
            self._save(run)

    def _save(self, run: Run) -> None:
        write_agent(run.agent, self._path(), self._extra)
        self.step = run.step
