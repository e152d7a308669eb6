"""One evaluator on one task: the settings that it tried, and the runs of the one that it chose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kerneltd.analysis.experiments.sweep.ledger import Entry
from kerneltd.analysis.reporting.statistics import Estimate, mean_error
from kerneltd.core.types import Floats

_ROUNDING = 1e-7  # of a squared error, as a share of the squared values: single precision


@dataclass(frozen=True)
class Runs:
    """One setting on several seeds. A run's squared errors are infinite from where it was lost."""

    setting: dict[str, Any]
    errors: Floats  # (seeds, points)
    projected: Floats | None
    seconds: float
    diverged: int
    failure: str | None  # the first cause other than divergence

    @staticmethod
    def of(setting: dict[str, Any], entries: Sequence[Entry], points: int) -> "Runs":
        def padded(curves: list[tuple[float, ...]]) -> Floats:
            return np.array([(*curve, *[math.inf] * (points - len(curve))) for curve in curves])

        errors = padded([entry.curves.errors for entry in entries])
        has_projected = any(entry.curves.projected for entry in entries)
        projected = padded([entry.curves.projected for entry in entries]) if has_projected else None
        is_lost = np.array([entry.outcome.status != "ok" for entry in entries])
        for curves in (errors, errors if projected is None else projected):
            curves[is_lost, -1] = math.inf
        failures = (entry.outcome.cause for entry in entries if entry.outcome.status == "failed")
        seconds = float(np.median([entry.curves.seconds for entry in entries]))
        diverged = sum(entry.outcome.status == "diverged" for entry in entries)
        return Runs(setting, errors, projected, seconds, diverged, next(failures, None))

    @property
    def by_seed(self) -> Floats:
        """Each run's root error, averaged along the run."""
        return np.sqrt(self.errors).mean(axis=1)

    @property
    def error(self) -> Estimate | None:
        """Their mean, or None if a run was lost."""
        return mean_of(self.by_seed)

    def rank(self) -> tuple[int, int, float]:
        """Lower is better: by the runs that were lost, then by how soon, then by the error."""
        is_lost = np.isinf(self.errors)
        return is_lost[:, -1].sum(), is_lost.sum(), np.sqrt(self.errors[~is_lost]).sum()


@dataclass(frozen=True)
class Tuned:
    """``runs`` is None if the evaluator does not suit the task, and then ``note`` says why."""

    steps: list[int]
    tag: str  # of the error
    scale: float  # the mean square of the true values
    runs: Runs | None = None
    trials: list[Runs] = field(default_factory=list)
    edges: list[str] = field(default_factory=list)
    note: str = ""
    is_scored: bool = True
    """False if it did not start from the task's weights, and so solved another problem."""

    @property
    def grows(self) -> bool:
        """Whether every run's error ended higher than it began, and by more than rounding."""
        if self.runs is None or self.runs.error is None:
            return False
        first, last = self.runs.errors[:, [0, -1]].T
        return bool((last > first + _ROUNDING * self.scale).all())

    @property
    def status(self) -> str:
        if self.runs is None:
            return "unsuited"
        return "failed" if self.runs.failure else "diverged" if self.runs.diverged else "ok"


def mean_of(values: Floats) -> Estimate | None:
    return mean_error(values.tolist()) if np.isfinite(values).all() else None
