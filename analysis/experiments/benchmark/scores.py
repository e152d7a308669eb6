"""What `benchmark` returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from kerneltd.analysis.experiments.benchmark import figures, tables
from kerneltd.analysis.experiments.benchmark.summary import summary_rows
from kerneltd.analysis.experiments.benchmark.tuned import Tuned
from kerneltd.analysis.reporting.markup import html_table, paragraph
from kerneltd.analysis.reporting.tables import text_table
from kerneltd.core.arguments import as_choice, as_number


@dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """The outcome of `benchmark`. Printing it gives the table of errors, and the summary.

    Attributes:
        folder: where the runs, tables and figures are, if they were written.
        reused: the number of runs that were read from there, and not made again.
    """

    _results: dict[tuple[str, str], Tuned]
    folder: Path | None = None
    reused: int = 0

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each task and evaluator, with the columns of `to_frame`."""
        return tables.records(self._results)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each "evaluator", best first, with its mean "score" over its "tasks".

        A score is the share of the other evaluators that it beats on the same task and seed, where
        a tie counts as half. "low" and "high" are a 95% bootstrap interval over the seeds.
        """
        return pd.DataFrame(summary_rows(self._results))

    def to_frame(self) -> pd.DataFrame:
        """Give the results as a table.

        Returns:
            A DataFrame with a row for each "task" and "evaluator". "error" is the root error,
            averaged along the run and over the seeds, with a 95% interval from "error_low" to
            "error_high". "projected_error" is the same of the projected Bellman error, and
            "final_error" is at the last step. Then come the "settings" that were chosen, those
            "on_edge" of the grid, the numbers of "runs", of those that "diverged", and that
            "diverged_in_tuning", a run's median "seconds", a "status" and a "note". The errors are
            infinite if the status is "diverged", and missing if it is "unsuited" or "failed".
        """
        frame = pd.DataFrame(self.rows)
        return frame.astype({name: float for name in frame if "error" in name or name == "seconds"})

    def to_latex(self) -> str:
        """Give the table of errors for a paper. It needs the package booktabs.

        Returns:
            A ``tabular`` environment, with each task's best error in bold.
        """
        return tables.latex(self._results)

    def plot(
        self,
        tasks: Iterable[str] | None = None,
        evaluators: Iterable[str] | None = None,
        *,
        projected: bool = False,
        width: float | None = None,
    ) -> Figure:
        """Draw a panel of learning curves for each task, with 95% confidence bands.

        Args:
            tasks: the names of the tasks to show. By default all are.
            evaluators: the same for the evaluators. The first is drawn boldest.
            projected: show the projected Bellman error, for the tasks that have one.
            width: in inches. By default it is 3.25 for up to two tasks, and otherwise 5.5.

        Returns:
            A Matplotlib figure that reads in grey. ``savefig("curves.pdf")`` saves it for a paper.

        Raises:
            ValueError: if a name is unknown, or there is nothing to show.
        """
        return figures.curves(self._among(tasks, evaluators), projected, _inches(width), True)

    def plot_sensitivity(
        self,
        tasks: Iterable[str] | None = None,
        evaluators: Iterable[str] | None = None,
        *,
        width: float | None = None,
    ) -> Figure:
        """Draw the tuning runs' error against the step size, with the other settings as chosen.

        Args:
            tasks: the names of the tasks to show. By default all are.
            evaluators: the same for the evaluators. Those with no step size to tune are left out.
            width: in inches. By default it is 3.25 for up to two tasks, and otherwise 5.5.

        Returns:
            A Matplotlib figure, like that of `plot`.

        Raises:
            ValueError: if a name is unknown, or no step size was tuned.
        """
        return figures.sensitivity(self._among(tasks, evaluators), _inches(width), True)

    def __repr__(self) -> str:
        errors, summary, notes = tables.printed(self._results)
        return "\n\n".join(
            [tables.CAPTION, text_table(*errors), "\n".join(notes), text_table(*summary)]
        )

    def _repr_html_(self) -> str:
        errors, summary, notes = tables.printed(self._results)
        parts = paragraph(tables.CAPTION), html_table(*errors), *map(paragraph, notes)
        return "".join([*parts, html_table(*summary)])

    def _among(self, tasks: Any, evaluators: Any) -> dict[tuple[str, str], Tuned]:
        chosen = []
        kinds = zip(
            ("task", "evaluator"), (tasks, evaluators), tables.names(self._results), strict=True
        )
        for kind, given, known in kinds:
            given = known if given is None else [given] if isinstance(given, str) else given
            chosen.append([as_choice(kind, name, known) for name in given])
        return {(task, name): self._results[task, name] for task in chosen[0] for name in chosen[1]}


def _inches(width: float | None) -> float | None:
    return None if width is None else as_number("width", width, 2, 100)
