"""Several evaluators on the same trajectories."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kerneltd.agents.contract import DivergenceError, check_members
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.statistics import Estimate, mean_error
from kerneltd.analysis.reporting.tables import text_table, write_csv
from kerneltd.analysis.reporting.tensorboard import TensorBoardCallback, new_run_folder
from kerneltd.analysis.result import Result
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import TRUE_ERROR, find_yardstick
from kerneltd.core.files import writable_folder
from kerneltd.core.progress import progress_bar
from kerneltd.core.seeds import as_seeds
from kerneltd.core.types import PathLike
from kerneltd.experience.streams import Stream, collect


@dataclass(frozen=True)
class Comparison:
    """Printing it gives the table of error and time."""

    tag: str
    """Which error: "error/l2_squared", or "held_out/return_mse" where there is no truth."""
    steps: list[int]
    results: dict[str, list[Result | str]] = field(repr=False)
    """For each evaluator, a result for each seed, or the cause if that run diverged or failed."""
    folder: os.PathLike[str] | None = None

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each evaluator: its mean final error with a 95% interval, and its median time."""
        rows = []
        for name, runs in self.results.items():
            mean = self._mean(name, -1) or (None, None, None)
            times = [run.seconds for run in runs if isinstance(run, Result)]
            causes = [run for run in runs if isinstance(run, str)]
            rows.append(
                {"evaluator": name}
                | dict(zip(("error", "error_low", "error_high"), mean, strict=True))
                | {"seconds": float(np.median(times)) if times else None}
                | {"lost_runs": len(causes), "cause": causes[0] if causes else ""}
            )
        return rows

    def figure(self) -> Figure:
        figure, (axes,) = figures.panels()
        for name, style in zip(self.results, figures.styles(), strict=False):
            means = [self._mean(name, index) for index in range(len(self.steps))]
            figures.draw_band(axes, self.steps, means, name, style)
        label = figures.TRUE_LABEL if self.tag == TRUE_ERROR else figures.HELD_OUT_LABEL
        figures.finish_log_axes(axes, "steps", label)
        axes.set_title("Mean over seeds, with 95% confidence bands")
        return figure

    def __str__(self) -> str:
        kind = "squared error" if self.tag == TRUE_ERROR else "held-out return error"
        lines = []
        for row in self.rows:
            mean = self._mean(row["evaluator"], -1)
            error = f"{mean:.3g}" if mean else f"{row['lost_runs']} lost: {row['cause']}"
            lines.append((row["evaluator"], error, f"{row['seconds'] or 0:.3g}"))
        return text_table(("evaluator", f"{kind} [95% interval]", "seconds"), lines)

    def _mean(self, name: str, index: int) -> Estimate | None:
        runs = self.results[name]
        return mean_error(
            [None if isinstance(r, str) else r.history[self.tag][index] for r in runs]
        )


def compare(
    evaluators: Mapping[str, Callable[[], Any]],
    env: Any,
    steps: int,
    policy: Any = None,
    seeds: int | Iterable[int] = 5,
    logdir: PathLike | None = None,
    *,
    truth: Any = None,
    rollouts: int = 0,
    progress: bool = False,
) -> Comparison:
    """Give each evaluator the same transitions, and measure each against the same truth.

    ``evaluators`` maps names to functions that build a fresh evaluator, all with one gamma. With
    ``logdir``, a new folder there gets the table, the plot, and a TensorBoard run for each
    evaluator and seed. The other arguments are those of `evaluate`.
    """
    if not (
        isinstance(evaluators, Mapping) and evaluators and all(map(callable, evaluators.values()))
    ):
        raise TypeError("evaluators must map names to functions: {'lstd': lambda: KernelLSTD(0.9)}")
    seeds, first = as_seeds(seeds), Stream(env, steps, policy, 0)
    agents = [make() for make in evaluators.values()]
    gammas = set(map(check_members, agents))
    if len(gammas) > 1:
        raise ValueError(f"the evaluators estimate different values: use one gamma, not {gammas}")
    for agent in agents:
        if hasattr(agent, "prepare"):
            agent.prepare(first.observation_space, first.steps)
    parent = None if logdir is None else writable_folder(logdir)
    yardstick = find_yardstick(first, gammas.pop(), truth, rollouts)
    if yardstick is None:
        raise ValueError(
            "no true values are known and no data is left to hold out: pass truth=..., or ask "
            "for fewer steps than the log has"
        )
    folder = parent and new_run_folder(parent, "compare")
    about = {"env": getattr(getattr(env, "spec", None), "id", None)}
    points = sorted({round(n) for n in np.geomspace(first.steps / 100, first.steps, 7)} - {0})
    results: dict[str, list[Result | str]] = {str(name): [] for name in evaluators}

    with progress_bar(len(seeds) * len(evaluators), "run", progress) as bar:
        for seed in seeds:
            data = collect(env, steps, policy, seed)
            for (name, runs), make in zip(results.items(), evaluators.values(), strict=True):
                log = folder and TensorBoardCallback(
                    folder, f"{name}_seed{seed}", hyperparameters=about
                )
                try:
                    own = data[np.arange(len(data))]
                    runs.append(
                        evaluate(
                            make(), own, None, None, seed, [log], truth=yardstick, log_steps=points
                        )
                    )
                except Exception as error:
                    runs.append(str(error) if isinstance(error, DivergenceError) else repr(error))
                bar.update()

    comparison = Comparison(yardstick.tag, points, results, folder)
    if folder is not None:
        write_csv(folder / "comparison.csv", list(comparison.rows[0]), comparison.rows)
        comparison.figure().savefig(folder / "comparison.png")
    return comparison
