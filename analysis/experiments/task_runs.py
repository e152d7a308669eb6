"""What the runs of one task share, so that every evaluator meets the same transitions."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from kerneltd.analysis.experiments.defaults import defaults_for
from kerneltd.analysis.experiments.tasks import Task, yardstick_of
from kerneltd.analysis.truth.yardstick import Yardstick
from kerneltd.core.generators import seeded_generators
from kerneltd.core.plugins import is_import_path, resolve
from kerneltd.experience.streams import Recording, Stream

_KEPT_SEEDS, _KEPT_STEPS = 64, 50_000  # of each named task, which is at most 200 MB
_NODES = 1024  # at which a named task is measured; with the envs' own, that takes most of a run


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
        yardstick = yardstick_of(self.task, 0)
        return replace(self.task, truth=_thinned(yardstick))


def _thinned(yardstick: Yardstick) -> Yardstick:
    """A quadrature rule of `_NODES` equal weights, in place of a finer one.

    Equal weights are those of a Sobol sequence, whose start is such a rule too. Others are of nodes
    in order on a line, where the quantiles give the midpoint rule.
    """
    weights = yardstick.weights
    if len(weights) <= _NODES:
        return yardstick
    quantiles = weights.cumsum().searchsorted((np.arange(_NODES) + 0.5) / _NODES)
    kept = quantiles if np.ptp(weights) else np.arange(_NODES)
    nodes: Any = {"observations": yardstick.observations[kept], "targets": yardstick.targets[kept]}
    return replace(yardstick, weights=np.full(_NODES, 1 / _NODES), **nodes)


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
