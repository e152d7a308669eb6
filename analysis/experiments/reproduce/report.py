"""Run the studies, draw them, and write the report."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kerneltd.analysis.experiments.reproduce.studies import (
    STUDIES,
    WINDOW,
    Line,
    Study,
    step_counts,
)
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.plan import Curve, Plan
from kerneltd.analysis.experiments.sweep.workers import backend
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.statistics import Estimate
from kerneltd.analysis.reporting.tables import text_table, write_csv
from kerneltd.core.arguments import as_count
from kerneltd.core.files import writable_folder
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.progress import progress_bar
from kerneltd.core.types import PathLike

# Mean errors read off the plot in the authors' NeurIPS talk, by (ε, n).
_PUBLISHED_POINTS = {(0.8, 510): 0.0115, (0.8, 2010): 0.0039, (0.2, 510): 0.110, (0.2, 2010): 0.034}


def reproduce(
    out: PathLike = "runs/reproduce",
    max_steps: int = WINDOW[1],
    seeds: int = 30,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Write the paper's figures, their CSVs and ``report.md`` to ``out``, and return the slopes.

    Slopes are fitted on the authors' window, n = 510 … 2010. If ``max_steps`` goes well past it,
    ``late_slope`` is fitted on the last two decades too. An interrupted call resumes.
    """
    folder, seeds = writable_folder(out), as_count("seeds", seeds, 2)
    max_steps = as_count("max_steps", max_steps, 100, MAX_STEPS)
    plans = [
        Plan(_grids(study, max_steps), seeds, Settings(), _csv(folder, study, max_steps))
        for study in STUDIES
    ]
    total = sum(len(plan.pending) for plan in plans)
    with backend(jobs, scheduler), progress_bar(total, "run", progress) as bar:
        found = [plan.run(bar.update).curves for plan in plans]

    slopes, sections = [], [_introduction(seeds, max_steps)]
    for study, curves in zip(STUDIES, found, strict=True):
        _draw(study, curves, folder)
        sections.append(f"## {study.title}")
        if study.epsilons:
            sections.append(_error_table(study, curves))
        else:
            rows = _slopes(study, curves, max_steps)
            sections.append(slope_table(rows))
            slopes += rows
        if study.name == "figure1":
            sections.append(_point_table(curves))
        sections.append(f"![{study.title}]({study.name}.png)")
    write_csv(folder / "slopes.csv", list(slopes[0]), slopes)
    (folder / "report.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    return slopes


def _csv(folder: Path, study: Study, max_steps: int) -> Path:
    return folder / f"{study.name}{'' if max_steps == WINDOW[1] else f'_{max_steps}'}.csv"


def _lines(study: Study) -> list[tuple[str, Line]]:
    return [(title, line) for title, lines in study.panels.items() for line in lines]


def _grids(study: Study, max_steps: int) -> list[dict[str, Any]]:
    axes = {"steps": step_counts(study, max_steps), "epsilon": study.epsilons}
    return [line.settings | {k: v for k, v in axes.items() if v} for _, line in _lines(study)]


def _of(line: Line, curves: list[Curve], **more: Any) -> Curve:
    return next(curve for curve in curves if curve.settings == line.settings | more)


def _by_epsilon(study: Study, line: Line, curves: list[Curve]) -> list[Estimate | None]:
    return [_of(line, curves, epsilon=epsilon).means[0] for epsilon in study.epsilons]


def _slopes(study: Study, curves: list[Curve], max_steps: int) -> list[dict[str, Any]]:
    rows = []
    for title, line in _lines(study):
        curve = _of(line, curves)
        row = {"study": study.name, "curve": f"{title}, {line.label}", "predicted": line.predicted}
        row["paper"] = line.published
        late = curve.slope(max(max_steps / 100, WINDOW[1])) if max_steps >= 10_000 else None
        for name, fit in {"slope": curve.slope(*WINDOW), "late_slope": late}.items():
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), fit or (None,) * 3, strict=True))
        lost = curve.count("diverged") + curve.count("failed")
        rows.append(row | {"final_error": (curve.means[-1] or (None,))[0], "lost_runs": lost})
    return rows


def slope_table(rows: list[dict[str, Any]]) -> str:
    def fit(row: dict[str, Any], name: str) -> Estimate | None:
        return row[name] and Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])

    columns = {
        "curve": [row["curve"] for row in rows],
        "predicted": [_show(row["predicted"], ".2f") for row in rows],
        "paper": [_show(row["paper"], ".2f") for row in rows],
        "measured": [_show(fit(row, "slope"), ".2f") for row in rows],
        "measured, late": [_show(fit(row, "late_slope"), ".2f") for row in rows],
        "final error": [_show(row["final_error"], ".2g") for row in rows],
        "diverged or failed": [row["lost_runs"] or "" for row in rows],
    }
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    return text_table(list(kept), zip(*kept.values(), strict=True))


def _error_table(study: Study, curves: list[Curve]) -> str:
    lines = [line for _, line in _lines(study)]
    columns = [[_show(e, ".2g") for e in _by_epsilon(study, line, curves)] for line in lines]
    return text_table(["ε", *(x.label for x in lines)], zip(study.epsilons, *columns, strict=True))


def _point_table(curves: list[Curve]) -> str:
    rows = []
    for (epsilon, steps), published in _PUBLISHED_POINTS.items():
        curve = _of(Line("", {"epsilon": epsilon}), curves)
        mean = dict(zip(curve.steps, curve.means, strict=True)).get(steps)
        rows.append((epsilon, steps, published, _show(mean, ".3g")))
    return text_table(("ε", "n", "authors' error", "measured"), rows)


def _show(value: Any, spec: str) -> str:
    return "" if value is None else format(value, spec)


def _introduction(seeds: int, max_steps: int) -> str:
    return (
        "# Reproduction of Berthier, Kobeissi and Bach (2022)\n\n"
        f"Mean squared L²(p) errors over {seeds} seeds, with one run for each n up to "
        f"{max_steps:,}. Unless stated: K₂, r_abs, ε = 0.8, γ = 0.5 and Theorem 1(b). Brackets and "
        f"bands are 95% confidence intervals. Measured slopes are fitted on n = {WINDOW[0]} … "
        f"{WINDOW[1]}, as the authors' lines are, and late ones on the last two decades beyond it. "
        "A predicted slope is an upper bound that ignores logarithms, so a steeper one agrees "
        "with the theory. A curve has no slope if a run in the window diverged, as schedules do "
        "while ρ·M is above 2."
    )


def _draw(study: Study, curves: list[Curve], folder: Path) -> None:
    figure, panels = figures.panels(len(study.panels))
    for axes, (title, lines) in zip(panels, study.panels.items(), strict=True):
        drawn: dict[float, Curve] = {}
        for line, style in zip(lines, figures.styles(), strict=False):
            if study.epsilons:
                means = _by_epsilon(study, line, curves)
                figures.draw_band(axes, study.epsilons, means, line.label, style)
                continue
            curve = _of(line, curves)
            figures.draw_band(axes, curve.steps, curve.means, line.label, style)
            if line.predicted is not None:
                drawn.setdefault(line.predicted, curve)
        for (slope, curve), dashes in zip(drawn.items(), ("--", ":", "-."), strict=False):
            _draw_slope(axes, slope, curve, dashes)
        at = f"ε, at n = {curves[0].steps[0]:,}" if study.epsilons else "steps n"
        figures.finish_log_axes(axes, at)
        if study.epsilons:
            axes.set_xticks(study.epsilons, map(str, study.epsilons))
        if axes.get_ylim()[1] > 100:  # an unstable schedule would flatten the other curves
            axes.set_ylim(axes.dataLim.minposy / 2, 100)
        axes.set_title(title, fontsize=11)
    figure.suptitle(study.title)
    figure.savefig(folder / f"{study.name}.png")


def _draw_slope(axes: Axes, slope: float, curve: Curve, dashes: str) -> None:
    """The theory gives no constant, so the line is drawn through the curve's last point."""
    if (last := curve.means[-1]) is not None:
        n = np.array([curve.steps[0], curve.steps[-1]])
        line = last.value * (n / n[1]) ** slope
        axes.plot(n, line, dashes, color="0.3", linewidth=1, label=f" predicted slope {slope:.2f}")
