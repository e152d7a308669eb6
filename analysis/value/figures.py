"""The figures of a ranking. Those of its report fit a phone, and leave legends to the page."""

from __future__ import annotations

import textwrap
import unicodedata
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from kerneltd.analysis.reporting.binning import bin_means, bins_of
from kerneltd.analysis.reporting.figures import styles
from kerneltd.analysis.value.conclusion import PRACTICE, Numbers
from kerneltd.analysis.value.exhibits import Exhibit
from kerneltd.analysis.value.tables import LOGGER, listed

if TYPE_CHECKING:
    from kerneltd.analysis.value.results import Ranking

Styles = dict[str, dict[str, Any]]
_WIDTH = 4.6  # inches, at which text stays legible on a phone


def styles_of(ranking: Ranking) -> Styles:
    return dict(zip(ranking, styles(), strict=False)) | {
        LOGGER: {"color": "#666666", "marker": "x"}
    }


def plot_ranking(ranking: Ranking, axes: Axes | None) -> Axes:
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(7, 1.3 + 0.4 * len(listed(ranking))), layout="constrained")[
            1
        ]
    labels = _draw_intervals(ranking, axes)
    quantity = textwrap.fill(Numbers.of(ranking).measure.quantity, 60)
    text: dict[str, Any] = {"parse_math": False, "family": _fonts_for("".join([*labels, quantity]))}
    axes.set_yticks(range(len(labels)), labels, **text)
    axes.set_xlabel(quantity, **text)
    return axes


def intervals(ranking: Ranking) -> Figure:
    """Each name stands above its interval, where a long one has room."""
    axes = _axes(0.5 + 0.55 * len(listed(ranking)), yticks=[])
    for row, label in enumerate(_draw_intervals(ranking, axes)):
        axes.text(0.015, row - 0.2, label, transform=axes.get_yaxis_transform(), in_layout=False)
    return axes.figure  # type: ignore[return-value]


def along(exhibits: list[Exhibit], place: int, looks: Styles, overlap: bool) -> Figure:
    """Each policy's share of steps, or its mean value, along one column."""
    axes = _axes(2.8, ylabel="share of steps" if overlap else "value")
    for one in exhibits:
        column = one.points[:, place]
        if overlap:
            distinct, bins = np.unique(column, return_inverse=True)
            if len(distinct) > 30:
                equal = ((column - column.min()) / np.ptp(column) * 20).clip(max=19).astype(int)
                bins = np.unique(equal, return_inverse=True)[1]
            shares = np.bincount(bins, one.visits).clip(0)
            heights = shares / (shares.sum() or 1)
        else:
            heights = bin_means(bins := bins_of(column), one.values)
        axes.plot(bin_means(bins, column), heights, markersize=4, **looks[one.name])
    axes.locator_params(axis="x", nbins=5)
    schema = exhibits[0].schema
    labels = schema.categories.get(schema.names[place], ()) if schema and schema.names else ()
    if 0 < len(labels) <= 30:
        axes.set_xticks(
            range(len(labels)),
            [_padded(_short(x, 16)) for x in labels],
            rotation=45,
            ha="right",
            rotation_mode="anchor",
        )
    return axes.figure  # type: ignore[return-value]


def calibration(exhibits: list[Exhibit], looks: Styles) -> Figure:
    axes = _axes(3.4, xlabel="predicted", ylabel="what followed, on average")
    for one in exhibits:
        bins = bins_of(one.predicted, 10)
        axes.plot(
            bin_means(bins, one.predicted),
            bin_means(bins, one.returns),
            linestyle="",
            **looks[one.name],
        )
    middle = float(np.median(exhibits[0].predicted))
    axes.axline((middle, middle), slope=1, color="black", linewidth=0.7)
    return axes.figure  # type: ignore[return-value]


def _draw_intervals(ranking: Ranking, axes: Axes) -> list[str]:
    """It gives the rows' labels."""
    values, looks = listed(ranking), styles_of(ranking)
    for row, (name, x) in enumerate(values):
        axes.plot(
            [x.low, x.high], [row, row], "-" if x.reliable else ":", color=looks[name]["color"]
        )
        axes.plot(x.estimate, row, fillstyle="full" if x.reliable else "none", **looks[name])
    if ranking.logger:
        axes.axvline(ranking.logger.estimate, color="#bbbbbb", linewidth=0.8, zorder=0)
    axes.set_ylim(len(values) - 0.6, -0.7)
    axes.locator_params(axis="x", nbins=5)
    if Numbers.of(ranking).measure.is_share:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return [
        (PRACTICE if k == LOGGER else _short(k, 32)) + " (unreliable)" * (not x.reliable)
        for k, x in values
    ]


def _axes(height: float, **labels: Any) -> Axes:
    return Figure((_WIDTH, height), layout="constrained").add_subplot(**labels)


def _short(name: str, most: int) -> str:
    return name if len(name := str(name)) <= most else f"…{name[1 - most :]}"


def _padded(text: str) -> str:
    """With room for the wide letters, which the browser draws and matplotlib cannot measure."""
    return (
        "\N{NO-BREAK SPACE}" * 2 * sum(unicodedata.east_asian_width(x) == "W" for x in text) + text
    )


def _fonts_for(text: str) -> list[str]:
    """The usual families, and then installed ones that have the letters which those lack."""
    families, lacking = list(mpl.rcParams["font.family"]), set(map(ord, "".join(text.split())))
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking -= font_manager.get_font(usual).get_charmap().keys()
    for font in font_manager.fontManager.ttflist:
        if (
            lacking
            and "Last Resort" not in font.name
            and (found := lacking & font_manager.get_font(font.fname).get_charmap().keys())
        ):
            families.append(font.name)
            lacking -= found
    return families
