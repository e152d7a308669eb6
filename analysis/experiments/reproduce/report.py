"""Run the studies, draw them, and write the report."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from kerneltd.analysis.experiments.reproduce.studies import STUDIES
from kerneltd.analysis.experiments.reproduce.study import WINDOW, Study
from kerneltd.analysis.experiments.settings import Settings
from kerneltd.analysis.experiments.sweep.plan import Plan
from kerneltd.analysis.experiments.sweep.results import Curve
from kerneltd.analysis.experiments.sweep.workers import Workers
from kerneltd.analysis.reporting import figures
from kerneltd.analysis.reporting.tables import write_csv
from kerneltd.core.arguments import as_count
from kerneltd.core.files import writable_folder, write_bytes
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.progress import progress_bar
from kerneltd.core.threads import thread_limits
from kerneltd.core.types import PathLike


def reproduce(
    out: PathLike = "runs/reproduce",
    max_steps: int = WINDOW[1],
    seeds: int = 30,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Run the paper's experiments, and write their figures, CSVs and ``report.md``.

    An interrupted call resumes where it stopped.

    Args:
        out: the folder to write to.
        max_steps: the largest number of steps n in a run.
        seeds: the number of runs for each point, at least 2.
        jobs: the number of worker processes. By default there is one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: show a progress bar on a terminal.

    Returns:
        A dict for each curve, as in ``slopes.csv``. Its "slope" is fitted on the authors' window,
        n = 510 … 2010. From 10,000 steps up, "late_slope" is fitted on the last two decades too.

    Raises:
        ValueError: if a count is out of its range, or ``out`` cannot be written to.
    """
    folder, seeds = writable_folder(out), as_count("seeds", seeds, 2)
    max_steps = as_count("max_steps", max_steps, 100, MAX_STEPS)
    plans = [
        Plan(study.grids(max_steps), seeds, Settings(), _csv(folder, study, max_steps))
        for study in STUDIES
    ]
    total = sum(plan.pending for plan in plans)
    found, drawn = [], []
    with (
        Workers(jobs, scheduler) as workers,
        ThreadPoolExecutor(1) as artist,  # which draws one study while the workers run the next
        progress_bar(total, "run", progress) as bar,
    ):
        for study, plan in zip(STUDIES, plans, strict=True):
            found.append(plan.run(workers, bar.update).curves)
            drawn.append(artist.submit(_draw, study, found[-1], folder))

    slopes, sections = [], [_introduction(seeds, max_steps)]
    for study, curves, figure in zip(STUDIES, found, drawn, strict=True):
        figure.result()
        slopes += study.slopes(curves, max_steps)
        sections += [f"## {study.title}", *study.tables(curves, max_steps)]
        sections.append(f"![{study.title}]({study.name}.png)")
    write_csv(folder / "slopes.csv", list(slopes[0]), slopes)
    write_bytes(folder / "report.md", ("\n\n".join(sections) + "\n").encode())
    return slopes


def _draw(study: Study, curves: list[Curve], folder: Path) -> None:
    with thread_limits():  # which takes turns with runs in this process, as they share its state
        figures.save(study.figure(curves), folder / f"{study.name}.png")


def _csv(folder: Path, study: Study, max_steps: int) -> Path:
    return folder / f"{study.name}{'' if max_steps == WINDOW[1] else f'_{max_steps}'}.csv"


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
