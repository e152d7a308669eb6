"""The callback protocol, and the two small callbacks that the command line uses."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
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


class Hooks:
    """A run's callbacks, checked, and called as one."""

    _NAMES = ("on_start", "on_batch", "on_log", "on_end")

    def __init__(self, callbacks: Any) -> None:
        given = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
        self._callbacks = [callback for callback in given if callback is not None]
        for one in self._callbacks:
            if isinstance(one, type) or not any(hasattr(one, name) for name in self._NAMES):
                raise TypeError(
                    f"a callback is an instance with one of {self._NAMES}, got {one!r:.60}"
                )

    def __bool__(self) -> bool:
        return bool(self._callbacks)

    @contextlib.contextmanager
    def around(self, run: Run) -> Iterator[None]:
        """Start every callback, and end each one that started, whatever happens."""
        with contextlib.ExitStack() as stack:
            for callback in self._callbacks:
                _call(callback, "on_start", run)
                stack.callback(_call, callback, "on_end", run)
            yield

    def notify(self, name: str, *arguments: Any) -> None:
        for callback in self._callbacks:
            _call(callback, name, *arguments)


def _call(callback: Any, name: str, *arguments: Any) -> None:
    if hasattr(callback, name):
        getattr(callback, name)(*arguments)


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
