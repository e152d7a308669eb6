"""Choose the scaling, kernel, trace decay and regularisation, and fit.

Candidates are tried on a few centres, where a trial is cheap. The winner is fitted again on many,
and then sharpened. Everything is judged on held-out folds.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from kerneltd.agents.kernels import DiracKernel, GaussianKernel, Kernel, MaternKernel
from kerneltd.agents.lstd.equations import LSTDEquations, Solution
from kerneltd.agents.lstd.folds import Fold, at_states
from kerneltd.agents.lstd.model import Expansion, Model, Scaling, Sharpening
from kerneltd.agents.lstd.validation import CrossValidator
from kerneltd.agents.representations.basis import Basis
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats

Family: TypeAlias = Literal["matern", "gaussian"]

# Bandwidths apply to inputs whose total variance is one. The first kernel is the incumbent.
FAMILIES: dict[str, tuple[Kernel, ...]] = {
    "matern": (MaternKernel(1.5, 1.5), MaternKernel(1.5, 0.5)),
    "gaussian": (GaussianKernel(0.7), GaussianKernel(2.0), GaussianKernel(0.25)),
}
_TRACE_DECAYS = (0.0, 0.7, 0.9, 0.97)
_RIDGES = tuple(10.0**k for k in range(-9, 1))  # regularisations, as shares of sup K(x, x)
_TRIAL_RANK = 128
_SECOND_KERNEL = MaternKernel(1.5, 2.5)
_FUTURE_WEIGHT = 0.6  # in the second fit, the spread of the future states against the value's
_CONVINCING = 2.5  # standard errors by which a challenger must beat the incumbent


@dataclass(frozen=True)
class UserChoices:
    """The user's choices. None leaves one to the data."""

    kernel: Kernel | str | None
    scale: Floats | None
    regularization: float | None
    trace_decay: float | None
    rank: int


@dataclass(frozen=True)
class Trial:
    scaling: Scaling
    basis: Basis
    solution: Solution

    @property
    def expansion(self) -> Expansion:
        return Expansion.of(self.basis, self.solution.weights[-1])


@dataclass(frozen=True)
class Selection:
    model: Model
    best: Trial  # the model's first fit

    def describe(self) -> dict[str, Any]:
        lengths = np.hypot.reduce(np.abs(self.best.scaling.matrix), axis=1)
        return {
            "kernel": self.best.basis.kernel,
            "scale": [float(1 / length) if length else None for length in lengths],
            "regularization": self.best.solution.regularization,
            "trace_decay": self.best.solution.trace_decay,
            "centres": len(self.best.basis),
            "sharpening": self.model.second.share if self.model.second else 0.0,
        }


def select(folds: list[Fold], fixed: UserChoices) -> Selection:
    search = _Search(folds, fixed)
    best, equations = search.refit(search.best_small())
    sharpen = fixed.kernel is None and not isinstance(best.basis.kernel, DiracKernel)
    second = search.sharpen(best, equations) if sharpen else None
    return Selection(Model(best.scaling, best.expansion, second), best)


def telling_scaling(folds: list[Fold]) -> Scaling:
    """A scaling that stretches the directions in which the value of these trajectories changes."""
    best = _Search(folds, UserChoices(None, None, None, None, _TRIAL_RANK)).best_small()
    states = at_states(folds, [fold.points for fold in folds])
    return Scaling.along_slopes(states, Model(best.scaling, best.expansion))


class _Search:
    def __init__(self, folds: list[Fold], fixed: UserChoices) -> None:
        self._folds, self._fixed = folds, fixed
        self._trial_rank = min(_TRIAL_RANK, fixed.rank)
        self._states = at_states(folds, [fold.points for fold in folds])
        distinct = np.sort(np.unique(self._states, axis=0, return_index=True)[1])
        self._distinct = np.random.default_rng(0).permutation(distinct)
        self._validator: CrossValidator

    def best_small(self) -> Trial:
        fixed, width = self._fixed, self._states.shape[1]
        unscaled = Scaling.dividing(np.ones(width))
        if isinstance(fixed.kernel, Kernel):
            kernels, scaling = [fixed.kernel], unscaled
        else:
            kernels = [
                k for name in FAMILIES if fixed.kernel in (None, name) for k in FAMILIES[name]
            ]
            scaling = Scaling.standard(self._states)
        if fixed.scale is not None:
            scaling = Scaling.dividing(fixed.scale)

        pilot = self._equations(self._inputs(scaling), kernels[0], self._trial_rank)
        self._validator = CrossValidator(
            self._folds, pilot.solve(0.9, 1e-5 * _size(pilot.basis)).held_out
        )
        best = self._trial(scaling, pilot, _TRACE_DECAYS)

        def winner(scaling: Scaling, kernel: Kernel, rank: int = self._trial_rank) -> Trial:
            equations = self._equations(self._inputs(scaling), kernel, rank)
            trial = self._trial(scaling, equations, [best.solution.trace_decay])
            excess = self._validator.excess_loss([best.solution.held_out, trial.solution.held_out])[
                0
            ]
            return trial if excess > _CONVINCING else best

        if fixed.scale is None and not isinstance(fixed.kernel, Kernel) and width > 1:
            for _ in range(3):
                sloped = Scaling.along_slopes(self._states, Model(best.scaling, best.expansion))
                best = winner(sloped, kernels[0])
                if best.scaling is not sloped:
                    break
        for kernel in kernels[1:]:
            best = winner(best.scaling, kernel)
        if fixed.kernel is None and len(self._distinct) <= min(fixed.rank, len(self._states) / 4):
            best = winner(unscaled, DiracKernel(), fixed.rank)
        return best

    def refit(self, small: Trial) -> tuple[Trial, LSTDEquations]:
        """The same scaling and kernel on the full number of centres."""
        equations = self._equations(
            self._inputs(small.scaling), small.basis.kernel, self._fixed.rank
        )
        if len(equations.basis) <= 2 * _TRIAL_RANK or isinstance(small.basis.kernel, DiracKernel):
            return self._trial(small.scaling, equations, _TRACE_DECAYS), equations
        # More centres leave less for a long trace to make up for, so a shorter one is tried too.
        at = int(np.searchsorted(_TRACE_DECAYS, small.solution.trace_decay))
        ridge = max(small.solution.regularization / _size(small.basis), 1e-7)
        decays, ridges = _TRACE_DECAYS[max(at - 1, 0) :][:2], (ridge / 10, ridge, ridge * 10)
        return self._trial(small.scaling, equations, decays, ridges), equations

    def sharpen(self, first: Trial, equations: LSTDEquations) -> Sharpening | None:
        """Both fits are repeated without each fold, so neither has seen what it is judged on."""
        solution, indices = first.solution, range(len(self._folds))
        decay, ridges = solution.trace_decay, self._ridges(_RIDGES[3:6], 1.0)
        sums = equations.discounted_sums(
            self._inputs(first.scaling), decay, solution.regularization
        )
        forecasts = np.concatenate([solution.weights[..., None], sums], axis=2)
        found = at_states(self._folds, [equations.values(i, forecasts[-1]) for i in indices])
        spread = found.std(axis=0)
        varies = spread > 1e-5 * np.abs(found).max(axis=0)
        if not varies[0]:
            return None
        spread[1:] *= np.sqrt(varies[1:].sum()) / _FUTURE_WEIGHT
        forecasts = forecasts[..., varies] / spread[varies]

        # One product for all the fits, as the time goes into reading the features.
        flat = forecasts.transpose(1, 0, 2).reshape(forecasts.shape[1], -1)
        fitted = parallel_map(
            lambda i: equations.values(i, flat).reshape(-1, *forecasts.shape[::2]), indices
        )

        def second(without: int, rank: int) -> LSTDEquations:
            inputs = [np.ascontiguousarray(values[:, without]) for values in fitted]
            return self._equations(inputs, _SECOND_KERNEL, rank)

        def held_out(i: int) -> list[Floats]:
            trial = second(i, self._trial_rank)
            return [trial.values(i, trial.weights(decay, ridge, i)) for ridge in ridges]

        by_fold = parallel_map(held_out, indices)
        shares = self._validator.shares(
            [solution.held_out, *map(list, zip(*by_fold, strict=True))]
        )[1:]
        if shares.sum() < 0.05:
            return None
        final = second(-1, min(2 * _TRIAL_RANK, self._fixed.rank))
        weights = np.average([final.weights(decay, r) for r in ridges], axis=0, weights=shares)
        fits = Expansion.of(equations.basis, forecasts[-1]), Expansion.of(final.basis, weights)
        return Sharpening(*fits, float(shares.sum()))

    def _inputs(self, scaling: Scaling) -> list[Floats]:
        return [scaling(fold.points) for fold in self._folds]

    def _equations(self, inputs: list[Floats], kernel: Kernel, rank: int) -> LSTDEquations:
        """Centres are the Cholesky pivots of a random sample of the distinct states."""
        sample = at_states(self._folds, inputs)[self._distinct[: max(2000, 5 * rank)]]
        basis = Basis.empty(kernel, sample.shape[1]).extended(sample, rank, pivot=True)[0]
        return LSTDEquations(self._folds, inputs, basis)

    def _ridges(self, ridges: Sequence[float], size: float) -> list[float]:
        fixed = self._fixed.regularization
        return [size * ridge for ridge in ridges] if fixed is None else [fixed]

    def _trial(
        self,
        scaling: Scaling,
        equations: LSTDEquations,
        decays: Sequence[float],
        ridges: Sequence[float] = _RIDGES,
    ) -> Trial:
        decays = decays if self._fixed.trace_decay is None else [self._fixed.trace_decay]
        ridges = self._ridges(ridges, _size(equations.basis))
        solutions = []
        for decay in decays:
            equations.matrices(decay)
            solutions += parallel_map(functools.partial(equations.solve, decay), ridges)
        return Trial(scaling, equations.basis, self._validator.blend(solutions))


def _size(basis: Basis) -> float:
    """The largest K(x, x) in the data, which is the first pivot."""
    return float(basis.kernel.gram_diagonal(basis.centres[:1])[0]) if len(basis) else 1.0
