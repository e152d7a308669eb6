"""One fit of `KernelLSTD`, and what it can tell of itself."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from kerneltd.agents.lstd.intervals import Influence
from kerneltd.agents.lstd.metric import LocalTrend
from kerneltd.agents.lstd.search import UserChoices
from kerneltd.agents.lstd.selection import select
from kerneltd.core.progress import phase
from kerneltd.core.threads import threaded
from kerneltd.core.types import Floats
from kerneltd.experience.transitions import Transitions

_MATTERS = 0.01  # the least share of the value's variation for which a column is named


class Fit:
    """The model of some data, whose rewards are counted in multiples of ``unit``."""

    def __init__(self, data: Transitions, gamma: float, fixed: UserChoices) -> None:
        self.data, self.unit = data, float(np.abs(data.rewards).max()) or 1.0
        data.rewards /= self.unit
        if gamma == 1 and not data.terminated.any():  # no value is finite yet: look n steps ahead
            gamma = len(data) / (len(data) + 1)
        with phase(f"fitting {len(data):,} transitions"), threaded():
            self.selection = select(data, gamma, fixed)
        self.model = self.selection.model
        self._influence: Influence | None = None

    def influence(self) -> Influence:
        if self._influence is None:
            if not self.data.rewards.any():
                warnings.warn(
                    f"all {len(self.data):,} rewards are zero, so the interval allows for a rare "
                    "reward of size 1 that has not shown: scale it to yours, or collect more steps",
                    stacklevel=3,
                )
            with phase("intervals"), threaded():
                self._influence = Influence(self.selection)
        return self._influence

    def describe(self, names: Sequence[str]) -> dict[str, Any]:
        best, shares = self.selection.best, self._shares()
        kernel, scaling = best.basis.kernel, self.selection.metric
        ranked = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _MATTERS]
        return {
            "columns": {names[j]: float(shares[j]) for j in ranked},
            "categories": [names[j] for j in self.selection.categories],
            "kernel": kernel.kernel if isinstance(kernel, LocalTrend) else kernel,
            "scale": scaling.scales(len(names)),
            "regularization": best.solution.regularization,
            "trace_decay": best.solution.trace_decay,
            "centres": len(best.basis),
            "sharpening": self.model.second.share if self.model.second else 0.0,
            "transitions": len(self.data),
        }

    def _shares(self) -> Floats:
        """By how much the value changes, in mean square, when one column is shuffled."""
        rows = np.random.default_rng(0).integers(len(self.data), size=500)
        points = self.data.observations[rows]
        values, changes = self.model(points), np.zeros(points.shape[1])
        for j in range(len(changes)):
            shuffled = points.copy()
            shuffled[:, j] = np.roll(points[:, j], 1)
            changes[j] = np.mean((self.model(shuffled) - values) ** 2)
        is_level = changes.sum() <= 1e-12 * np.mean(values**2)
        return 0 * changes if is_level else changes / changes.sum()
