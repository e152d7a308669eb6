"""What a sweep returns."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from kerneltd.analysis.experiments.sweep.ledger import Outcome, Status
from kerneltd.analysis.reporting.markup import html_table, paragraph
from kerneltd.analysis.reporting.statistics import Estimate, fit_slope, mean_error
from kerneltd.analysis.reporting.tables import label, text_table
from kerneltd.core.deferred import DataFrame, Figure
from kerneltd.core.printing import labelled


@dataclass(frozen=True)
class Curve:
    """The runs of a sweep that differ only in their steps and seed.

    Attributes:
        settings: the settings that they share.
        steps: each number of steps n, in increasing order.
        outcomes: for each n, the outcome with each seed.
    """

    settings: dict[str, Any]
    steps: list[int]
    outcomes: list[list[Outcome]]

    @property
    def means(self) -> list[Estimate | None]:
        """The mean error at each n. It is None where any run diverged or failed."""
        return [mean_error([outcome.error for outcome in row]) for row in self.outcomes]

    def slope(self, first: float = 0, last: float = math.inf) -> Estimate | None:
        """Fit the slope of log mean error on log n.

        Args:
            first: the smallest n to include.
            last: the largest n to include.

        Returns:
            The slope with its 95% interval. None if fewer than two n are included, or if one of
            their runs diverged or failed.
        """
        kept = [i for i, n in enumerate(self.steps) if first <= n <= last]
        errors = [[outcome.error for outcome in self.outcomes[i]] for i in kept]
        return fit_slope([self.steps[i] for i in kept], errors)

    def __repr__(self) -> str:
        means = {
            f"error at n = {n:,}": mean for n, mean in zip(self.steps, self.means, strict=True)
        }
        return labelled(self.settings | means | {"slope": self.slope()})

    def count(self, status: Status) -> int:
        """Count the runs that ended in one way.

        Args:
            status: "ok", "diverged" or "failed".

        Returns:
            The number of such runs.
        """
        return sum(outcome.status == status for row in self.outcomes for outcome in row)


@dataclass(frozen=True)
class SweepResult:
    """The outcome of `sweep`. Printing it gives a table of errors and slopes.

    Attributes:
        curves: one for each combination of the settings other than ``steps``.
        rows: a dict for each run, with the columns of the CSV.
    """

    curves: list[Curve]
    rows: list[dict[str, Any]]

    @property
    def summary(self) -> list[dict[str, Any]]:
        """The curves as plain lists and dicts, ready for JSON."""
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

    def to_frame(self) -> DataFrame:
        """Give the runs as a table.

        Returns:
            A DataFrame with a row for each run, and the columns of the CSV.
        """
        import pandas as pd

        numbers = "squared_error", "held_out_error", "slope", "slope_low", "slope_high"
        return pd.DataFrame(self.rows).astype(dict.fromkeys(numbers, float))

    def plot(self) -> Figure:
        """Draw each curve's mean error against the steps, with its 95% confidence band.

        If all the runs have the same steps, it draws each setting's error and interval instead.

        Returns:
            A Matplotlib figure, which a notebook or ``pyplot.show()`` shows.
        """
        from kerneltd.analysis.reporting import figures

        figure, (axes,) = figures.panels(in_pyplot=True)
        is_true = self._error_name() == "squared error"
        quantity = figures.TRUE_LABEL if is_true else self._error_name()
        settings = [_settings_text(curve.settings).split(", ") for curve in self.curves]
        shared = [x for x in settings[0] if len(settings) > 1 and all(x in y for y in settings)]
        names = [", ".join(x for x in own if x not in shared) or "defaults" for own in settings]
        steps = {n for curve in self.curves for n in curve.steps}
        if len(steps) == 1:
            figures.draw_intervals(axes, names, [x.means[0] for x in self.curves], quantity)
            shared.append(f"{min(steps):,} steps")
        else:
            for curve, name, style in zip(self.curves, names, figures.styles(), strict=False):
                figures.draw_band(axes, curve.steps, curve.means, name, style)
            figures.finish_log_axes(axes, "steps", quantity)
        title = "\n".join(filter(None, ["Mean over seeds, with 95% intervals", ", ".join(shared)]))
        axes.set_title(title, parse_math=False, wrap=True)
        return figure

    def __repr__(self) -> str:
        header, lines, causes = self._table()
        return "\n".join([text_table(header, lines), *causes])

    def _repr_html_(self) -> str:
        header, lines, causes = self._table()
        return html_table(header, lines) + "".join(map(paragraph, causes))

    def _table(self) -> tuple[list[str], list[tuple[str, ...]], list[str]]:
        """Its header, a line for each curve, and the first few causes of lost runs."""
        lines: list[tuple[str, ...]] = []
        causes = []
        for curve in self.curves:
            lost = [outcome for row in curve.outcomes for outcome in row if outcome.status != "ok"]
            causes += [f"{outcome.status}: {outcome.cause}" for outcome in lost[:1]]
            counts = Counter(outcome.status for outcome in lost)
            mean, slope = curve.means[-1], curve.slope()
            lines.append(
                (
                    _settings_text(curve.settings),
                    str(curve.steps[-1]),
                    f"{mean:.3g}" if mean else "none",
                    f"{slope:.2f}" if slope else "none",
                    ", ".join(f"{count} {status}" for status, count in counts.items()) or "all ok",
                )
            )
        header = ["settings", "largest n", f"{self._error_name()} [95%]", "slope [95%]", "runs"]
        return header, lines, causes[:5]

    def _error_name(self) -> str:
        if all(row["held_out_error"] is None for row in self.rows):
            return "squared error"
        is_mixed = any(row["squared_error"] is not None for row in self.rows)
        return "error" if is_mixed else "held-out error"


def _settings_text(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={label(value)}" for name, value in settings.items()) or "defaults"
