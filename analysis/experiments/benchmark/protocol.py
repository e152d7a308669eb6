"""`benchmark`: a sweep that tunes on some seeds, and then one that reports on others."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kerneltd.agents.contract import Evaluator
from kerneltd.analysis.experiments.benchmark.entrants import Entrant, by_class_name
from kerneltd.analysis.experiments.benchmark.outputs import write_outputs
from kerneltd.analysis.experiments.benchmark.scores import Scores
from kerneltd.analysis.experiments.benchmark.tuned import Runs, Tuned
from kerneltd.analysis.experiments.named_tasks import TASKS
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.fingerprint import code_fingerprint
from kerneltd.analysis.experiments.sweep.plan import Plan
from kerneltd.analysis.experiments.sweep.workers import Workers, curve_steps
from kerneltd.analysis.experiments.task_runs import runs_of, with_yardstick
from kerneltd.analysis.experiments.tasks import Task
from kerneltd.core.arguments import as_count, has_argument
from kerneltd.core.files import safe_name, writable_folder
from kerneltd.core.limits import MAX_CELLS, MAX_CURVE_POINTS
from kerneltd.core.progress import progress_bar
from kerneltd.core.seeds import as_seeds
from kerneltd.core.types import PathLike

_FIRST_TUNING_SEED = 1_000_000

Cell = tuple[str, str]  # the names of a task and of an evaluator
Maker = Callable[..., Evaluator] | str


def benchmark(
    evaluators: Mapping[str, Maker] | Iterable[Maker],
    tasks: Iterable[Task | str] | Task | str | None = None,
    grids: Mapping[str, Mapping[str, object]] | None = None,
    seeds: int | Iterable[int] = 5,
    out: PathLike | None = None,
    *,
    tuning_seeds: int = 3,
    points: int = 20,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Scores:
    """Tune each evaluator on each task, and report the chosen setting on fresh seeds.

    A run's error is the root of its squared error, averaged along the run. With one seed,
    all the evaluators meet the same transitions.

    Args:
        evaluators: classes, by name or in a list. Each is called with ``gamma=`` and a setting of
            its grid, and with ``features=``, ``weights=`` and ``seed=`` if it takes them. A name
            of ``--agent`` will also do.
        tasks: `Task` objects, and the names that `Task.named` takes. By default, all those names.
        grids: for some of the evaluators, by name, a list of values for each setting. Any other
            uses its class's attribute ``grid``, as ours have, or else 19 values of an argument
            named ``step_size``, ``alpha``, ``learning_rate`` or ``lr``.
        seeds: the number of runs that are reported, or their seeds.
        out: a folder for the runs, tables, figures and TensorBoard curves. The same call resumes
            from it, and an evaluator whose code or grid has changed is run again.
        tuning_seeds: the number of runs by which each setting is judged.
        points: the number of evenly spaced steps at which a run is measured.
        jobs: the number of worker processes. By default there is one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: show a progress bar on a terminal.

    Returns:
        The errors, curves and chosen settings. An evaluator that does not suit a task, fails or
        diverges is marked there, and does not stop the others.

    Raises:
        ValueError: if a name or a key of a grid is unknown, or a task's policies do not fit.
        TypeError: if an evaluator is not a class, or a task is not a task.

    Example:
        >>> import kerneltd as ktd
        >>> scores = ktd.benchmark([ktd.LinearTD, ktd.LSTD], "boyan", jobs=1)
        >>> scores.summary.evaluator[0]
        'LSTD'
    """
    entrants, named = _entrants(evaluators, grids or {}), _tasks(tasks)
    seeds, count = as_seeds(seeds), as_count("tuning_seeds", tuning_seeds, high=MAX_CELLS)
    unreported = (seed for seed in itertools.count(_FIRST_TUNING_SEED) if seed not in seeds)
    points = as_count("points", points, high=MAX_CURVE_POINTS)
    folder = None if out is None else writable_folder(out)
    causes = {
        (t, name): x.unsuited(task) for t, task in named.items() for name, x in entrants.items()
    }
    to_try = {cell: entrants[cell[1]].settings for cell, cause in causes.items() if cause is None}
    if not to_try:
        raise ValueError(f"no evaluator suits any of the tasks: {next(iter(causes.values()))}")

    with Workers(jobs, scheduler) as workers:
        sweeps = _Sweeps(entrants, named, workers, folder, points, progress)
        several = {cell: settings for cell, settings in to_try.items() if len(settings) > 1}
        trials = sweeps.run("tuning", several, list(itertools.islice(unreported, count)))
        chosen = {cell: [min(runs, key=Runs.rank).setting] for cell, runs in trials.items()}
        reported = sweeps.run("reporting", to_try | chosen, seeds)

    results = {}
    for cell, cause in causes.items():
        task_runs, entrant = runs_of(named[cell[0]]), entrants[cell[1]]
        task, truth = task_runs.task, task_runs.yardstick(0)
        scale = float(truth.weights @ truth.targets**2)
        results[cell] = Tuned(curve_steps(task.steps, points), truth.tag, scale, note=cause or "")
        if cause is None:
            (runs,) = reported[cell]
            found: Any = {"trials": trials.get(cell, []), "edges": entrant.edges(runs.setting)}
            is_scored = task.weights is None or has_argument(entrant.kind, "weights")
            results[cell] = replace(results[cell], runs=runs, is_scored=is_scored, **found)
    scores = Scores(results, folder, sweeps.reused)
    if folder is not None:
        write_outputs(scores, folder)
    return scores


def _entrants(evaluators: Any, grids: Mapping[str, Any]) -> dict[str, Entrant]:
    if not isinstance(evaluators, Mapping):
        is_single = isinstance(evaluators, str) or not isinstance(evaluators, Iterable)
        evaluators = by_class_name([evaluators] if is_single else evaluators)
    if not evaluators:
        raise ValueError("there is no evaluator: give at least one, as in {'TDC': kerneltd.TDC}")
    if unknown := [name for name in grids if name not in evaluators]:
        raise ValueError(
            f"there is a grid for {unknown[0]!r}, but no such evaluator: grids goes by the names "
            f"{', '.join(map(str, evaluators))}, as in {{name: {{'step_size': [0.01, 0.1]}}}}"
        )
    return {str(name): Entrant.of(str(name), x, grids.get(name)) for name, x in evaluators.items()}


def _tasks(given: Any) -> dict[str, Any]:
    """Each task by name, as the setting of a sweep. A user's is checked, and its truth found."""
    listed = list(TASKS) if given is None else [given] if isinstance(given, str | Task) else given
    tasks = {}
    for task in listed:
        runs = runs_of(task)
        if runs.task.name in tasks:
            raise ValueError(f"two tasks are called {runs.task.name}: give each its own name=")
        tasks[str(runs.task.name)] = task if runs.is_named else with_yardstick(runs.task)
    if not tasks:
        raise ValueError(f"there is no task: choose from {', '.join(TASKS)}")
    return tasks


class _Sweeps:
    """One sweep for each evaluator, so that a change to one leaves the others' runs usable."""

    def __init__(
        self,
        entrants: Mapping[str, Entrant],
        tasks: Mapping[str, Any],
        workers: Workers,
        folder: Path | None,
        points: int,
        progress: bool,
    ) -> None:
        self._entrants, self._tasks, self._workers = entrants, tasks, workers
        self._folder, self._points, self._progress = folder, points, progress
        self.reused = 0

    def run(
        self, stage: str, settings: Mapping[Cell, Sequence[dict[str, Any]]], seeds: list[int]
    ) -> dict[Cell, list[Runs]]:
        plans, rows = {}, {}
        for name, entrant in self._entrants.items():
            rows[name] = [
                (cell, x) for cell, own in settings.items() if cell[1] == name for x in own
            ]
            if rows[name]:
                plans[name] = self._plan(stage, entrant, rows[name], seeds)
        found: dict[Cell, list[Runs]] = {}
        pending = sum(plan.pending for plan in plans.values())
        self.reused += len(seeds) * sum(map(len, rows.values())) - pending
        with progress_bar(pending, "run", self._progress and pending > 0) as bar:
            bar.set_description(stage)
            for name, plan in plans.items():
                plan.run(self._workers, bar.update)
                for (cell, setting), entries in zip(rows[name], plan.entries(), strict=True):
                    points = len(
                        curve_steps(runs_of(self._tasks[cell[0]]).task.steps, self._points)
                    )
                    found.setdefault(cell, []).append(Runs.of(setting, entries, points))
        return found

    def _plan(
        self,
        stage: str,
        entrant: Entrant,
        rows: list[tuple[Cell, dict[str, Any]]],
        seeds: list[int],
    ) -> Plan:
        grids = [
            {"task": [self._tasks[cell[0]]], "agent_args": [setting]} for cell, setting in rows
        ]
        base, folder = Settings(agent=entrant.agent, curve_points=self._points), self._folder
        if folder is None:
            return Plan(grids, seeds, base, None)
        code = code_fingerprint(entrant.kind, *self._tasks.values())
        stem = f"{safe_name(entrant.name)}_{stage}_{code}"
        return Plan(grids, seeds, base, lambda digest: folder / "sweeps" / f"{stem}{digest}.csv")
