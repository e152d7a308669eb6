"""Figures, in colours and markers that colour-blind readers can tell apart."""

import io
import itertools
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from kerneltd.analysis.reporting.statistics import Estimate
from kerneltd.core.files import write_bytes

# Okabe and Ito's palette, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
TRUE_LABEL, HELD_OUT_LABEL = "squared error ‖V − V*‖² in L²(p)", "error against held-out returns"


def styles() -> Iterator[dict[str, Any]]:
    pairs = zip(itertools.cycle(COLOURS), itertools.cycle("os^Dv*PX"))
    return ({"color": colour, "marker": marker} for colour, marker in pairs)


class NotebookFigure(Figure):
    """A figure that a notebook shows as a picture, whether or not pyplot has been set up there."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context({"pdf.fonttype": 42}):  # TrueType, since publishers refuse Type 3 fonts
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        picture = self._repr_png_()
        if self.canvas.manager is not None:  # or pyplot would show it again when the cell ends
            import_module("matplotlib.pyplot").close(self)
        return {"image/png": picture}


def new_figure(width: float, height: float, in_pyplot: bool = False, dpi: int = 110) -> Figure:
    """A figure of this size in inches. ``pyplot.show()`` shows one that is ``in_pyplot``."""
    options: dict[str, Any] = {"figsize": (width, height), "dpi": dpi, "layout": "constrained"}
    if in_pyplot:
        return import_module("matplotlib.pyplot").figure(FigureClass=NotebookFigure, **options)
    return NotebookFigure(**options)


def panels(count: int = 1, columns: int = 2, in_pyplot: bool = False) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(6.2 * columns, 4.9 * rows, in_pyplot)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def save(figure: Figure, path: Path) -> Path:
    """Save a PNG or PDF. The path that it returns is another if a viewer has ``path`` locked."""
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:])
    return write_bytes(path, image.getvalue())


def draw_band(
    axes: Axes, x: Sequence[float], errors: Sequence[Estimate | None], label: str, style: Any
) -> None:
    """Means with their 95% bands. A cross at the top marks a failed or diverged run."""
    rows = [(np.nan,) * 3 if e is None else (e.value, e.low, e.high) for e in errors]
    mean, low, high = np.array(rows, dtype=float).T
    lost = np.isnan(mean)
    text = label.replace("$", r"\$") + (" (×: diverged or failed)" if lost.any() else "")
    axes.plot(x, mean, label=f" {text}", markersize=4, linewidth=1.3, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    if lost.any():
        row = sum(line.get_marker() == "x" for line in axes.lines)  # each curve has its own
        heights, top = np.full(lost.sum(), 0.98 - 0.035 * row), axes.get_xaxis_transform()
        axes.plot(np.array(x)[lost], heights, "x", color=style["color"], transform=top)


def leave_out_blow_ups(axes: Axes) -> None:
    """Lower the top of a log axis, so that a diverging curve does not flatten the others."""
    curves = [np.asarray(x.get_ydata(), float) for x in axes.lines if x.get_marker() != "x"]
    lowest = [curve[curve > 0].min() for curve in curves if (curve > 0).any()]
    firsts = [curve[curve > 0][0] for curve in curves if (curve > 0).any()]
    if firsts and axes.get_ylim()[1] > (top := 1e4 * min(firsts)) and max(lowest) < top:
        axes.set_ylim(min(lowest) / 2, max(top, 2 * min(max(firsts), top)))


def draw_intervals(
    axes: Axes, names: Sequence[str], errors: Sequence[Estimate | None], quantity: str
) -> None:
    """A row for each name, with its mean error and any 95% interval."""
    for row, error in enumerate(errors):
        if error is None:
            axes.text(0.02, row, "diverged or failed", transform=axes.get_yaxis_transform())
            continue
        axes.plot(error.value, row, "o", color=COLOURS[0])
        if error.low is not None and error.high is not None:
            axes.plot([error.low, error.high], [row, row], color=COLOURS[0])
    is_positive = any(error.value > 0 for error in errors if error)
    axes.set(xscale="log" if is_positive else "linear", xlabel=quantity)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    low, high = axes.get_xlim()
    if is_positive and high > 3 * low:  # the labels of minor ticks would overlap
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.25)


def finish_log_axes(axes: Axes, x_label: str = "steps n", y_label: str = TRUE_LABEL) -> None:
    positive = axes.dataLim.intervaly[1] > 0
    axes.set(xscale="log", yscale="log" if positive else "linear", xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
