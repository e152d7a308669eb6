"""The kinds of study. Each knows its own runs, tables and figure."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerneltd.agents.kernels import SplineKernel
from kerneltd.analysis.experiments.sweep.results import Curve
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.statistics import Estimate
from kerneltd.analysis.reporting.tables import text_table
from kerneltd.analysis.theory.rates import predicted_slope, source_exponent

WINDOW = (510, 2010)  # the authors fit their lines here


@dataclass(frozen=True)
class Line:
    label: str
    settings: dict[str, Any]
    published: float | None = None  # the paper's slope

    def find(self, curves: list[Curve], **more: Any) -> Curve:
        return next(curve for curve in curves if curve.settings == self.settings | more)

    @property
    def predicted(self) -> float | None:
        """The predicted slope, or None if θ is overestimated or −1, which no theorem covers."""
        kernel = SplineKernel(self.settings.get("order", 2))
        exact = source_exponent(kernel, self.settings.get("reward", "abs"))
        theta = self.settings.get("theta", exact)
        preset = self.settings.get("preset", "1b")
        return predicted_slope(preset, theta) if -1 < theta <= exact else None


@dataclass(frozen=True)
class Study(ABC):
    """One figure and one CSV. ``panels`` holds the lines under each panel's title."""

    name: str
    title: str
    panels: dict[str, list[Line]]

    @property
    def lines(self) -> list[tuple[str, Line]]:
        return [(title, line) for title, lines in self.panels.items() for line in lines]

    def grids(self, max_steps: int) -> list[dict[str, Any]]:
        return [line.settings | self._axes(max_steps) for _, line in self.lines]

    def slopes(self, curves: list[Curve], max_steps: int) -> list[dict[str, Any]]:
        """The study's rows of ``slopes.csv``."""
        return []

    @abstractmethod
    def tables(self, curves: list[Curve], max_steps: int) -> list[str]:
        """The study's tables in the report."""

    def figure(self, curves: list[Curve]) -> Figure:
        figure, panels = figures.panels(len(self.panels))
        for axes, (title, lines) in zip(panels, self.panels.items(), strict=True):
            self._draw(axes, lines, curves)
            if axes.get_ylim()[1] > 100:  # an unstable schedule would flatten the other curves
                axes.set_ylim(axes.dataLim.minposy / 2, 100)
            axes.set_title(title, fontsize=11)
        figure.suptitle(self.title)
        return figure

    @abstractmethod
    def _axes(self, max_steps: int) -> dict[str, Any]:
        """The settings along the x axis."""

    @abstractmethod
    def _draw(self, axes: Axes, lines: list[Line], curves: list[Curve]) -> None: ...


@dataclass(frozen=True)
class RateStudy(Study):
    """The error against n. A rate needs one run for each n, because λ and ρ depend on it."""

    spacing: int = 300  # between the n in the authors' window
    published: dict[tuple[float, int], float] = field(default_factory=dict)  # errors, by (ε, n)

    def slopes(self, curves: list[Curve], max_steps: int) -> list[dict[str, Any]]:
        rows = []
        for title, line in self.lines:
            curve = line.find(curves)
            row: dict[str, Any] = {"study": self.name, "curve": f"{title}, {line.label}"}
            row |= {"predicted": line.predicted, "paper": line.published}
            late = curve.slope(max(max_steps / 100, WINDOW[1])) if max_steps >= 10_000 else None
            for name, fit in {"slope": curve.slope(*WINDOW), "late_slope": late}.items():
                columns = name, f"{name}_low", f"{name}_high"
                row |= dict(zip(columns, fit or (None,) * 3, strict=True))
            lost = curve.count("diverged") + curve.count("failed")
            rows.append(row | {"final_error": (curve.means[-1] or (None,))[0], "lost_runs": lost})
        return rows

    def tables(self, curves: list[Curve], max_steps: int) -> list[str]:
        points = []
        for (epsilon, steps), published in self.published.items():
            curve = Line("", {"epsilon": epsilon}).find(curves)
            mean = dict(zip(curve.steps, curve.means, strict=True)).get(steps)
            points.append((epsilon, steps, published, _format(mean, ".3g")))
        errors = [text_table(("ε", "n", "authors' error", "measured"), points)] if points else []
        return [slope_table(self.slopes(curves, max_steps)), *errors]

    def _axes(self, max_steps: int) -> dict[str, Any]:
        window = range(WINDOW[0], WINDOW[1] + 1, self.spacing)
        beyond = (round(10 ** (k / 3)) for k in range(11, 28))
        counts = {60, 110, 210, 360, *window, *beyond, max_steps}
        return {"steps": sorted(n for n in counts if n <= max_steps)}

    def _draw(self, axes: Axes, lines: list[Line], curves: list[Curve]) -> None:
        drawn: dict[float, Curve] = {}
        for line, style in zip(lines, figures.styles(), strict=False):
            curve = line.find(curves)
            figures.draw_band(axes, curve.steps, curve.means, line.label, style)
            if line.predicted is not None:
                drawn.setdefault(line.predicted, curve)
        for (slope, curve), dashes in zip(drawn.items(), ("--", ":", "-."), strict=False):
            _draw_slope(axes, slope, curve, dashes)
        figures.finish_log_axes(axes)


@dataclass(frozen=True)
class MixingStudy(Study):
    """The error against ε, at the largest n."""

    epsilons: list[float]

    def tables(self, curves: list[Curve], max_steps: int) -> list[str]:
        lines = [line for _, line in self.lines]
        columns = [[_format(mean, ".2g") for mean in self._means(line, curves)] for line in lines]
        header = ["ε", *(line.label for line in lines)]
        return [text_table(header, zip(self.epsilons, *columns, strict=True))]

    def _axes(self, max_steps: int) -> dict[str, Any]:
        return {"steps": [max_steps], "epsilon": self.epsilons}

    def _draw(self, axes: Axes, lines: list[Line], curves: list[Curve]) -> None:
        for line, style in zip(lines, figures.styles(), strict=False):
            figures.draw_band(axes, self.epsilons, self._means(line, curves), line.label, style)
        figures.finish_log_axes(axes, f"ε, at n = {curves[0].steps[0]:,}")
        axes.set_xticks(self.epsilons, map(str, self.epsilons))

    def _means(self, line: Line, curves: list[Curve]) -> list[Estimate | None]:
        return [line.find(curves, epsilon=epsilon).means[0] for epsilon in self.epsilons]


def slope_table(rows: list[dict[str, Any]]) -> str:
    def fit(row: dict[str, Any], name: str) -> Estimate | None:
        return row[name] and Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])

    columns = {
        "curve": [row["curve"] for row in rows],
        "predicted": [_format(row["predicted"], ".2f") for row in rows],
        "paper": [_format(row["paper"], ".2f") for row in rows],
        "measured": [_format(fit(row, "slope"), ".2f") for row in rows],
        "measured, late": [_format(fit(row, "late_slope"), ".2f") for row in rows],
        "final error": [_format(row["final_error"], ".2g") for row in rows],
        "diverged or failed": [row["lost_runs"] or "" for row in rows],
    }
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    return text_table(list(kept), zip(*kept.values(), strict=True))


def _format(value: Any, spec: str) -> str:
    return "" if value is None else format(value, spec)


def _draw_slope(axes: Axes, slope: float, curve: Curve, dashes: str) -> None:
    """The theory gives no constant, so the line is drawn through the curve's last point."""
    if (last := curve.means[-1]) is not None:
        n = np.array([curve.steps[0], curve.steps[-1]])
        line = last.value * (n / n[1]) ** slope
        axes.plot(n, line, dashes, color="0.3", linewidth=1, label=f" predicted slope {slope:.2f}")
