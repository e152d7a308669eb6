"""Choose the encoding, the metric and the kernel, by trials on a few centres.

Everything is judged on held-out folds, against their returns.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from kerneltd.agents.kernels import DiracKernel, GaussianKernel, Kernel, MaternKernel
from kerneltd.agents.linear.categories import unordered_columns
from kerneltd.agents.linear.encoding import heavy_columns
from kerneltd.agents.linear.equations import LSTDEquations, Solution
from kerneltd.agents.linear.folds import Fold, at_states
from kerneltd.agents.linear.metric import Scaling, finite_differences, gradient_metric
from kerneltd.agents.linear.model import Expansion
from kerneltd.agents.linear.network import value_slopes
from kerneltd.agents.linear.validation import CrossValidator
from kerneltd.agents.representations.basis import Basis
from kerneltd.core.types import Floats

Family: TypeAlias = Literal["matern", "gaussian", "dirac"]

# Bandwidths apply to inputs whose total variance is one. With a Matérn kernel the ridge sets
# the smoothness, so one bandwidth serves. The Gaussian's other bandwidths challenge its first.
FAMILIES: dict[str, tuple[Kernel, ...]] = {
    "matern": (MaternKernel(2.0, 1.5),),
    "gaussian": (GaussianKernel(0.7), GaussianKernel(2.0), GaussianKernel(0.25)),
    "dirac": (DiracKernel(),),
}
TRACE_DECAYS: Sequence[float] = (0.0, 0.7, 0.88, 0.96)  # traces of about 1, 3, 8 and 25 steps
TRIAL_RANK = 128  # a trial then takes a thirtieth of the time of the full fit
# The standard errors by which a challenger must beat the incumbent. A test at 2.5 errs once in 160,
# and a search makes a few. The network's metric may even lose a little, since it needs more
# centres than a trial has to show its worth.
_SIGNIFICANT, _SIGNIFICANT_FOR_NETWORK = 2.5, -1.5
# Shares of the largest mean squared slope. The columns below each are dropped in turn, as a trial.
_IDLE_SHARES = (0.002, 0.02, 0.1)
_FEWEST_FOR_METRIC = 500  # steps; with fewer, a learned metric is mostly noise
# The powers of `gradient_metric`. A network can miss a fine pattern, and at 1/2 its metric would
# squash those directions until the kernel missed it too.
_KERNEL_POWER, NETWORK_POWER = 0.5, 0.35
_PILOT_DECAY, _PILOT_RIDGE = 0.9, 1e-5  # of the first fit, which only completes cut returns


@dataclass(frozen=True)
class UserChoices:
    """The user's choices, and what is known of the columns. None leaves one to the data."""

    kernel: Kernel | str | None = None
    scale: Floats | None = None
    regularization: float | None = None
    trace_decay: float | None = None
    rank: int = TRIAL_RANK
    discrete: Collection[int] = ()  # the columns that take separate values, perhaps in an order
    categories: Collection[int] = ()  # those that are said to have none

    def decays(self, decays: Sequence[float]) -> Sequence[float]:
        return decays if self.trace_decay is None else [self.trace_decay]

    def ridges(self, ridges: Sequence[float]) -> Sequence[float]:
        return ridges if self.regularization is None else [self.regularization]


@dataclass(frozen=True)
class Trial:
    scaling: Scaling
    basis: Basis
    solution: Solution

    @property
    def expansion(self) -> Expansion:
        return Expansion.of(self.basis, self.solution.weights[-1, :, 0])


def distinct_rows(states: Floats) -> np.ndarray:
    """A row for each distinct state, in a random order in which frequent ones come early."""
    order = np.random.default_rng(0).permutation(len(states))[:200_000]
    rows = np.ascontiguousarray(states[order] + 0.0).view(f"V{8 * states.shape[1]}")
    return order[np.sort(np.unique(rows.ravel(), return_index=True)[1])]


def pivots(kernel: Kernel, candidates: Floats, rank: int) -> Basis:
    return Basis.empty(kernel, candidates.shape[1]).extended(candidates, rank, pivot=True)[0]


def candidates_for(rank: int) -> int:
    """The size of the sample from which so many centres are picked."""
    return max(2000, 5 * rank)


def kernel_scale(basis: Basis) -> float:
    """The largest K(x, x) in the data, which is the first pivot."""
    return float(basis.kernel.gram_diagonal(basis.centres[:1])[0]) if len(basis) else 1.0


def ridges_for(equations: LSTDEquations) -> list[float]:
    """The regularisations to try, a decade apart.

    The three strongest are left out where the folds could not show them to be wrong: with under 10
    steps, or under 100 if some fold would hold the only terminations.
    """
    basis = equations.basis
    if isinstance(basis.kernel, DiracKernel):  # in units of a state's share of the steps
        ridges = [share / len(basis) for share in (1e-6, 0.01, 0.1, 1, 10, 100)]
    else:
        ridges = [kernel_scale(basis) * 10.0**k for k in range(-9, 1)]
    ends = sum(np.count_nonzero(piece.discounts == 0) for piece in equations.pieces)
    return ridges if equations.steps >= (100 if 0 < ends < equations.folds else 10) else ridges[:-3]


class Search:
    """``best`` is the trial that won, and ``categories`` the columns that it takes for such."""

    def __init__(self, folds: list[Fold], fixed: UserChoices, winsorise: bool = True) -> None:
        self._folds, self._fixed = folds, fixed
        self._states = at_states(folds, [fold.points for fold in folds])
        self._distinct, self.categories = distinct_rows(self._states), list[int]()
        self._unscaled = Scaling.dividing(np.ones(self._states.shape[1]))
        kernels, scaling = self._first_choices()
        self._encode(scaling)
        pilot = self._equations(scaling, kernels[0])
        (guess,) = pilot.solve([_PILOT_DECAY], [_PILOT_RIDGE * kernel_scale(pilot.basis)])
        self.validator = CrossValidator(folds, guess.held_out, winsorise)
        self.best = self._solved(scaling, pilot, TRACE_DECAYS)
        if scaling.encoding is not None:
            self._choose_categories(kernels[0], self._choose_tails(kernels[0]))
        if self.best.scaling.encoding is not None and len(self._states) >= _FEWEST_FOR_METRIC:
            self._choose_metric(kernels[0])
        for kernel in kernels[1:]:
            self._challenge(self.best.scaling, kernel)

    def refitted_metric(self, trial: Trial) -> Scaling:
        """The metric of a trial's own gradients. Columns that it left out stay out."""
        matrix, value, inputs = trial.scaling.matrix, trial.expansion, self._encoded_states()
        slopes = finite_differences(lambda x: value(x @ matrix), inputs)
        return replace(trial.scaling, matrix=gradient_metric(slopes, inputs, _KERNEL_POWER))

    def _first_choices(self) -> tuple[Sequence[Kernel], Scaling]:
        chosen, scale = self._fixed.kernel, self._fixed.scale
        if isinstance(chosen, Kernel):
            kernels: Sequence[Kernel] = [chosen]
        else:
            kernels = FAMILIES[chosen or "matern"]
        if scale is not None:
            return kernels, Scaling.dividing(scale)
        is_scaled = chosen != "dirac" and not isinstance(chosen, Kernel)
        return kernels, Scaling.standard(self._states) if is_scaled else self._unscaled

    def _choose_tails(self, kernel: Kernel) -> list[int]:
        """A long tail may be what flattens the rest of a column, or where the value changes."""
        if not (heavy := heavy_columns(self._states)):
            return []
        scaling = Scaling.standard(self._states, heavy=heavy)
        if not self._challenge(scaling, kernel):
            return []
        self._encode(scaling)
        return heavy

    def _choose_categories(self, kernel: Kernel, heavy: list[int]) -> None:
        """Categories stay categories, unless their order as numbers proves to be better."""
        fixed, as_numbers = self._fixed, self.best
        held_out = zip(self._folds, as_numbers.solution.held_out, strict=True)
        errors = np.concatenate([fold.td_errors(values) for fold, values in held_out])
        ahead = np.concatenate([_successors(fold) for fold in self._folds])
        found = unordered_columns(self._states, ahead, errors, fixed.discrete)
        found = sorted({*fixed.categories, *found})
        if not found:
            return
        scaling = Scaling.standard(self._states, found, heavy)
        if fixed.kernel is None and len(set(scaling.owners)) == 1:
            scaling, kernel = self._unscaled, DiracKernel()
        self._encode(scaling)
        trial = self._solved(scaling, self._equations(scaling, kernel), TRACE_DECAYS)
        if self._lead(as_numbers, trial) > _SIGNIFICANT:
            self._encode(as_numbers.scaling)
        else:
            self.best, self.categories = trial, found

    def _choose_metric(self, kernel: Kernel) -> None:
        width = self.inputs[0].shape[1]
        if width == 2:  # a kernel fit shows the gradients of two inputs, and hardly overfits them
            self._challenge(self.refitted_metric(self.best), kernel, 0.0)
        elif width > 2:
            self._try_network_metric(kernel)

    def _try_network_metric(self, kernel: Kernel) -> None:
        # With more levels of a category than it has centres, a trial finds every other column idle.
        is_crowded = any(len(np.unique(self._states[:, j])) > TRIAL_RANK for j in self.categories)
        standard, inputs = self.best.scaling, self._encoded_states()
        slopes = value_slopes(self._folds, self.inputs, self._fixed.trace_decay)
        strengths = np.bincount(standard.owners, np.square(slopes).sum(axis=0))[standard.owners]
        most, threshold = len(strengths), _SIGNIFICANT_FOR_NETWORK
        for share in (0.0,) if is_crowded else _IDLE_SHARES:
            kept = strengths >= share * strengths.max()
            if kept.sum() <= most:
                matrix = gradient_metric(slopes * kept, inputs, NETWORK_POWER)
                self._challenge(replace(standard, matrix=matrix), kernel, threshold)
                # Another trial is worth its time only if it drops a third of these inputs.
                most, threshold = kept.sum() * 2 // 3, _SIGNIFICANT

    def _challenge(self, scaling: Scaling, kernel: Kernel, threshold: float = _SIGNIFICANT) -> bool:
        """Try these settings, which become ``best`` if they lead by so many standard errors."""
        equations = self._equations(scaling, kernel)
        trial = self._solved(scaling, equations, [self.best.solution.trace_decay])
        if wins := self._lead(trial, self.best) > threshold:
            self.best = trial
        return wins

    def _lead(self, challenger: Trial, incumbent: Trial) -> float:
        return self.validator.lead(challenger.solution.held_out, incumbent.solution.held_out)

    def _encode(self, scaling: Scaling) -> None:
        self._encoding = scaling.encoding
        self.inputs = [scaling.encoded(fold.points) for fold in self._folds]

    def _encoded_states(self) -> Floats:
        return at_states(self._folds, self.inputs)

    def _equations(self, scaling: Scaling, kernel: Kernel) -> LSTDEquations:
        """Centres are the Cholesky pivots of a random sample of the distinct states."""
        rank = self._fixed.rank
        rank = rank if isinstance(kernel, DiracKernel) else min(rank, TRIAL_RANK)
        basis = pivots(kernel, scaling(self._states[self._distinct[: candidates_for(rank)]]), rank)
        if scaling.encoding is self._encoding:
            return LSTDEquations(self._folds, lambda i: self.inputs[i] @ scaling.matrix, basis)
        return LSTDEquations(self._folds, lambda i: scaling(self._folds[i].points), basis)

    def _solved(self, scaling: Scaling, equations: LSTDEquations, decays: Sequence[float]) -> Trial:
        fixed, basis = self._fixed, equations.basis
        if len(basis) > 2 * TRIAL_RANK and len(decays) > 1:  # a table, whose solves are slow
            decays = decays[1:2]
        solutions = equations.solve(fixed.decays(decays), fixed.ridges(ridges_for(equations)))
        return Trial(scaling, equations.basis, self.validator.blend(solutions))


def _successors(fold: Fold) -> Floats:
    """A step that ends its episode counts as staying where it is."""
    return fold.points[np.where(fold.discounts > 0, fold.successors, np.arange(len(fold)))]
