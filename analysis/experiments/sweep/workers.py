"""Run a sweep's cells on this machine or on a Dask cluster, with the same numbers either way."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import joblib

from kerneltd.agents.contract import DivergenceError
from kerneltd.analysis.experiments.experiment import Experiment
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.ledger import Outcome
from kerneltd.core.arguments import as_count
from kerneltd.core.extras import import_extra
from kerneltd.core.threads import thread_limits


def _run_cell(key: str, settings: Settings, seed: int) -> tuple[str, Outcome]:
    # One BLAS thread, because the number of threads changes how sums are rounded.
    # Taking turns also protects the warning filter, which belongs to the process too.
    with (
        thread_limits() as limits,
        limits.limit(limits=1),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            experiment = Experiment(settings)
            result = experiment.run(experiment.make_agent(seed), seed)
        except DivergenceError as error:
            return key, Outcome("diverged", cause=" ".join(str(error).split()))
        except Exception as error:
            return key, Outcome("failed", cause=" ".join(repr(error).split())[:1000])
    return key, Outcome("ok", result.squared_error, result.held_out_error)


@contextlib.contextmanager
def backend(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """The context for `run_cells`. By default every core is used."""
    count = -1 if jobs in (None, -1) else as_count("jobs", jobs, high=1024)
    if scheduler is None:
        with joblib.parallel_config(n_jobs=count):
            yield
        return
    distributed: Any = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=3)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot reach a Dask scheduler at {scheduler}: start one with `dask scheduler`, and "
            "give the address that it prints"
        ) from error
    with client, joblib.parallel_config("dask", n_jobs=-1):
        yield


def run_cells(cells: Mapping[str, tuple[Settings, int]]) -> Iterator[tuple[str, Outcome]]:
    """Each cell's outcome, as soon as it is known."""
    tasks = (joblib.delayed(_run_cell)(key, *cell) for key, cell in cells.items())
    return joblib.Parallel(return_as="generator_unordered")(tasks) if cells else iter(())
