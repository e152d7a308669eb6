"""The files that a benchmark leaves in its folder."""

from __future__ import annotations

from pathlib import Path

from kerneltd.analysis.experiments.benchmark import figures
from kerneltd.analysis.experiments.benchmark.scores import Scores
from kerneltd.analysis.reporting.figures import save
from kerneltd.analysis.reporting.tables import label, write_csv
from kerneltd.analysis.reporting.tensorboard import write_curves
from kerneltd.analysis.truth.bellman import PROJECTED_ERROR
from kerneltd.core.files import safe_name, write_bytes


def write_outputs(scores: Scores, folder: Path) -> None:
    results, rows = scores._results, scores.rows
    for row in rows:
        row["settings"] = ", ".join(f"{k}={label(v)}" for k, v in row["settings"].items())
    write_csv(folder / "results.csv", list(rows[0]), rows)
    write_bytes(folder / "table.tex", scores.to_latex().encode())
    drawn = {}
    if any(tuned.is_scored and tuned.status in ("ok", "diverged") for tuned in results.values()):
        drawn["curves"] = figures.curves(results, False, None, False)
    if figures.has_sensitivity(results):
        drawn["sensitivity"] = figures.sensitivity(results, None, False)
    for name, figure in drawn.items():
        for suffix in ("pdf", "png"):
            save(figure, folder / f"{name}.{suffix}")
    for (task, name), tuned in results.items():
        if (runs := tuned.runs) is not None:
            curves = {tuned.tag: runs.errors, PROJECTED_ERROR: runs.projected}
            means = {tag: x.mean(axis=0) for tag, x in curves.items() if x is not None}
            settings = {"task": task, "evaluator": name} | runs.setting
            run = folder / "tensorboard" / safe_name(task) / safe_name(name)
            write_curves(run, tuned.steps, means, settings)
