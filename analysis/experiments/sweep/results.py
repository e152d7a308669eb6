"""What a sweep returns."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from kerneltd.analysis.experiments.sweep.ledger import Outcome, Status
from kerneltd.analysis.reporting.statistics import Estimate, fit_slope, mean_error
from kerneltd.analysis.reporting.tables import label, text_table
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

    def __repr__(self) -> str:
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
