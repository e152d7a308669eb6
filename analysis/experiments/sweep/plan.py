"""A grid of settings and seeds, into one tidy table with fitted slopes."""

import contextlib
import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kerneltd.analysis.experiments.experiment import Experiment, refuse_unused
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.fingerprint import fingerprint
from kerneltd.analysis.experiments.sweep.ledger import Outcome, read_outcomes
from kerneltd.analysis.experiments.sweep.workers import backend, run_cells
from kerneltd.analysis.reporting.statistics import Estimate, fit_slope, mean_error
from kerneltd.analysis.reporting.tables import csv_line, label, text_table, write_csv
from kerneltd.core.files import writable_folder
from kerneltd.core.limits import MAX_CELLS
from kerneltd.core.progress import progress_bar
from kerneltd.core.seeds import as_seeds
from kerneltd.core.types import PathLike

Grid = Mapping[str, Any]

_RESULTS = (*Outcome._fields, "slope", "slope_low", "slope_high", "cell")


@dataclass(frozen=True)
class Curve:
    """The runs that differ only in their steps and seed. ``outcomes`` has a row for each n."""

    settings: dict[str, Any]
    steps: list[int]
    outcomes: list[list[Outcome]] = field(repr=False)

    @property
    def means(self) -> list[Estimate | None]:
        """The mean error at each n. It is None where any run diverged or failed."""
        return [mean_error([outcome.error for outcome in row]) for row in self.outcomes]

    def slope(self, first: float = 0, last: float = math.inf) -> Estimate | None:
        """The slope of log error on log n between two n. None if a run there has no error."""
        kept = [i for i, n in enumerate(self.steps) if first <= n <= last]
        errors = [[outcome.error for outcome in self.outcomes[i]] for i in kept]
        return fit_slope([self.steps[i] for i in kept], errors)

    def count(self, status: str) -> int:
        return sum(outcome.status == status for row in self.outcomes for outcome in row)


@dataclass(frozen=True)
class SweepResult:
    """The outcome of `sweep`. Printing it gives the table of errors and slopes."""

    curves: list[Curve]
    rows: list[dict[str, Any]] = field(repr=False)
    """One for each run, as in the CSV."""

    @property
    def summary(self) -> list[dict[str, Any]]:
        """The curves as plain data."""
        return [
            {
                "settings": curve.settings,
                "steps": curve.steps,
                "mean_errors": [mean and mean._asdict() for mean in curve.means],
                "slope": (slope := curve.slope()) and slope._asdict(),
                "diverged": curve.count("diverged"),
                "failed": curve.count("failed"),
            }
            for curve in self.curves
        ]

    def __str__(self) -> str:
        lines, causes = [], []
        for curve in self.curves:
            lost = [outcome for row in curve.outcomes for outcome in row if outcome.status != "ok"]
            causes += [f"\n{outcome.status}: {outcome.cause}" for outcome in lost[:1]]
            counts = Counter(outcome.status for outcome in lost)
            mean, slope = curve.means[-1], curve.slope()
            lines.append(
                (
                    ", ".join(f"{k}={label(v)}" for k, v in curve.settings.items()) or "defaults",
                    curve.steps[-1],
                    f"{mean:.3g}" if mean else "none",
                    f"{slope:.2f}" if slope else "none",
                    ", ".join(f"{count} {status}" for status, count in counts.items()) or "all ok",
                )
            )
        true = any(row["squared_error"] is not None for row in self.rows)
        held_out = any(row["held_out_error"] is not None for row in self.rows)
        error = (
            "held-out error" if held_out and not true else "error" if held_out else "squared error"
        )
        header = "settings", "largest n", f"{error} [95%]", "slope [95%]", "runs"
        return text_table(header, lines) + "".join(causes[:5])


def sweep(
    grid: Grid | Sequence[Grid],
    seeds: int | Iterable[int] = 10,
    out: PathLike | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **settings: Any,
) -> SweepResult:
    """Run every combination of the grid's values with every seed.

    Args:
        grid: lists of values by setting, or several such grids. The settings are the flags of
            ``kerneltd train``, with underscores; ``agent`` may also be a class that takes gamma.
        seeds: a count, or the seeds themselves.
        out: a CSV that is written as runs finish. If it exists, the sweep resumes from it.
        jobs: worker processes; by default one a core.
        scheduler: the address of a Dask scheduler to use instead.
        progress: show a progress bar on a terminal.
        settings: those that every run shares.
    """
    plan = Plan(grid, seeds, Settings().changed(settings), out)
    with backend(jobs, scheduler), progress_bar(len(plan.pending), "run", progress) as bar:
        return plan.run(bar.update)


class Plan:
    """A sweep that has been checked, and matched against its CSV, but not yet run."""

    def __init__(self, grid: Grid | Sequence[Grid], seeds: Any, base: Settings, out: Any) -> None:
        self._seeds = as_seeds(seeds)
        self._curves: dict[str, dict[int, Settings]] = {}
        unused, seen = [], {}
        for settings in _expand(grid, base, len(self._seeds)):
            experiment = Experiment(settings)
            unused.append(experiment.unused())
            given = {name: value for name, value in settings.given().items() if name != "steps"}
            for name, value in given.items():
                if (name, id(value)) not in seen:
                    seen[name, id(value)] = fingerprint(name, value)
            curve = repr(sorted((name, seen[name, id(value)]) for name, value in given.items()))
            self._curves.setdefault(curve, {})[experiment.steps] = settings
        refuse_unused(unused)

        self._cells, self._labels = {}, {}
        for curve, points in self._curves.items():
            for (steps, settings), seed in itertools.product(sorted(points.items()), self._seeds):
                key = _key(curve, steps, seed)
                self._cells[key] = settings, seed
                self._labels[key] = settings.given() | {"steps": steps, "seed": seed}
        names = dict.fromkeys(name for labels in self._labels.values() for name in labels)
        named = [name for name in names if name not in ("steps", "seed")]
        self._columns = [*named, "steps", "seed", *_RESULTS]
        self._path, self._outcomes = None if out is None else Path(out), {}
        if self._path is not None:
            writable_folder(self._path.parent)
            self._outcomes = read_outcomes(self._path, self._cells, self._columns)
        self.pending = {key: cell for key, cell in self._cells.items() if key not in self._outcomes}

    def run(self, tick: Callable[[], Any]) -> SweepResult:
        with contextlib.ExitStack() as stack:
            file = None
            if self._path is not None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                write_csv(self._path, self._columns, map(self._row, self._outcomes))
                file = stack.enter_context(self._path.open("ab", buffering=0))
            for key, outcome in run_cells(self.pending):
                self._outcomes[key] = outcome
                if file is not None:
                    file.write(csv_line(map(self._row(key).get, self._columns)))
                tick()
        result = self._collect()
        if self._path is not None:
            write_csv(self._path, self._columns, result.rows)
        return result

    def _row(self, key: str) -> dict[str, Any]:
        return self._labels[key] | self._outcomes[key].columns(key)

    def _collect(self) -> SweepResult:
        curves, rows = [], []
        for name, points in self._curves.items():
            steps = sorted(points)
            keys = [[_key(name, n, seed) for seed in self._seeds] for n in steps]
            settings = {k: v for k, v in points[steps[0]].given().items() if k != "steps"}
            curves.append(
                Curve(settings, steps, [[self._outcomes[k] for k in row] for row in keys])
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
    axes = [{name: _values(name, values) for name, values in one.items()} for one in grids]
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


def _values(name: str, values: Any) -> list[Any]:
    Settings().changed({name: None})
    single = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    listed = [values] if single else list(itertools.islice(values, MAX_CELLS + 1))
    if not listed:
        raise ValueError(f"the grid is empty along {name}: give it at least one value")
    return listed
