"""Run a sweep's cells here, in new processes or on a Dask cluster, with the same numbers."""

import contextlib
import gc
import itertools
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any, NamedTuple, Self

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor, process_executor

from kerneltd.agents.contract import DivergenceError
from kerneltd.analysis.callbacks import History
from kerneltd.analysis.experiments.experiment import Experiment
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.ledger import Curves, Entry, Outcome
from kerneltd.analysis.experiments.sweep.parcel import Parcel
from kerneltd.analysis.truth.bellman import PROJECTED_ERROR
from kerneltd.analysis.truth.yardstick import HELD_OUT_ERROR, TRUE_ERROR
from kerneltd.core.arguments import as_count
from kerneltd.core.extras import import_extra
from kerneltd.core.threads import thread_limits

_MOST_GROWTH = 2 * 10**9  # bytes
_MAX_IN_FLIGHT = 256  # tasks that are submitted and not yet finished
# What these evaluators run in under a second, so that an interruption loses little.
_TASK_STEPS = dict.fromkeys(("td", "projected", "skip"), 50_000) | dict.fromkeys(
    ("linear-td", "true-online-td", "gtd2", "tdc", "tdrc", "emphatic-td"), 200_000
)


class Task(NamedTuple):
    """The cells that a worker runs on one `Experiment`. ``seeds`` has each cell's seed by key."""

    settings: Settings
    seeds: dict[str, int]
    is_self_contained: bool = False  # whether it needs none of the user's code, files or registry


def cells_per_task(experiment: Experiment) -> int:
    """How many cells to batch. Short runs are batched, as their set-up dominates."""
    steps = _TASK_STEPS.get(experiment.agent, 0) if experiment.is_reusable else 0
    return max(steps // experiment.steps, 1)


class Workers:
    """A sweep's worker pool, by default a process for each core. It ends with the sweep."""

    def __init__(self, jobs: int | None, scheduler: str | None) -> None:
        self._jobs = cpu_count() if jobs in (None, -1) else as_count("jobs", jobs, high=1024)
        self._scheduler, self._stack = scheduler, contextlib.ExitStack()
        self._executor: Any = None

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            client = self._stack.enter_context(_connect(self._scheduler))
            self._executor = client.get_executor(pure=False)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[str, Entry]]:
        """Each cell's outcome by its key, as soon as its task ends."""
        if self._executor is None and (self._jobs == 1 or len(tasks) < 2):
            for task in tasks:
                yield from _run_task(task).items()
            return
        self._executor = self._executor or self._start_processes(min(self._jobs, len(tasks)))
        waiting, packed, running = iter(tasks), None, set[Any]()
        while True:
            for task in itertools.islice(waiting, _MAX_IN_FLIGHT - len(running)):
                if task.is_self_contained:
                    running.add(self._executor.submit(_run_task, task))
                    continue
                if packed is None or packed[0] is not task.settings:
                    packed = task.settings, Parcel.pack(task.settings)
                running.add(self._executor.submit(_run_parcel, packed[1], task.seeds))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                yield from future.result().items()

    def _start_processes(self, count: int) -> Any:
        reader, writer = multiprocessing.Pipe(duplex=False)
        self._stack.callback(reader.close)
        self._stack.callback(writer.close)
        executor = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(reader,))
        self._stack.callback(executor.shutdown, kill_workers=True)
        return executor


def curve_steps(steps: int, points: int) -> list[int]:
    """So many evenly spaced steps, or every one if there are fewer. The last is the run's."""
    return sorted({-(-steps * k // points) for k in range(1, points + 1)})


def run_cell(experiment: Experiment, seed: int) -> Entry:
    points, history, began = experiment.settings.curve_points, History(), time.perf_counter()
    log_steps = points and curve_steps(experiment.steps, points)
    try:
        result = experiment.run_cell(seed, [history] if points else [], log_steps=log_steps)
        outcome = Outcome("ok", result.squared_error, result.held_out_error)
        entry, seconds = Entry(outcome, result.start_value), result.seconds
    except DivergenceError as error:
        entry = Entry(Outcome("diverged", cause=" ".join(str(error).split())))
        seconds = time.perf_counter() - began
    except Exception as error:
        return _failure(error)
    entry = entry._replace(revision=experiment.revision)
    if not points:
        return entry
    errors = history.values.get(TRUE_ERROR) or history.values.get(HELD_OUT_ERROR, [])
    projected = history.values.get(PROJECTED_ERROR, [])
    return entry._replace(curves=Curves(seconds, tuple(errors), tuple(projected)))


def _run_task(task: Task) -> dict[str, Entry]:
    # One BLAS thread, because the number of threads changes how sums are rounded.
    # The lock in thread_limits also protects the warning filter, which is process-wide too.
    with (
        thread_limits() as limits,
        limits.limit(limits=1),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            experiment = Experiment(task.settings)
        except Exception as error:
            return dict.fromkeys(task.seeds, _failure(error))
        return {key: run_cell(experiment, seed) for key, seed in task.seeds.items()}


def _run_parcel(parcel: Parcel, seeds: dict[str, int]) -> dict[str, Entry]:
    try:
        with thread_limits(), parcel.opened() as settings:
            return _run_task(Task(settings, seeds))
    except Exception as error:
        return dict.fromkeys(seeds, _failure(error))


def _failure(error: Exception) -> Entry:
    return Entry(Outcome("failed", cause=" ".join(repr(error).split())[:1000]))


def _start_worker(reader: Any) -> None:
    """Exit this worker when the pipe closes, which it does however the parent process ends."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            reader.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    # loky restarts a worker that has grown by 300 MB, which compiling alone can do, and warns.
    process_executor._MAX_MEMORY_LEAK_SIZE = _MOST_GROWTH
    gc.freeze()  # or each full collection goes through the imported libraries' objects


def _connect(scheduler: str) -> Any:
    distributed: Any = import_extra("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=3)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot reach a Dask scheduler at {scheduler}: start one with `dask scheduler`, and "
            "give the address that it prints"
        ) from error
