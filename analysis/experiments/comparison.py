"""Several evaluators on the same trajectories."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from kerneltd.agents.contract import DivergenceError, Evaluator, check_members, require_ratio
from kerneltd.analysis.callbacks import History
from kerneltd.analysis.measuring import log_points
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.markup import html_table
from kerneltd.analysis.reporting.statistics import Estimate, mean_error
from kerneltd.analysis.reporting.tables import text_table, write_csv
from kerneltd.analysis.reporting.tensorboard import TensorBoardCallback, new_run_folder
from kerneltd.analysis.result import Result
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import (
    TRUE_ERROR,
    Truth,
    checked_yardstick,
)
from kerneltd.core.arguments import has_argument, parameters_of
from kerneltd.core.deferred import DataFrame
from kerneltd.core.files import writable_folder
from kerneltd.core.generators import seeded_generators
from kerneltd.core.progress import progress_bar
from kerneltd.core.seeds import Purpose, as_seeds
from kerneltd.core.types import PathLike
from kerneltd.experience.policies.adapters import PolicyLike
from kerneltd.experience.streams import Source, Stream
from kerneltd.experience.units import warn_of_units


@dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`. Printing it gives a table of error and time.

    Attributes:
        tag: which error was measured: "error/l2_squared", or "held_out/return_mse" with no truth.
        steps: the steps at which it was measured.
        results: for each evaluator, a `Result` for each seed, or the cause if that run failed.
        folder: where the table, the plot and the TensorBoard runs are, if they were written.
    """

    tag: str
    steps: list[int]
    results: dict[str, list[Result | str]]
    folder: Path | None = None
    _lost_curves: dict[tuple[str, int], list[float]] | None = None  # by evaluator and run

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each evaluator, as in ``comparison.csv``.

        It holds the "evaluator", its mean final "error" with a 95% interval from "error_low" to
        "error_high", its median "seconds", and the number of "lost_runs" with the first "cause".
        """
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

    def to_frame(self) -> DataFrame:
        """Give `rows` as a table.

        Returns:
            A DataFrame with a row for each evaluator, and the columns of ``comparison.csv``.
        """
        import pandas as pd

        numbers = "error", "error_low", "error_high", "seconds"
        return pd.DataFrame(self.rows).astype(dict.fromkeys(numbers, float))

    def plot(self) -> Figure:
        """Draw each evaluator's mean error against the steps, with 95% confidence bands.

        Returns:
            A Matplotlib figure, which a notebook or ``pyplot.show()`` shows.
        """
        return self._figure(in_pyplot=True)

    def figure(self) -> Figure:
        """Draw the same as `plot`, on a figure that pyplot does not keep.

        Returns:
            A Matplotlib figure.
        """
        return self._figure(in_pyplot=False)

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _figure(self, in_pyplot: bool) -> Figure:
        figure, (axes,) = figures.panels(in_pyplot=in_pyplot)
        for name, style in zip(self.results, figures.styles(), strict=False):
            means = [self._mean(name, index) for index in range(len(self.steps))]
            figures.draw_band(axes, self.steps, means, name, style)
        label = figures.TRUE_LABEL if self.tag == TRUE_ERROR else figures.HELD_OUT_LABEL
        figures.finish_log_axes(axes, "steps", label)
        figures.leave_out_blow_ups(axes)
        axes.set_title("Mean over seeds, with 95% confidence bands")
        return figure

    def _table(self) -> tuple[list[str], list[tuple[str, str, str]]]:
        kind = "squared error" if self.tag == TRUE_ERROR else "held-out return error"
        lines = []
        for row in self.rows:
            mean = self._mean(row["evaluator"], -1)
            error = f"{mean:.3g}" if mean else f"{row['lost_runs']} lost: {row['cause']}"
            lines.append((row["evaluator"], error, f"{row['seconds'] or 0:.3g}"))
        return ["evaluator", f"{kind} [95% interval]", "seconds"], lines

    def _mean(self, name: str, index: int) -> Estimate | None:
        """At one of the steps. It is None from where any run was lost."""
        errors, index = [], index % len(self.steps)
        for number, run in enumerate(self.results[name]):
            if isinstance(run, str):
                curve = (self._lost_curves or {}).get((name, number), [])[: len(self.steps) - 1]
            else:
                curve = run.history[self.tag].tolist()
            errors.append(curve[index] if index < len(curve) else None)
        return mean_error(errors)


def compare(
    evaluators: Mapping[str, Callable[..., Evaluator]],
    env: Source,
    steps: int,
    policy: PolicyLike | None = None,
    seeds: int | Iterable[int] = 5,
    logdir: PathLike | None = None,
    *,
    truth: Truth | None = None,
    rollouts: int = 0,
    held_out: int | None = None,
    progress: bool = False,
    log_steps: ArrayLike | None = None,
    target_policy: PolicyLike | None = None,
) -> Comparison:
    """Give several evaluators the same transitions, and measure each against the same truth.

    Args:
        evaluators: by name, functions that each build a fresh evaluator. All must have one gamma.
            An argument ``seed`` gets the run's seed, unless its default is a number. Any random
            generator that a function can reach is seeded too, and put back afterwards.
        env: a Gymnasium env or vector env, a Stable-Baselines3 ``VecEnv``, or logged data:
            `Transitions`, or what `load_dataset` reads with no further arguments.
        steps: the number of transitions in each run.
        policy: a function of one observation, an (S, A) table of probabilities, or a
            Stable-Baselines3 model. By default actions are uniform. Logged data takes none.
        seeds: the number of runs of each evaluator, or the seeds themselves.
        logdir: if given, a new folder there gets the table, the plot and a TensorBoard run for each
            evaluator and seed.
        truth: the true values, as a function of n observations, a table by state, or the result of
            `monte_carlo_values`. By default the env's own are used, if it has any.
        rollouts: if no true values are known, estimate them by this many rollouts from each of 100
            states. With 0, the error is measured against held-out returns instead.
        held_out: the number of further steps of an env on which to measure the error, if it has no
            known true values. By default it is at most twice ``steps``, and usually 4,000.
        progress: show a progress bar on a terminal.
        log_steps: when to measure the error: an interval, or a list of steps. By default it is
            seven times, from a hundredth of the run on. The last step is always measured.
        target_policy: to learn off-policy: the policy whose values are wanted, while ``policy``
            acts. The error is measured against its values, at the states that ``policy`` visits.

    Returns:
        The errors and times. A run that fails is recorded there, and does not stop the others.

    Raises:
        ValueError: if the gammas differ, or there is nothing to measure against.
        TypeError: if ``evaluators`` does not map names to functions, or one is off-policy and takes
            no ratio.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> evaluators = {
        ...     "tabular": lambda: ktd.KernelTD(ktd.DiracKernel(), gamma=1.0),
        ...     "LSTD": lambda: ktd.KernelLSTD(gamma=1.0),
        ... }
        >>> rows = ktd.compare(evaluators, gym.make("BoyanChain-v0"), steps=300, seeds=2).rows
        >>> min(rows, key=lambda row: row["error"])["evaluator"]
        'LSTD'
    """
    if not (
        isinstance(evaluators, Mapping) and evaluators and all(map(callable, evaluators.values()))
    ):
        raise TypeError("evaluators must map names to functions: {'lstd': lambda: KernelLSTD(0.9)}")
    seeds, first = as_seeds(seeds), Stream(env, steps, policy, 0, target=target_policy)
    gamma = _checked_gamma(evaluators.values(), first)
    if log_steps is None:
        log_steps = [n for x in np.geomspace(first.steps / 100, first.steps, 7) if (n := round(x))]
    points = [*log_points(first.steps, 0, log_steps, False, False), first.steps]
    parent = None if logdir is None else writable_folder(logdir)
    with first:
        warn_of_units(first.source)
        yardstick = checked_yardstick(first, seeds, gamma, truth, rollouts, held_out)
    folder = parent and new_run_folder(parent, "compare")
    results: dict[str, list[Result | str]] = {str(name): [] for name in evaluators}
    run, lost_curves = functools.partial(evaluate, truth=yardstick, log_steps=points), {}

    with progress_bar(len(seeds) * len(evaluators), "run", progress) as bar:
        for seed in seeds:
            data = _collect(first, seed, target_policy)
            for (name, runs), make in zip(results.items(), evaluators.values(), strict=True):
                history, run_name = History(), f"{name}_seed{seed}"
                log = None if folder is None else TensorBoardCallback(folder, run_name)
                try:
                    with seeded_generators(seed, make, purpose=Purpose.EVALUATOR):
                        runs.append(
                            run(
                                _built(make, seed),
                                copy.deepcopy(data),
                                seed=seed,
                                callbacks=[history, log],
                            )
                        )
                except Exception as error:
                    lost_curves[name, len(runs)] = history.values.get(yardstick.tag, [])
                    runs.append(str(error) if isinstance(error, DivergenceError) else repr(error))
                bar.update()

    comparison = Comparison(yardstick.tag, points, results, folder, lost_curves)
    if folder is not None:
        write_csv(folder / "comparison.csv", list(comparison.rows[0]), comparison.rows)
        figures.save(comparison.figure(), folder / "comparison.png")
    return comparison


def _checked_gamma(makers: Iterable[Callable[..., Evaluator]], first: Stream) -> float:
    """Refuse evaluators that do not suit the source or each other, and return their discount."""
    agents = []
    for make in makers:
        with seeded_generators(0, make):
            agents.append(_built(make, 0))
    if len(gammas := set(map(check_members, agents))) > 1:
        raise ValueError(f"the evaluators estimate different values: use one gamma, not {gammas}")
    for agent in agents:
        if first.ratios is not None:
            require_ratio(agent)
        if hasattr(agent, "prepare"):
            agent.prepare(first.observation_space, first.steps)
    return gammas.pop()


def _built(make: Callable[..., Evaluator], seed: int) -> Evaluator:
    """A seed that the user has fixed, as a default or in a partial, stays as it is."""
    argument = parameters_of(make)["seed"] if has_argument(make, "seed") else None
    is_open = argument is not None and argument.default in (None, argument.empty)
    return make(seed=seed) if is_open else make()


def _collect(first: Stream, seed: int, target_policy: Any) -> Any:
    """The steps of one seed: a log as it is, or a recording of an env."""
    run = first.source, first.steps, first.policy, seed
    with Stream(*run, watch=seed == first.seed, target=target_policy) as stream:
        return stream.take_all() if stream.observation_space is None else stream.recording()
