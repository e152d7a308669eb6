"""One HTML file that needs nothing else: no script, no link, and its figures inside it."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerneltd.analysis.reporting.binning import bin_means, bins_of, telling_coordinates
from kerneltd.analysis.reporting.figures import styles
from kerneltd.analysis.value.exhibits import Exhibit
from kerneltd.analysis.value.results import (
    LOGGER,
    Ranking,
    actions_table,
    listed,
    table_of,
    warnings_of,
)
from kerneltd.core.printing import brief

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { text-align: left; padding: .3rem .7rem; border-bottom: 1px solid #ccc }
div { overflow-x: auto } img { max-width: 100% } .unreliable { background: #fdebdc }
"""
Styles = Mapping[str, dict[str, Any]]


def html_report(ranking: Ranking, exhibits: list[Exhibit], facts: Mapping[str, str]) -> str:
    values = listed(ranking)
    looks = dict(zip((name for name, _ in values), styles(), strict=False))
    looks[LOGGER] = {"color": "#666666", "marker": "x"}
    notes = [f"<li><b>{escape(v)}</b>: {escape(k)}.</li>" for k, v in warnings_of(ranking).items()]
    parts = ["<h1>What would each policy earn?</h1>"]
    parts.append(
        f"<p>{'<br>'.join(f'<b>{escape(k)}:</b> {escape(v)}' for k, v in facts.items())}</p>"
    )
    # A name may hold a dollar sign, or a letter that the figures' font lacks.
    with mpl.rc_context({"text.parse_math": False}), warnings.catch_warnings(action="ignore"):
        parts += [
            "<h2>Values</h2>",
            _table(*table_of(ranking), [not v.reliable for _, v in values]),
        ]
        parts.append(_image(_intervals(ranking, looks), "Each policy's value and interval"))
        if (taken := actions_table(ranking))[1]:
            parts += ["<h2>What each policy does</h2>", _table(*taken, [False] * len(taken[1]))]
        parts += ["<h2>Warnings</h2>", f"<ul>{''.join(notes)}</ul>" if notes else "<p>None.</p>"]
        parts += [*_checks(ranking), *_diagnostics(exhibits, looks)]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>Policy values</title><style>{_STYLE}</style></head>'
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def _checks(ranking: Ranking) -> list[str]:
    names = list(dict.fromkeys(name for value in ranking.values() for name in value.checks))
    rows = [[k, *(str(v.checks.get(name, "none")) for name in names)] for k, v in ranking.items()]
    figures = [
        [name, kind, brief(x["figure"]), "passed" if x["passed"] else "FAILED", x["meaning"]]
        for name, value in ranking.items()
        for kind, x in (value.diagnostics or {}).items()
    ]
    header = ["policy", "check", "figure", "result", "what the figure is"]
    parts = ["<h2>Checks</h2>", _table(header, figures, [x[3] != "passed" for x in figures])]
    text = (
        "<p>These other estimates use the logged probabilities. They grow noisy in long episodes, "
        "where their intervals are too narrow.</p>"
    )
    parts += [text, _table(["policy", *names], rows, [False] * len(rows))] if names else []
    return parts if figures else []


def _diagnostics(exhibits: list[Exhibit], looks: Styles) -> list[str]:
    if not exhibits:
        return []
    samples = [(x.points, x.values) for x in exhibits]
    coordinates, parts = telling_coordinates(samples, 4), []
    if any(one.visits is not None for one in exhibits):
        parts += [
            "<h2>Overlap</h2><p>Where each policy would spend its steps, among the logged states. "
            "A policy that crowds where the log has few steps is estimated from little.</p>",
            _image(_along(exhibits, coordinates, looks, overlap=True), "Shares of steps by state"),
        ]
    if any(len(one.returns) for one in exhibits):
        parts += [
            "<h2>Calibration</h2><p>The returns of held-out episodes against their predicted "
            "values, for a policy on its own episodes. The model completes those that were cut. A "
            "good fit lies on the diagonal.</p>",
            _image(_calibration(exhibits, looks), "Held-out returns against predicted values"),
        ]
    return [
        *parts,
        "<h2>The value of a state</h2><p>The mean of V over the logged states, along the "
        "coordinates that explain the most of it.</p>",
        _image(_along(exhibits, coordinates, looks, overlap=False), "Values by state"),
    ]


def _intervals(ranking: Ranking, looks: Styles) -> Figure:
    values = listed(ranking)
    figure = Figure((9, 0.9 + 0.4 * len(values)), layout="constrained")
    axes = figure.add_subplot(xlabel="value", ylim=(len(values) - 0.5, -0.5))
    for row, (name, value) in enumerate(values):
        axes.plot(
            [value.low, value.high],
            [row, row],
            "-" if value.reliable else ":",
            color=looks[name]["color"],
        )
        axes.plot(
            value.estimate, row, fillstyle="full" if value.reliable else "none", **looks[name]
        )
    labels = [_short(k) + ("" if v.reliable else " (unreliable)") for k, v in values]
    axes.set_yticks(range(len(values)), labels)
    axes.grid(axis="x", alpha=0.3)
    return figure


def _along(exhibits: list[Exhibit], coordinates: list[int], looks: Styles, overlap: bool) -> Figure:
    columns = min(len(coordinates), 2)
    rows = -(-len(coordinates) // columns)
    figure = Figure((9, 0.6 + 2.8 * rows), layout="constrained")
    for number, place in enumerate(coordinates, 1):
        axes = figure.add_subplot(
            rows, columns, number, ylabel="share of steps" if overlap else "V"
        )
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
        _name_axis(axes, exhibits[0], place)
    _legend(figure, exhibits)
    return figure


def _calibration(exhibits: list[Exhibit], looks: Styles) -> Figure:
    figure, shown = Figure((6, 4.2), layout="constrained"), [x for x in exhibits if len(x.returns)]
    axes = figure.add_subplot(xlabel="predicted value", ylabel="mean held-out return")
    for one in shown:
        bins = bins_of(one.predicted, 10)
        axes.plot(
            bin_means(bins, one.predicted),
            bin_means(bins, one.returns),
            linestyle="",
            **looks[one.name],
        )
    axes.axline(
        (middle := float(np.median(shown[0].predicted)), middle),
        slope=1,
        color="black",
        linewidth=0.7,
    )
    _legend(figure, shown)
    return figure


def _name_axis(axes: Axes, one: Exhibit, place: int) -> None:
    axes.locator_params(axis="x", nbins=6)
    names = one.schema.names if one.schema else ()
    axes.set_xlabel(_short(names[place]) if names else f"observation[{place}]")
    labels = one.schema.categories.get(names[place], ()) if one.schema and names else ()
    if 0 < len(labels) <= 30:
        axes.set_xticks(range(len(labels)), list(map(_short, labels)), rotation=30, ha="right")


def _legend(figure: Figure, exhibits: list[Exhibit]) -> None:
    lines, names = figure.axes[0].lines[: len(exhibits)], [_short(one.name) for one in exhibits]
    figure.legend(lines, names, loc="outside upper center", ncols=4, frameon=False)


def _short(name: str) -> str:
    return name if len(name) <= 32 else f"…{name[-31:]}"


def _image(figure: Figure, description: str) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=105)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<p><img alt="{escape(description)}" src="{source}"></p>'


def _table(header: Iterable[str], rows: list[list[str]], marked: list[bool]) -> str:
    lines = ["<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>"]
    for row, mark in zip(rows, marked, strict=True):
        cells = "".join(f"<td>{escape(cell)}</td>" for cell in row)
        lines.append(('<tr class="unreliable">' if mark else "<tr>") + f"{cells}</tr>")
    return f"<div><table>{''.join(lines)}</table></div>"
