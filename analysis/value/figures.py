"""The figures of a ranking. The report's figures fit a phone, and their legends are HTML."""

from __future__ import annotations

import textwrap
import unicodedata
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from kerneltd.analysis.reporting.binning import bin_means, bins_of
from kerneltd.analysis.reporting.figures import styles
from kerneltd.analysis.value.conclusion import PRACTICE
from kerneltd.analysis.value.exhibits import Exhibit
from kerneltd.analysis.value.findings import LOGGING_POLICY, Standings
from kerneltd.core.printing import printable

Styles = dict[str, dict[str, Any]]
_WIDTH = 4.6  # inches, at which text stays legible on a phone


def styles_of(standings: Standings) -> Styles:
    return dict(zip(standings.policies, styles(), strict=False)) | {
        LOGGING_POLICY: {"color": "#666666", "marker": "x"}
    }


def plot_ranking(standings: Standings, axes: Axes | None) -> Axes:
    if axes is None:
        from matplotlib import pyplot

        height = 1.3 + 0.4 * len(standings.rows)
        _, axes = pyplot.subplots(figsize=(7, height), layout="constrained")
    labels = _draw_intervals(standings, axes)
    quantity = textwrap.fill(standings.measure.quantity, 60)
    text: dict[str, Any] = {"parse_math": False, "family": _fonts_for("".join([*labels, quantity]))}
    axes.set_yticks(range(len(labels)), labels, **text)
    axes.set_xlabel(quantity, **text)
    return axes


def plot_intervals(standings: Standings) -> Figure:
    """Plot each policy's interval, with its name above it so that a long name fits."""
    axes = _axes(0.5 + 0.55 * len(standings.rows), yticks=[])
    for row, label in enumerate(_draw_intervals(standings, axes)):
        axes.text(0.015, row - 0.2, label, transform=axes.get_yaxis_transform(), in_layout=False)
    return axes.figure  # type: ignore[return-value]


def plot_by_column(exhibits: list[Exhibit], index: int, palette: Styles, overlap: bool) -> Figure:
    """Plot each policy's share of steps (if ``overlap``) or mean value against one column."""
    axes = _axes(2.8, ylabel="share of steps" if overlap else "value")
    for exhibit in exhibits:
        column = exhibit.points[:, index]
        if overlap:
            distinct, bins = np.unique(column, return_inverse=True)
            if len(distinct) > 30:
                scaled = (column - column.min()) / np.ptp(column) * 20
                bins = np.unique(scaled.clip(max=19).astype(int), return_inverse=True)[1]
            shares = np.bincount(bins, exhibit.visits).clip(0)
            heights = shares / (shares.sum() or 1)
        else:
            heights = bin_means(bins := bins_of(column), exhibit.values)
        axes.plot(bin_means(bins, column), heights, markersize=4, **palette[exhibit.name])
    axes.locator_params(axis="x", nbins=5)
    schema = exhibits[0].schema
    labels = schema.categories.get(schema.names[index], ()) if schema and schema.names else ()
    if 0 < len(labels) <= 30:
        texts = [_padded(_shortened(x, 16)) for x in labels]
        axes.set_xticks(range(len(labels)), texts, rotation=45, ha="right", rotation_mode="anchor")
    return axes.figure  # type: ignore[return-value]


def plot_calibration(exhibits: list[Exhibit], palette: Styles) -> Figure:
    axes = _axes(3.4, xlabel="predicted", ylabel="what followed, on average")
    for exhibit in exhibits:
        bins = bins_of(exhibit.predicted, 10)
        means = bin_means(bins, exhibit.predicted), bin_means(bins, exhibit.returns)
        axes.plot(*means, linestyle="", **palette[exhibit.name])
    middle = float(np.median(exhibits[0].predicted))
    axes.axline((middle, middle), slope=1, color="black", linewidth=0.7)
    return axes.figure  # type: ignore[return-value]


def _draw_intervals(standings: Standings, axes: Axes) -> list[str]:
    """Draw each policy's estimate and interval on a row, and return the rows' labels."""
    values, palette = standings.rows, styles_of(standings)
    for row, (name, x) in enumerate(values):
        color = palette[name]["color"]
        axes.plot([x.low, x.high], [row, row], "-" if x.reliable else ":", color=color)
        axes.plot(x.estimate, row, fillstyle="full" if x.reliable else "none", **palette[name])
    if standings.logger:
        axes.axvline(standings.logger.estimate, color="#bbbbbb", linewidth=0.8, zorder=0)
    axes.set_ylim(len(values) - 0.6, -0.7)
    axes.locator_params(axis="x", nbins=5)
    if standings.measure.is_share:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return [
        (PRACTICE if k == LOGGING_POLICY else _shortened(k, 32))
        + " (unreliable)" * (not x.reliable)
        for k, x in values
    ]


def _axes(height: float, **labels: Any) -> Axes:
    return Figure((_WIDTH, height), layout="constrained").add_subplot(**labels)


def _shortened(name: str, max_length: int) -> str:
    return name if len(name := printable(str(name))) <= max_length else f"…{name[1 - max_length :]}"


def _padded(text: str) -> str:
    """Pad for wide East Asian letters, which the browser draws and matplotlib cannot measure."""
    wide = sum(unicodedata.east_asian_width(x) == "W" for x in text)
    return "\N{NO-BREAK SPACE}" * 2 * wide + text


def _fonts_for(text: str) -> list[str]:
    """The default font families, then installed ones that have the letters missing from them."""
    families, missing = list(mpl.rcParams["font.family"]), set(map(ord, "".join(text.split())))
    default = font_manager.findfont(font_manager.FontProperties())
    missing -= font_manager.get_font(default).get_charmap().keys()
    for font in font_manager.fontManager.ttflist:
        if (
            missing
            and "Last Resort" not in font.name
            and (covered := missing & font_manager.get_font(font.fname).get_charmap().keys())
        ):
            families.append(font.name)
            missing -= covered
    return families
