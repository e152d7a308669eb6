"""One score over the tasks, with a stratified bootstrap interval (Agarwal et al. 2021)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kerneltd.analysis.experiments.benchmark.tuned import Tuned
from kerneltd.core.types import Floats

_RESAMPLES = 2000  # which place the ends of the interval to about 3% of its half-width


def summary_rows(results: Mapping[tuple[str, str], Tuned]) -> list[dict[str, Any]]:
    errors: dict[str, dict[str, Floats]] = {}
    for (task, name), tuned in results.items():
        if tuned.runs is not None and tuned.is_scored and tuned.status != "failed":
            errors.setdefault(task, {})[name] = tuned.runs.by_seed
    rng = np.random.default_rng(0)
    rows: list[dict[str, Any]] = []
    scores: dict[str, list[Floats]] = {name: [] for _, name in results}
    has_interval = True
    for by_name in errors.values():
        table = np.array(list(by_name.values()))
        has_interval &= table.shape[1] > 1
        for name, score in zip(by_name, _resampled_scores(table, rng), strict=True):
            scores[name].append(score)
    for name, by_task in scores.items():
        row: dict[str, Any] = {"evaluator": name, "score": None, "low": None, "high": None}
        if by_task:
            means = np.mean(by_task, axis=0)
            row["score"] = float(means[0])
            if has_interval:
                row["low"], row["high"] = np.quantile(means[1:], [0.025, 0.975]).tolist()
        rows.append(row | {"tasks": len(by_task)})
    return sorted(rows, key=lambda row: -(row["score"] or 0))


def _resampled_scores(errors: Floats, rng: np.random.Generator) -> Floats:
    """From (evaluators, seeds) errors, each one's score on those seeds and then on resamples.

    The evaluators share each resample, as they share each seed's transitions.
    """
    seeds, is_lost = errors.shape[1], np.isinf(errors).any(axis=1)
    counts = np.r_[
        np.ones((1, seeds)), rng.multinomial(seeds, np.full(seeds, 1 / seeds), _RESAMPLES)
    ]
    totals, scores = errors[~is_lost] @ counts.T, np.zeros((len(errors), len(counts)))
    best = totals.min(axis=0, initial=np.inf)
    scores[~is_lost] = np.divide(best, totals, out=np.ones_like(totals), where=totals > 0)
    return scores
