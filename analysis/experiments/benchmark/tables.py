"""A benchmark's results as records, as text and as LaTeX."""

import math
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from kerneltd.analysis.experiments.benchmark.summary import summary_rows
from kerneltd.analysis.experiments.benchmark.tuned import Tuned
from kerneltd.analysis.reporting.statistics import Estimate

Results: TypeAlias = Mapping[tuple[str, str], Tuned]
Table: TypeAlias = tuple[list[str], list[list[str]]]

CAPTION = "Root error, averaged along the run and over the seeds."
_OWN_START = "it takes no weights, so it did not start from the task's, and is not scored there"
_MARKS = {
    "*": "the chosen setting is on the edge of its grid, so a wider grid may do better",
    "↑": "the error ended higher than it began, on every seed",
    "(": "in brackets: " + _OWN_START,
}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "λ": r"$\lambda$", "τ": r"$\tau$", "α": r"$\alpha$"}


def names(results: Results) -> tuple[list[str], list[str]]:
    """Those of the tasks, and of the evaluators."""
    return list(dict.fromkeys(x for x, _ in results)), list(dict.fromkeys(x for _, x in results))


def records(results: Results) -> list[dict[str, Any]]:
    return [{"task": task, "evaluator": name} | _record(x) for (task, name), x in results.items()]


def _record(tuned: Tuned) -> dict[str, Any]:
    runs, errors = (
        tuned.runs,
        dict.fromkeys(("error", "error_low", "error_high", "final_error", "projected_error")),
    )
    if runs is not None and not runs.failure:
        found: Any = runs.error or (math.inf,) * 3
        projected = None if runs.projected is None else float(np.sqrt(runs.projected).mean())
        errors = dict(
            zip(errors, (*found, float(np.sqrt(runs.errors[:, -1]).mean()), projected), strict=True)
        )
    notes = [tuned.note, runs and runs.failure, not tuned.is_scored and _OWN_START]
    notes.append(tuned.grows and _MARKS["↑"])
    if failed := [trial.failure for trial in tuned.trials if trial.failure]:
        notes.append(f"{len(failed)} of the settings failed in tuning, first with {failed[0]}")
    return errors | {
        "settings": {} if runs is None else dict(runs.setting),
        "on_edge": ", ".join(tuned.edges),
        "runs": 0 if runs is None else len(runs.errors),
        "diverged": 0 if runs is None else runs.diverged,
        "diverged_in_tuning": sum(trial.diverged for trial in tuned.trials),
        "seconds": runs and runs.seconds,
        "status": tuned.status,
        "note": "; ".join(str(note) for note in notes if note),
    }


def printed(results: Results) -> tuple[Table, Table, list[str]]:
    """The errors, the summary, and the notes that go between them."""
    tasks, evaluators = names(results)
    rows = [[name, *(_cell(results[task, name]) for task in tasks)] for name in evaluators]
    cells = "".join(cell for row in rows for cell in row[1:])
    notes = [
        text if mark == "(" else f"{mark} {text}" for mark, text in _MARKS.items() if mark in cells
    ]
    causes: dict[str, list[str]] = {}
    for (task, name), tuned in results.items():
        failures = (x.failure for x in (tuned.runs, *tuned.trials) if x and x.failure)
        if cause := tuned.note or next(failures, None):
            causes.setdefault(f"{name}\0{cause}", []).append(task)
    notes += [key.replace("\0", f" on {', '.join(where)}: ", 1) for key, where in causes.items()]
    if trials := [trial for tuned in results.values() for trial in tuned.trials]:
        lost, total = sum(x.diverged for x in trials), sum(len(x.errors) for x in trials)
        notes.append(f"{lost:,} of the {total:,} tuning runs diverged")
    summary = [
        [row["evaluator"], _score_text(row), str(row["tasks"])] for row in summary_rows(results)
    ]
    header = ["evaluator", "share of the others that it beats [95%]", "tasks"]
    return (["evaluator", *tasks], rows), (header, summary), notes


def _score_text(row: Mapping[str, Any]) -> str:
    return "" if row["score"] is None else f"{Estimate(row['score'], row['low'], row['high']):.2f}"


def _cell(tuned: Tuned) -> str:
    if tuned.runs is None or (error := tuned.runs.error) is None:
        return _loss(tuned)
    text = f"{error.value:.3g}" + "*" * bool(tuned.edges) + "↑" * tuned.grows
    return text if tuned.is_scored else f"({text})"


def _loss(tuned: Tuned) -> str:
    if tuned.runs is None or tuned.status == "failed":
        return tuned.status
    return f"{tuned.runs.diverged}/{len(tuned.runs.errors)} diverged"


def latex(results: Results) -> str:
    tasks, evaluators = names(results)
    columns = [_latex_column([results[task, name] for name in evaluators]) for task in tasks]
    lines = [["evaluator", *tasks], *([name] for name in evaluators)]
    lines = [[_escaped(text) for text in line] for line in lines]
    for line, cells in zip(lines[1:], zip(*columns, strict=True), strict=True):
        line += cells
    header, *body = (" & ".join(line) + r" \\" for line in lines)
    return "\n".join(
        [
            f"% {CAPTION} After each is half its 95% interval.",
            "% A star marks a setting on its grid's edge, and brackets another first estimate.",
            rf"\begin{{tabular}}{{l{'r' * len(tasks)}}}",
            *(r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""),
        ]
    )


def _latex_column(column: list[Tuned]) -> list[str]:
    errors = [tuned.runs.error if tuned.runs else None for tuned in column]
    scored = [x.value for x, tuned in zip(errors, column, strict=True) if x and tuned.is_scored]
    cells = []
    for error, tuned in zip(errors, column, strict=True):
        if error is None:
            cells.append("--" if tuned.runs is None else _loss(tuned))
            continue
        text = _latex_number(error.value, 3)
        if tuned.is_scored and math.isclose(error.value, min(scored), rel_tol=1e-6):
            text = rf"\mathbf{{{text}}}"
        if error.low is not None and error.high is not None:
            text += rf" \pm {_latex_number((error.high - error.low) / 2, 1)}"
        text = f"{{{text}}}^*" if tuned.edges else text
        cells.append(f"${text}$" if tuned.is_scored else f"$({text})$")
    return cells


def _latex_number(value: float, digits: int) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", f"{value:.{digits}g}")


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(x, rf"\{x}" if x in "&%$#_{}" else x) for x in text)
