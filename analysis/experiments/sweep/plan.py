"""A grid of settings and seeds, into one tidy table with fitted slopes."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from kerneltd.analysis.experiments.experiment import Experiment, refuse_unused
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.fingerprint import fingerprint
from kerneltd.analysis.experiments.sweep.ledger import (
    CURVE_COLUMNS,
    Entry,
    Outcome,
    entry_columns,
    read_entries,
)
from kerneltd.analysis.experiments.sweep.results import Curve, SweepResult
from kerneltd.analysis.experiments.sweep.workers import Task, Workers, cells_per_task
from kerneltd.analysis.reporting.tables import csv_line, write_csv
from kerneltd.core.arguments import as_count
from kerneltd.core.files import spare_path, writable_folder
from kerneltd.core.limits import MAX_CELLS, MAX_CURVE_POINTS
from kerneltd.core.progress import progress_bar
from kerneltd.core.seeds import as_seeds
from kerneltd.core.types import PathLike
from kerneltd.core.warning import warn

Grid: TypeAlias = Mapping[str, object]

_RESULTS = (*Outcome._fields, "slope", "slope_low", "slope_high", "start_value")


def sweep(
    grid: Grid | Sequence[Grid],
    seeds: int | Iterable[int] = 10,
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **settings: object,
) -> SweepResult:
    """Run every combination of a grid's values with every seed, and fit the rates of convergence.

    Args:
        grid: a list of values for each setting, or several such grids. The settings are the flags
            of ``kerneltd train``, with underscores. ``agent`` may also be a class that takes gamma.
        seeds: the number of runs of each combination, or the seeds themselves.
        out: a CSV that is written as runs finish. If it exists, the sweep resumes from it.
        jobs: the number of worker processes. By default there is one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: show a progress bar on a terminal.
        **settings: the settings that every run shares.

    Returns:
        The errors and slopes. A run that fails is recorded there, and does not stop the others.

    Raises:
        ValueError: if a setting is unknown or has no effect, or ``out`` holds another sweep.

    Example:
        >>> import kerneltd as ktd
        >>> result = ktd.sweep({"steps": [500, 2000]}, seeds=5, jobs=1, reward="cos")
        >>> result.curves[0].slope().high < 0  # the error falls with the steps
        True
    """
    plan = Plan(grid, seeds, Settings().changed(settings), out)
    with (
        Workers(jobs, scheduler) as workers,
        progress_bar(plan.pending, "run", progress) as bar,
    ):
        return plan.run(workers, bar.update)


class Plan:
    """A sweep that has been checked, and matched against its CSV, but not yet run.

    ``out`` may be a function that names the file after a hash of all the sweep's cells.
    """

    def __init__(self, grid: Grid | Sequence[Grid], seeds: Any, base: Settings, out: Any) -> None:
        self._seeds = as_seeds(seeds)
        self._curves: dict[str, dict[int, Settings]] = {}
        self._order: list[tuple[str, int]] = []  # of the grid's combinations
        unused, cache, batching, revised = [], {}, {}, []
        for settings in _expand(grid, base, len(self._seeds)):
            experiment = Experiment(settings)
            unused.append(experiment.unused())
            experiment.check_off_policy()
            if settings.curve_points is not None:
                as_count("curve_points", settings.curve_points, high=MAX_CURVE_POINTS)
            given = {name: value for name, value in settings.given().items() if name != "steps"}
            for name, value in given.items():
                if (name, id(value)) not in cache:
                    cache[name, id(value)] = fingerprint(name, value)
            curve = repr(sorted((name, cache[name, id(value)]) for name, value in given.items()))
            self._curves.setdefault(curve, {})[experiment.steps] = settings
            self._order.append((curve, experiment.steps))
            if experiment.revision:
                revised += [_key(curve, experiment.steps, seed) for seed in self._seeds]
            is_self_contained = experiment.is_reusable and settings.env is None
            batching[curve, experiment.steps] = cells_per_task(experiment), is_self_contained
        refuse_unused(unused)

        self._labels = {}
        for curve, points in self._curves.items():
            for (steps, settings), seed in itertools.product(sorted(points.items()), self._seeds):
                labels = settings.given() | {"steps": steps, "seed": seed}
                self._labels[_key(curve, steps, seed)] = labels
        names = dict.fromkeys(name for labels in self._labels.values() for name in labels)
        named = [name for name in names if name not in ("steps", "seed")]
        kept = CURVE_COLUMNS if "curve_points" in names else ()
        self._columns = [*named, "steps", "seed", *_RESULTS, *kept, "cell"]
        if callable(out):
            out = out(hashlib.sha256(repr(sorted(self._labels)).encode()).hexdigest()[:10])
        self._path = None if out is None else Path(out)
        self._entries: dict[str, Entry] = {}
        if self._path is not None:
            writable_folder(self._path.parent)
            for path in (self._path, spare_path(self._path)):
                self._entries |= read_entries(path, self._labels, self._columns)
        if old := sum(not self._entries[key].revision for key in revised if key in self._entries):
            warn(
                f"{old:,} runs in {self._path} are from a release whose TD had other defaults on "
                "this env, and are kept as they are: write to a new file to compare like with like"
            )
        self._tasks = list(self._unfinished(batching))
        self.pending = sum(len(task.seeds) for task in self._tasks)

    def run(self, workers: Workers, on_progress: Callable[[], Any]) -> SweepResult:
        with contextlib.ExitStack() as stack:
            file = None
            if self._path is not None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                written = write_csv(self._path, self._columns, map(self._row, self._entries))
                with contextlib.suppress(PermissionError):  # then the results wait for the end
                    file = stack.enter_context(written.open("ab", buffering=0))
            for key, entry in workers.run(self._tasks):
                self._entries[key] = entry
                if file is not None:
                    file.write(csv_line(map(self._row(key).get, self._columns)))
                on_progress()
        result = self._collect()
        if self._path and write_csv(self._path, self._columns, result.rows) == self._path:
            spare_path(self._path).unlink(missing_ok=True)
        return result

    def entries(self) -> list[list[Entry]]:
        """After `run`, each seed's results, for each combination of the grid in turn."""
        return [[self._entries[_key(*cell, seed)] for seed in self._seeds] for cell in self._order]

    def _unfinished(self, batching: Mapping[tuple[str, int], tuple[int, bool]]) -> Iterator[Task]:
        for curve, points in self._curves.items():
            for steps, settings in sorted(points.items()):
                cells = [(_key(curve, steps, seed), seed) for seed in self._seeds]
                remaining = [cell for cell in cells if cell[0] not in self._entries]
                size, is_self_contained = batching[curve, steps]
                for start in range(0, len(remaining), size):
                    yield Task(settings, dict(remaining[start : start + size]), is_self_contained)

    def _row(self, key: str) -> dict[str, Any]:
        return self._labels[key] | entry_columns(self._entries[key], key)

    def _collect(self) -> SweepResult:
        curves, rows = [], []
        for name, points in self._curves.items():
            steps = sorted(points)
            keys = [[_key(name, n, seed) for seed in self._seeds] for n in steps]
            settings = {k: v for k, v in points[steps[0]].given().items() if k != "steps"}
            curves.append(
                Curve(settings, steps, [[self._entries[k].outcome for k in row] for row in keys])
            )
            slope = curves[-1].slope() or (None, None, None)
            fitted = dict(zip(("slope", "slope_low", "slope_high"), slope, strict=True))
            rows += [self._row(key) | fitted for row in keys for key in row]
        return SweepResult(curves, rows)


def _key(curve: str, steps: int, seed: int) -> str:
    return "c" + hashlib.sha256(f"{curve} {steps} {seed}".encode()).hexdigest()[:16]


def _expand(grid: Grid | Sequence[Grid], base: Settings, seeds: int) -> list[Settings]:
    grids = [grid] if isinstance(grid, Mapping) else list(grid)
    if not all(isinstance(one, Mapping) for one in grids):
        raise TypeError("a grid is a dict of lists, such as {'steps': [500, 1000, 2000]}")
    for one in grids:
        Settings().changed(dict.fromkeys(one))  # which refuses an unknown name
    axes = [{name: axis_values(name, values) for name, values in one.items()} for one in grids]
    if not axes or not all(axes):
        raise ValueError("the grid is empty: give at least one setting, such as steps=[500, 2000]")
    cells = seeds * sum(math.prod(map(len, one.values())) for one in axes)
    if cells > MAX_CELLS:
        raise ValueError(f"{cells:,} runs are over the limit of {MAX_CELLS:,}: split the grid")
    return [
        base.changed(dict(zip(one, values, strict=True)))
        for one in axes
        for values in itertools.product(*one.values())
    ]


def axis_values(name: str, values: Any) -> list[Any]:
    single = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    listed = [values] if single else list(itertools.islice(values, MAX_CELLS + 1))
    if not listed:
        raise ValueError(f"the grid is empty along {name}: give it at least one value")
    return listed
