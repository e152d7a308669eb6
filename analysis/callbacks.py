"""The callback protocol, and the small callbacks that the command line uses."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from kerneltd.agents.saving.storage import write_agent
from kerneltd.analysis.truth.yardstick import Yardstick
from kerneltd.core.files import write_or_spare
from kerneltd.experience.streams import Source


@dataclass
class Run:
    """What a callback sees of a run.

    Attributes:
        agent: the evaluator that is learning.
        env: the source of the transitions, as it was given to `evaluate` or `track`.
        seed: the run's seed.
        steps: the step at which the run will end. Under `track` it is None until then.
        step: the number of transitions that the agent has been given so far.
        yardstick: what the error is measured against, or None if there is nothing.
        settled: false if the run stopped inside an update, so that the agent may be past ``step``.
        start_value: the policy's value at the latest measurement, as in `Result`.
    """

    agent: Any
    env: Source
    seed: int | None
    steps: int | None
    step: int
    yardstick: Yardstick | None
    settled: bool = True
    start_value: float | None = None


class Callback:
    """Four hooks into `evaluate` and `track`. Any object with one of them will do."""

    def on_start(self, run: Run) -> None:
        """Called before the first transition.

        Args:
            run: the run as it stands.
        """

    def on_batch(self, run: Run) -> None:
        """Called after each batch of up to 32,768 transitions, or under `track` after each one.

        Args:
            run: the run as it stands.
        """

    def on_log(self, run: Run, scalars: dict[str, float]) -> None:
        """Called at each step where the error is measured.

        Args:
            run: the run as it stands.
            scalars: the errors and the evaluator's diagnostics, by tag.
        """

    def on_end(self, run: Run) -> None:
        """Called at the end, and also after an error or Ctrl-C.

        Args:
            run: the run as it stands.
        """


class _OnStart(Protocol):
    def on_start(self, run: Run, /) -> object: ...


class _OnBatch(Protocol):
    def on_batch(self, run: Run, /) -> object: ...


class _OnLog(Protocol):
    def on_log(self, run: Run, scalars: dict[str, float], /) -> object: ...


class _OnEnd(Protocol):
    def on_end(self, run: Run, /) -> object: ...


CallbackLike: TypeAlias = _OnStart | _OnBatch | _OnLog | _OnEnd


class Hooks:
    """Validates a run's callbacks, and calls a hook on all of them."""

    _NAMES = ("on_start", "on_batch", "on_log", "on_end")

    def __init__(self, callbacks: Any) -> None:
        given = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
        self._callbacks = [callback for callback in given if callback is not None]
        for callback in self._callbacks:
            if isinstance(callback, type) or not any(hasattr(callback, x) for x in self._NAMES):
                raise TypeError(
                    f"a callback is an instance with one of {self._NAMES}, got {callback!r:.60}"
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


class History(Callback):
    """What was logged, by tag. Unlike a `Result`, it outlasts a run that diverges."""

    def __init__(self) -> None:
        self.values: dict[str, list[float]] = {}

    def on_log(self, run: Run, scalars: dict[str, float]) -> None:
        for tag, value in scalars.items():
            self.values.setdefault(tag, []).append(value)


class Checkpoints(Callback):
    """Save the agent every few seconds, for at most a twentieth of the time, and at the end."""

    def __init__(self, path: Callable[[], Path], extra: Any) -> None:
        self._path, self._extra, self._due = path, extra, 0.0
        self.step: int | None = None
        self.file: Path | None = None
        """The latest checkpoint, which is at ``step``."""

    def on_batch(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            began = time.monotonic()
            self._save(run)
            self._due = time.monotonic() + max(5.0, 20 * (time.monotonic() - began))

    def on_end(self, run: Run) -> None:
        if run.settled:
            self._save(run)

    def _save(self, run: Run) -> None:
        self.file = write_or_spare(
            self._path(), lambda path: write_agent(run.agent, path, self._extra)
        )
        self.step = run.step
