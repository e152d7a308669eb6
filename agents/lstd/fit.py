"""One fit of `KernelLSTD`, with its intervals and a description of its choices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kerneltd.agents.kernels import DiracKernel
from kerneltd.agents.linear.metric import LocalTrend
from kerneltd.agents.linear.reduction import reduced, telling_columns
from kerneltd.agents.linear.search import UserChoices
from kerneltd.agents.lstd.intervals import Influence
from kerneltd.agents.lstd.selection import select
from kerneltd.core.progress import phase
from kerneltd.core.threads import threaded
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.transitions import Transitions

_LONG_EPISODE = 500  # steps; before that, an episode that has not ended is no surprise
_SMALL_REST = 0.05  # of the largest reward; less would lose digits in single precision
_MATTERS = 0.01  # the least share worth naming: of the value's variation, or of the steps


class LSTDFit:
    """The model of some data, in units that suit single precision: see `in_own_units`.

    ``warnings_by_kind`` holds what the user should be warned of.
    """

    def __init__(self, data: Transitions, gamma: float, fixed: UserChoices) -> None:
        self.data, self._is_ridge_given = data, fixed.regularization is not None
        self.warnings_by_kind: dict[str, str] = {}
        if gamma == 1 and not data.terminated.any():  # no value is finite yet: look n steps ahead
            gamma = len(data) / (len(data) + 1)
            if len(data) >= _LONG_EPISODE:
                self.warnings_by_kind["endless"] = (
                    f"gamma is 1, but no episode has terminated in the first {len(data):,} steps, "
                    "so until one does the values look only that far ahead: collect more steps, or "
                    "use gamma < 1"
                )
        self.level, self.unit = _normalise(data.rewards, 1 - gamma * ~data.terminated)
        with phase(f"fitting {len(data):,} transitions"), threaded():
            self.kept = telling_columns(data, gamma)
            """The columns of wide inputs that the model and ``data`` have, or None for all."""
            if self.kept is not None:
                self.data, fixed = reduced(data, fixed, self.kept)
            self.selection = select(self.data, gamma, fixed)
        self.model = self.selection.model
        self._influence: Influence | None = None
        basis = self.selection.best.basis
        if isinstance(basis.kernel, DiracKernel) and len(basis) == fixed.rank:
            self._count_left_out(basis.centres)

    def reduced(self, inputs: Floats) -> Floats:
        return inputs if self.kept is None else inputs[:, self.kept]

    def in_own_units(self, values: Floats) -> Floats:
        """Values of the model, as the user's rewards count them."""
        values = self.level + self.unit * values
        if not np.isfinite(values).all():
            raise ValueError("the values overflow: rescale the rewards or the observations")
        return values

    def influence(self) -> Influence:
        if self._influence is None:
            if not self.data.rewards.any():
                warn(
                    f"all {len(self.data):,} rewards are zero, so the interval allows for a rare "
                    "reward of size 1 that has not shown: scale it to yours, or collect more steps"
                )
            with phase("intervals"), threaded():
                self._influence = Influence(
                    self.selection, self.level / self.unit, self._is_ridge_given
                )
        return self._influence

    def describe(self, names: Sequence[str]) -> dict[str, Any]:
        best, shares, reduction = self.selection.best, self._shares(), dict[str, Any]()
        if self.kept is not None:
            width, names = len(names), [names[j] for j in self.kept]
            reduction = {"reduced": f"from {width:,} columns to {len(names)}", "kept": names}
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
            **reduction,
        }

    def _count_left_out(self, centres: Floats) -> None:
        """A table has no value of their own for states beyond its centres."""
        states = self.model.scaling(self.data.observations[:: 1 + len(self.data) // 100_000])
        distinct, places = np.unique(np.vstack([centres, states]), axis=0, return_inverse=True)
        known, met = np.split(places.ravel(), [len(centres)])
        if (share := 1 - np.isin(met, known).mean()) >= _MATTERS:
            self.warnings_by_kind["rank"] = (
                f"the data has at least {len(distinct):,} distinct states, but only "
                f"{len(centres):,} get a value of their own, and {share:.0%} of the steps share "
                "one: raise rank (--rank)"
            )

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


def _normalise(rewards: Floats, leaks: Floats) -> tuple[float, float]:
    """Scale the rewards in place to at most 1. Gives the level and the unit of their values.

    Taking c·leak from each reward takes c from every value. That is done if it leaves little, as
    the rest would otherwise be lost in rounding.
    """
    unit = float(np.abs(rewards).max()) or 1.0
    rewards /= unit
    level = float(rewards.sum() / leaks.sum())
    rest = rewards - level * leaks
    if not 1e-13 < (left := float(np.abs(rest).max())) < _SMALL_REST:
        return 0.0, unit
    rewards[:] = rest / left
    return level * unit, left * unit
