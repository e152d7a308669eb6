"""The figures of one run: its error, its final estimate, and the policy's value."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerneltd.agents.interval import Interval
from kerneltd.analysis.final_estimate import FinalEstimate
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.binning import bin_means, bins_of, important_coordinates
from kerneltd.analysis.truth.yardstick import Yardstick, measurement
from kerneltd.core.types import Floats
from kerneltd.experience.observations import as_points, dimension_names

_BLUE = figures.COLOURS[0]
_MAX_COORDINATES = 3
_NO_CURVE = (
    "Only the last step was measured. For a curve,\npass log_steps=, such as log_steps=100, "
    "or a callback."
)


def value_figure(agent: Any, yardstick: Yardstick) -> Figure:
    figure = Figure(figsize=(6.2, 4.4), dpi=100)
    figure.subplots_adjust(0.13, 0.12, 0.97, 0.92)
    final = FinalEstimate.of(agent, measurement(yardstick, agent.predict), {})
    _ValuePlots(final, yardstick).draw(figure.add_subplot())
    return figure


def run_figure(
    title: str,
    agent: Any,
    yardstick: Yardstick,
    history: Mapping[str, Floats],
    start_values: Mapping[int, float],
    interval: Interval[float] | None,
) -> Figure:
    """`result_figure`, with what only the evaluator knows: its columns, and its ``interval``."""
    final = FinalEstimate.of(agent, measurement(yardstick, agent.predict), dict(start_values))
    chosen = getattr(agent, "chosen", None)
    columns = chosen.get("columns", ()) if isinstance(chosen, dict) else ()
    return result_figure(title, final, yardstick, history, columns, interval)


def result_figure(
    title: str,
    final: FinalEstimate | None,
    yardstick: Yardstick,
    history: Mapping[str, Floats],
    columns: Iterable[str] = (),
    interval: Interval[float] | None = None,
    in_pyplot: bool = False,
) -> Figure:
    """The error along a run, and then as many views of the final estimate as its width needs."""
    views: list[Callable[[Axes], None]] = [partial(_draw_error, yardstick, history)]
    if final is not None:  # which a result of an earlier release lacks
        plots = _ValuePlots(final, yardstick)
        views.append(plots.draw)
        if plots.points.shape[1] > 1:
            if final.start_values:
                views.append(partial(_draw_start_values, final.start_values, interval))
            views += [partial(plots.draw_along, index) for index in plots.coordinates(columns)]
    figure, panels = figures.panels(len(views), 2 if len(views) in (2, 4) else 3, in_pyplot)
    figure.suptitle(title.replace("$", r"\$"))
    for draw, axes in zip(views, panels, strict=True):
        draw(axes)
    return figure


def _draw_error(yardstick: Yardstick, history: Mapping[str, Floats], axes: Axes) -> None:
    curves = {"estimate": yardstick.tag, "last iterate": f"{yardstick.tag}_last"}
    for (label, tag), style in zip(curves.items(), figures.styles(), strict=False):
        if tag in history:
            axes.plot(history["step"], history[tag], label=label, markersize=3, **style)
    if yardstick.constant_error:
        axes.axhline(yardstick.constant_error, color="gray", linestyle=":", label="best constant")
    label = figures.TRUE_LABEL if yardstick.is_truth else figures.HELD_OUT_LABEL
    figures.finish_log_axes(axes, "steps", label)
    axes.set_title("Error along the run")
    if len(history["step"]) == 1:
        axes.text(0.5, 0.5, _NO_CURVE, ha="center", va="center", transform=axes.transAxes)
    axes.legend()


def _draw_start_values(
    start_values: Mapping[int, float], interval: Interval[float] | None, axes: Axes
) -> None:
    axes.plot(*zip(*start_values.items(), strict=True), "o-", color=_BLUE, ms=3, label="estimate")
    if interval is not None:
        last, half = max(start_values), (interval.high - interval.low) / 2
        axes.errorbar(last, interval.estimate, half, color="black", capsize=4, label="90% interval")
    axes.set(title="The policy's value", xscale="log", xlabel="steps", ylabel="V at first states")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.25)
    axes.legend()


class _ValuePlots:
    """Plots of the final estimate against the yardstick's targets."""

    def __init__(self, final: FinalEstimate, yardstick: Yardstick) -> None:
        self._yardstick, self.points = yardstick, as_points("states", yardstick.observations)
        self._values, self._targets, self._schema = final.values, final.targets, final.schema
        self._target_label = "true value V*" if yardstick.is_truth else "held-out return"
        self._names = self._schema.names or dimension_names(yardstick.observations[0])

    def coordinates(self, columns: Iterable[str]) -> list[int]:
        """Those of the columns that the evaluator reports using, or else those that explain V."""
        reported = [self._names.index(name) for name in columns if name in self._names]
        found = reported or important_coordinates([(self.points, self._values)], _MAX_COORDINATES)
        return found[:_MAX_COORDINATES]

    def draw(self, axes: Axes) -> None:
        """V and V* against the state if that is one number, and otherwise against each other."""
        if self.points.shape[1] > 1:
            return self._draw_calibration(axes)
        yardstick, order = self._yardstick, np.argsort(self.points[:, 0])
        curve = yardstick.observations.dtype.kind == "f" and yardstick.noise is None
        exact, estimated = ("--", "-") if curve and yardstick.is_truth else ("_", ".")
        x = self.points[order, 0]
        axes.plot(x, self._values[order], estimated, color=_BLUE, label="estimate V", zorder=3)
        axes.plot(x, self._targets[order], exact, color="black", label=self._target_label)
        axes.set(title="The final estimate", xlabel="state", ylabel="value")
        axes.legend(loc="upper center")

    def draw_along(self, index: int, axes: Axes) -> None:
        """Plot the means of V and the targets in bins of one coordinate."""
        column, name = self.points[:, index], self._names[index]
        bins, labels = bins_of(column), self._schema.categories.get(name, ())
        x, line = self._means(bins, column), "" if labels else "-"
        axes.plot(x, self._means(bins, self._values), f"o{line}", color=_BLUE, label="estimate V")
        axes.plot(x, self._means(bins, self._targets), "x", color="black", label=self._target_label)
        name = name.replace("$", r"\$")
        axes.set(title=f"V along {name}", xlabel=name, ylabel="mean value")
        if 0 < len(labels) <= 30:
            axes.set_xticks(range(len(labels)), labels, rotation=30, ha="right", parse_math=False)
        axes.legend()

    def _draw_calibration(self, axes: Axes) -> None:
        values, targets, bins = self._values, self._targets, bins_of(self._values, 10)
        axes.plot(values, targets, ".", color=_BLUE, markersize=3, alpha=0.25, label="states")
        means = self._means(bins, values), self._means(bins, targets)
        axes.plot(*means, "s", color=figures.COLOURS[1], label="means of like estimates")
        ends = values.min(), values.max()
        axes.plot(ends, ends, "--", color="black", label="perfect agreement")
        axes.set(title="Calibration", xlabel="estimate V", ylabel=self._target_label)
        axes.legend()

    def _means(self, bins: np.ndarray, numbers: Floats) -> Floats:
        weights = self._yardstick.weights + 1e-300
        return bin_means(bins, weights * numbers) / bin_means(bins, weights)
