"""A benchmark's panels, at the size of a paper's column, in styles that differ without colour."""

import itertools
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from kerneltd.analysis.experiments.benchmark.entrants import STEP_SIZE_NAMES
from kerneltd.analysis.experiments.benchmark.tables import Results, names
from kerneltd.analysis.experiments.benchmark.tuned import Tuned, mean_of
from kerneltd.analysis.reporting.figures import COLOURS, new_figure
from kerneltd.analysis.reporting.statistics import Estimate
from kerneltd.analysis.truth.yardstick import TRUE_ERROR
from kerneltd.core.types import Floats

_FONT, _PANEL_WIDTH = 7, 1.6  # points, and the least inches
_DASHES = "-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2))
_HEADROOM = 3  # times the median first error, above which a curve leaves its panel
_RANGE = 30  # the factor from the median best error, beyond which a whole curve may lie outside


class _Line(NamedTuple):
    """``errors`` is None where a run was lost."""

    x: Floats
    errors: list[Estimate | None]


def curves(results: Results, projected: bool, width: float | None, in_pyplot: bool) -> Figure:
    lines = {}
    for cell, tuned in results.items():
        if tuned.runs is None or not tuned.is_scored or tuned.status == "failed":
            continue
        if (squares := tuned.runs.projected if projected else tuned.runs.errors) is not None:
            lines[cell] = _Line(np.array(tuned.steps), [mean_of(x) for x in np.sqrt(squares).T])
    if not lines:
        raise ValueError(
            "there is no such curve: a projected error needs a finite task with features"
        )
    quantity = "root projected Bellman error" if projected else _quantity(results)
    figure, panels = _panels(results, lines, width, in_pyplot, ("steps", quantity))
    for axes in panels:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


def has_sensitivity(results: Results) -> bool:
    return any(map(_step_size_line, results.values()))


def sensitivity(results: Results, width: float | None, in_pyplot: bool) -> Figure:
    lines = {cell: line for cell, tuned in results.items() if (line := _step_size_line(tuned))}
    if not lines:
        raise ValueError("no step size was tuned: give a grid with several values of step_size")
    labels = "step size", f"mean {_quantity(results)}"
    figure, panels = _panels(results, lines, width, in_pyplot, labels)
    for axes in panels:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=4))
        axes.xaxis.set_minor_formatter(NullFormatter())
    return figure


def _quantity(results: Results) -> str:
    is_true = all(tuned.tag == TRUE_ERROR for tuned in results.values())
    return "root value error" if is_true else "root error"


def _step_size_line(tuned: Tuned) -> _Line | None:
    chosen = tuned.runs.setting if tuned.runs and tuned.is_scored else {}
    key = next((name for name in STEP_SIZE_NAMES if name in chosen), "")
    others = {name: value for name, value in chosen.items() if name != key}
    errors = {
        trial.setting[key]: trial.error
        for trial in tuned.trials
        if key and isinstance(trial.setting[key], numbers.Real)
        if all(trial.setting[name] is value for name, value in others.items())
    }
    return (
        _Line(np.array(sorted(errors)), [errors[x] for x in sorted(errors)])
        if len(errors) > 1
        else None
    )


def _panels(
    results: Results,
    lines: dict[tuple[str, str], _Line],
    width: float | None,
    in_pyplot: bool,
    labels: tuple[str, str],
) -> tuple[Figure, list[Axes]]:
    styles = dict(zip(names(results)[1], _styles(), strict=False))
    tasks, shown = dict.fromkeys(task for task, _ in lines), {name for _, name in lines}
    width = width or (3.25 if len(tasks) <= 2 else 5.5)
    columns = min(len(tasks), int(width / _PANEL_WIDTH))
    rows, key_columns = -(-len(tasks) // columns), int(width / 1.25)
    key_height = 0.15 * -(-(len(shown) + 2) // key_columns)
    figure = new_figure(
        width, rows * min(0.78 * width / columns, 2.1) + 0.3 + key_height, in_pyplot, dpi=200
    )
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(tasks))]
    has_arrows = False
    for axes, task in zip(panels, tasks, strict=True):
        has_arrows |= _draw(
            axes, {name: line for (t, name), line in lines.items() if t == task}, styles
        )
        axes.set_title(task, fontsize=_FONT + 1, pad=3, parse_math=False)
    for axes in panels[-columns:]:
        axes.set_xlabel(labels[0], fontsize=_FONT, labelpad=1)
    figure.supylabel(labels[1], fontsize=_FONT)
    key = {name: Line2D([], [], **style) for name, style in styles.items() if name in shown}
    if any(None in line.errors for line in lines.values()):
        key["diverged"] = Line2D([], [], color="black", marker="x", markersize=4, linestyle="")
    if has_arrows:
        key["far lower"] = Line2D([], [], color="black", marker="$↓$", markersize=4, linestyle="")
    legend = figure.legend(
        key.values(),
        key,
        loc="outside lower center",
        ncols=key_columns,
        frameon=False,
        fontsize=_FONT,
        handlelength=3,
        columnspacing=1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure, panels


def _styles() -> Iterator[dict[str, Any]]:
    """The first is black and bold. No two of the next 27 share both a dash and a marker."""
    shared = {"markersize": 2.8, "markeredgewidth": 0.6}
    yield {"color": "black", "marker": "o", "linewidth": 1.5, "zorder": 3, **shared}
    for colour, dash, marker in zip(
        *map(itertools.cycle, (COLOURS[:-1], _DASHES, "s^Dv<>p")), strict=False
    ):
        look = {"color": colour, "linestyle": dash, "marker": marker, "markerfacecolor": "white"}
        yield look | {"linewidth": 0.8, **shared}


def _draw(axes: Axes, lines: dict[str, _Line], styles: dict[str, dict[str, Any]]) -> bool:
    """Returns whether a curve lies wholly below the panel, where an arrow then stands for it."""
    edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "markersize": 4}
    means, opacity = {}, 0.2 if len(lines) <= 5 else 0.08
    for index, (name, line) in enumerate(lines.items()):
        rows = [(np.nan,) * 3 if error is None else error for error in line.errors]
        (mean, low, high), colour = np.array(rows, dtype=float).T, styles[name]["color"]
        every = max(len(mean) // 4, 1)  # markers take turns, so that like curves show them all
        axes.plot(line.x, mean, label=name, markevery=(3 * index % every, every), **styles[name])
        axes.fill_between(line.x, low, high, color=colour, alpha=opacity, linewidth=0)
        if (is_lost := np.isnan(mean)).any():
            axes.plot(line.x[is_lost.argmax()], 0.96, marker="x", color=colour, **edge)
        if not is_lost.all():
            means[name] = mean[~is_lost]
    axes.tick_params(labelsize=_FONT - 1, length=2, pad=1.5)
    axes.tick_params(which="minor", length=1)
    axes.spines[["top", "right"]].set_visible(False)
    bottom = _fit_log_axis(axes, [x[x > 0] for x in means.values() if x.any()])
    below = [name for name, mean in means.items() if mean.max() < bottom]
    for place, name in enumerate(below, 1):
        look: Any = styles[name] | {"transform": axes.transAxes, "linestyle": "", "markersize": 4}
        for height, marker in ((0.14, look["marker"]), (0.05, "$↓$")):
            axes.plot(place / (len(below) + 1), height, **look | {"marker": marker})
    return bool(below)


def _fit_log_axis(axes: Axes, curves: list[Floats]) -> float:
    """Show the usual curves in full, however far off some others are. Returns the axis's bottom."""
    if not curves:
        return 0.0
    usual_first, usual_best = np.median([(x[0], x.min()) for x in curves], axis=0)
    reached = max(x.min() for x in curves if x.min() <= _RANGE * usual_best)
    top = max(min(max(x.max() for x in curves), _HEADROOM * usual_first), reached)
    bottom = min(
        max(x.min(), usual_best / _RANGE) for x in curves if x.max() >= usual_best / _RANGE
    )
    is_cut = any(x.max() < bottom for x in curves)
    axes.set(yscale="log", ylim=(bottom / (2 if is_cut else 1.15), top * 1.15))
    ticks = (1,) if top > 100 * bottom else (1, 2, 5) if top > 3 * bottom else range(1, 10)
    axes.yaxis.set_major_locator(LogLocator(subs=tuple(ticks), numticks=9))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    return float(bottom)
