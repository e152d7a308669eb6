"""One score over the tasks: the probability of improvement, with a stratified bootstrap interval.

It follows Agarwal et al. (2021), but pairs the runs, since those of one seed share their steps. It
uses ranks alone, so that no task counts for more because its errors differ by more.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kerneltd.analysis.experiments.benchmark.tuned import Tuned
from kerneltd.core.types import Floats

_RESAMPLES = 2000  # which place the ends of the interval to about 3% of its half-width
_TIE = 1e-9  # a relative difference that is only rounding


def summary_rows(results: Mapping[tuple[str, str], Tuned]) -> list[dict[str, Any]]:
    errors: dict[str, dict[str, Floats]] = {}
    for (task, name), tuned in results.items():
        if tuned.runs is not None and tuned.is_scored and tuned.status != "failed":
            errors.setdefault(task, {})[name] = tuned.runs.by_seed
    wins: dict[str, list[Floats]] = {name: [] for _, name in results}
    for by_name in errors.values():
        if len(by_name) > 1:
            for name, shares in zip(by_name, _wins(np.array([*by_name.values()])), strict=True):
                wins[name].append(shares)
    rows = [{"evaluator": name} | _score(np.array(by_task)) for name, by_task in wins.items()]
    return sorted(rows, key=lambda row: -(row["score"] or 0))


def _wins(errors: Floats) -> Floats:
    """From (evaluators, seeds) errors, the share of the others that each beats. A tie is half."""
    own, others = errors[:, None], errors[None]
    points = np.where(np.isclose(own, others, rtol=_TIE, atol=0), 0.5, own < others)
    return (points.sum(axis=1) - 0.5) / (len(errors) - 1)


def _score(wins: Floats) -> dict[str, Any]:
    """From (tasks, seeds) shares. Each task's seeds are resampled on their own."""
    row = {"score": float(wins.mean()) if wins.size else None, "low": None, "high": None}
    if wins.size and (seeds := wins.shape[1]) > 1:
        rng = np.random.default_rng(0)
        means = [own[rng.integers(seeds, size=(_RESAMPLES, seeds))].mean(axis=1) for own in wins]
        row["low"], row["high"] = np.quantile(np.mean(means, axis=0), [0.025, 0.975]).tolist()
    return row | {"tasks": len(wins)}
