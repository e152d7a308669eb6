"""What the runs of one task share, so that every evaluator meets the same transitions."""

import functools
from dataclasses import replace
from typing import Any

from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.tasks import Task, yardstick_of
from kerneltd.analysis.truth.yardstick import Yardstick
from kerneltd.core.generators import seeded_generators
from kerneltd.core.plugins import is_import_path, resolve
from kerneltd.experience.streams import Recording, Stream

_KEPT_SEEDS, _KEPT_STEPS = 64, 50_000  # of each named task, which is at most 200 MB


class TaskRuns:
    """A named task is ours, and never changes, so its recordings and yardsticks are kept."""

    def __init__(self, task: Task, is_named: bool) -> None:
        self.task, self.is_named = task, is_named
        self.defaults = defaults_for(task.env, task.policy)
        self._kept_recording = functools.lru_cache(_KEPT_SEEDS)(self._record)
        self._kept_yardstick = functools.lru_cache(_KEPT_SEEDS)(self._measure)
        self.features = functools.lru_cache(_KEPT_SEEDS)(task.features_for)

    def recording(self, steps: int, seed: int) -> Recording:
        is_kept = self.is_named and steps <= _KEPT_STEPS
        return (self._kept_recording if is_kept else self._record)(steps, seed)

    def yardstick(self, seed: int) -> Yardstick:
        return self._kept_yardstick(seed) if self.is_named else self._measure(seed)

    def _record(self, steps: int, seed: int) -> Recording:
        task = self.task
        with (
            seeded_generators(seed, *([] if self.is_named else [task.env, task.policy])),
            Stream(task.env, steps, task.policy, seed, target=task.target_policy) as stream,
        ):
            return replace(stream.recording(), wants_start_value=False)

    def _measure(self, seed: int) -> Yardstick:
        if self.is_named:
            return yardstick_of(self._measured, seed)
        with seeded_generators(seed, self.task):
            return yardstick_of(self.task, seed)

    @functools.cached_property
    def _measured(self) -> Task:
        return with_yardstick(self.task)


def with_yardstick(task: Task) -> Task:
    """The task with its targets found once, for all its runs."""
    with seeded_generators(0, task):
        return replace(task, truth=yardstick_of(task, 0))


def runs_of(task: Any) -> TaskRuns:
    """For a `Task`, the name of a standard one, or ``module:name``."""
    if isinstance(task, str) and not is_import_path(task):
        return _named_runs(task)
    if not isinstance(found := resolve(task), Task):
        raise TypeError(f"a task is a Task or the name of a standard one, got {found!r:.60}")
    return TaskRuns(found, is_named=False)


@functools.cache
def _named_runs(name: str) -> TaskRuns:
    return TaskRuns(Task.named(name), is_named=True)
