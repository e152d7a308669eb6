"""Features of states and actions, a piece of the log at a time, and their regularisation.

Q(s, a) is a value plus an action's effect. Each has a linear part and a kernel with its own metric.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from kerneltd.agents.kernels import MaternKernel
from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.linear.equations import whitened
from kerneltd.agents.linear.folds import FOLDS, Fold, make_folds, make_pieces, sampled
from kerneltd.agents.linear.metric import gradient_metric
from kerneltd.agents.linear.network import regression_slopes
from kerneltd.agents.linear.search import NETWORK_POWER, Search, UserChoices, distinct_rows, pivots
from kerneltd.agents.linear.weights import weighted
from kerneltd.agents.offpolicy.action_features import Contrasts, octaves
from kerneltd.agents.offpolicy.objective import Objective
from kerneltd.agents.offpolicy.priors import prior_variances
from kerneltd.core.threads import parallel_map
from kerneltd.core.types import Floats, Indices
from kerneltd.experience.transitions import changed

_KERNEL = MaternKernel(1.5, 1.5)
_STEPS_PER_CENTRE, _LEAST_CENTRES = 25, 10
_CANDIDATES = 6  # states for each centre that is chosen from them
_SEARCHED = 20_000  # the steps from which metrics are learned
_LEAST_SEARCHED = 100
_METRICS_SHARE = 0.7  # of the rank, for each of the two metrics of the value
_EFFECTS_SHARE = 2  # the effects' centres for each of the state's, up to the rank
_LEAST_NOISE = 0.1  # of the mean squared TD error, which bounds a step's weight
_MOST_KEPT = 60_000  # the most steps whose features stay in memory
_MOST_LINEAR = 1600  # features of actions times columns, beyond which only directions are used


class KernelFeatures:
    """A kernel's features under one metric of the encoded states, the most important first."""

    def __init__(self, matrix: Floats, inputs: Floats, rank: int) -> None:
        self._matrix, some = matrix, inputs[distinct_rows(inputs)[: _CANDIDATES * rank]]
        self._basis = pivots(_KERNEL, some @ matrix, rank)
        self.size = len(self._basis)

    def __call__(self, inputs: Floats) -> np.ndarray:
        return whitened(self._basis, inputs @ self._matrix)[:, :-1]


class StateFeatures:
    """The work on a log that depends neither on the policy nor on the actions.

    Rewards are in units of their spread, less any offset that only adds a constant to all values.
    """

    def __init__(self, objective: Objective, rank: int) -> None:
        self.objective, self.episodes = objective, objective.episodes
        data, gamma = self.episodes.data, self.episodes.gamma
        is_plain = data.terminated.all() or not data.terminated.any()
        self.offset = float(data.rewards.mean()) * is_plain
        self.unit = float(np.abs(data.rewards - self.offset).max()) or 1.0
        data = changed(data, {"rewards": (data.rewards - self.offset) / self.unit})
        self.pieces = make_pieces(data, gamma)
        self.edges = np.cumsum([0, *map(len, self.pieces)])
        self.rank, self.centres = (
            rank,
            min(rank, max(len(data) // _STEPS_PER_CENTRE, _LEAST_CENTRES)),
        )
        is_known = ~self.episodes.is_lost
        some = sampled(data if is_known.all() else data[is_known], _SEARCHED)
        ahead = objective.pilot_horizon or len(some)
        self._pilot_gamma = gamma if some.terminated.any() else min(gamma, 1 - 1 / ahead)
        points = some.points()[0]
        categories = Columns().completed(points.shape[1], data.schema, "").categories
        folds = make_folds(some, self._pilot_gamma)
        # The off-policy fit was calibrated with plain losses, and is sensitive to its pilot.
        search = Search(folds, UserChoices("matern", categories=categories), winsorise=False)
        self._pilot, self.encoding = search.best, search.best.scaling.encoding
        assert self.encoding is not None
        self.owners, inputs = self.encoding.owners, self.encoding(points)
        metrics = [np.eye(inputs.shape[1])]
        if inputs.shape[1] > 1 and len(data) >= _LEAST_SEARCHED:
            metrics.append(search.refitted_metric(search.best).matrix)
        share = _METRICS_SHARE if len(metrics) > 1 else 1
        self.expansions = parallel_map(
            lambda x: KernelFeatures(x, inputs, int(share * self.centres) or 1), metrics
        )
        self.pieces = weighted(self.pieces, folds, self._pilot, 0.0, _LEAST_NOISE)
        self.pieces = [
            replace(x, weights=np.asarray(x.weights) * is_known[self.steps(i)])
            for i, x in enumerate(self.pieces)
        ]
        self.of_piece = cached(lambda i: self(self.pieces[i].points), self.pieces)

    def __call__(self, points: Floats) -> np.ndarray:
        """The encoded columns, each expansion, and a constant."""
        inputs = self.inputs(points)
        parts = inputs, *(expand(inputs) for expand in self.expansions), np.ones((len(inputs), 1))
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def inputs(self, points: Floats) -> Floats:
        assert self.encoding is not None
        return self.encoding(points)

    def steps(self, piece: int) -> slice:
        return slice(*self.edges[piece : piece + 2])

    def roots(self, piece: int) -> np.ndarray:
        """The square roots of a piece's weights, as a column."""
        return np.sqrt(np.asarray(self.pieces[piece].weights))[:, None]

    def pilot(self, piece: int) -> tuple[Floats, Floats]:
        """Each step's TD target and its state's value, by a rough fit for the logging policy."""
        fold, trial = self.pieces[piece], self._pilot
        values = trial.expansion(trial.scaling(fold.points))
        onward = np.minimum(fold.discounts, self._pilot_gamma) * values[fold.successors]
        return fold.rewards + onward, values[: len(fold)]


class Design:
    """The features of pairs: those of the action's effect, and then the state's own."""

    def __init__(self, states: StateFeatures, contrasts: Contrasts, taken: np.ndarray) -> None:
        self.states, self.contrasts, self._taken = states, contrasts, taken
        count, pieces = len(contrasts.sizes), states.pieces
        self._directions: Floats | None = None
        self._expansion: KernelFeatures | None = None
        self._counts = np.zeros(count, int)
        if count:
            self._learn_effects()
        self._of_piece = cached(
            lambda i: self._effect_features(states.inputs(pieces[i].points)), pieces
        )
        self.groups = self._groups()
        self.size = self.groups.shape[1] + 1
        self.grams, moments, squares = self._sums()
        variances, noise = prior_variances(
            self.grams[-1], moments, squares, int(np.sum(~states.episodes.is_lost)), self.groups
        )
        self.penalty = np.r_[noise / variances, 0.0]
        """What a Bayesian regression adds to the diagonal of the Gram matrix."""

    def __call__(self, points: Floats, contrasts: Floats) -> np.ndarray:
        effects = self._effect_features(self.states.inputs(points))
        return self._joined(self.states(points), effects, contrasts)

    def of_piece(self, piece: int, contrasts: Floats) -> tuple[np.ndarray, np.ndarray]:
        """The features of a piece's steps, and those of its points with the given contrasts."""
        states, effects = self.states.of_piece(piece), self._of_piece(piece)
        taken = self.contrasts(self._taken[self.states.steps(piece)])
        return self._joined(states, effects, taken), self._joined(states, effects, contrasts)

    def of_steps(self, piece: int) -> np.ndarray:
        return self.of_piece(piece, np.zeros((0, len(self._counts))))[0]

    @cached_property
    def state_columns(self) -> slice:
        width = len(self.states.owners) + sum(x.size for x in self.states.expansions) + 1
        return slice(self.size - width, None)

    def _learn_effects(self) -> None:
        """Fit the effects' metric with a network, and keep a few directions if there are many."""
        states, pieces, count = self.states, self.states.pieces, len(self.contrasts.sizes)
        order = np.random.default_rng(0).permutation(len(pieces))
        chosen = order[: 1 + np.searchsorted(np.cumsum([len(pieces[i]) for i in order]), _SEARCHED)]
        inputs = np.concatenate([states.inputs(pieces[i].points[: len(pieces[i])]) for i in chosen])
        taken = np.concatenate([self.contrasts(self._taken[states.steps(i)]) for i in chosen])
        errors = np.concatenate([np.subtract(*states.pilot(i)) for i in chosen])
        errors *= np.concatenate([~states.episodes.is_lost[states.steps(i)] for i in chosen])
        if count * inputs.shape[1] > _MOST_LINEAR:
            axes = np.linalg.svd((taken * errors[:, None]).T @ inputs, full_matrices=False)[2]
            self._directions = axes[: _MOST_LINEAR // count].T
        metric = np.eye(inputs.shape[1])
        if inputs.shape[1] > 1 and len(inputs) >= _LEAST_SEARCHED:
            slopes = regression_slopes(inputs, taken, errors)
            metric = gradient_metric(slopes, inputs, NETWORK_POWER)
        shares = np.sqrt(self.contrasts.sizes) / np.sqrt(self.contrasts.sizes).sum()
        centres = min(_EFFECTS_SHARE * states.centres, states.rank)
        wanted = (centres * shares.clip(max=0.5)).astype(int)
        if wanted.any():
            self._expansion = KernelFeatures(metric, inputs, wanted.max())
            self._counts = wanted.clip(max=self._expansion.size)

    def _effect_features(self, inputs: Floats) -> np.ndarray:
        """A constant, the linear part, and the expansion."""
        linear = inputs if self._directions is None else inputs @ self._directions
        parts = [np.ones((len(inputs), 1)), linear]
        parts += [] if self._expansion is None else [self._expansion(inputs)]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def _joined(self, states: np.ndarray, effects: np.ndarray, contrasts: Floats) -> np.ndarray:
        """For as many of the states as there are rows of ``contrasts``."""
        count, weights, place = len(contrasts), contrasts.astype(np.float32), 0
        joined = np.empty((count, self.size), np.float32)
        for j, width in enumerate(1 + self._linear_width + self._counts):
            np.multiply(effects[:count, :width], weights[:, [j]], joined[:, place : place + width])
            place += width
        joined[:, place:] = states[:count]
        return joined

    @property
    def _linear_width(self) -> int:
        return len(self.states.owners) if self._directions is None else self._directions.shape[1]

    def _groups(self) -> Indices:
        """For each feature but the constant: its block, its part of that, its contrast's rank."""
        owners, rows = self.states.owners, []
        columns = owners if self._directions is None else octaves(self._linear_width)
        for rank, centres in zip(self.contrasts.ranks, self._counts, strict=True):
            rows += [(0, 0, rank), *((1, x, rank) for x in columns)]
            rows += [(2, x, rank) for x in octaves(centres) // 2]
        rows += [(3, x, 0) for x in owners]
        for block, expansion in enumerate(self.states.expansions, 4):
            rows += [(block, x, 0) for x in octaves(expansion.size) // 2]
        table = np.array(rows)
        keys = table[:, :1], table[:, :2], table[:, ::2]
        return np.array([np.unique(x, axis=0, return_inverse=True)[1].ravel() for x in keys])

    def _sums(self) -> tuple[Floats, Floats, float]:
        """The Gram matrix of each fold and last of all, and the sums for the pilot's targets."""
        pieces, folds = self.states.pieces, min(len(self.states.pieces), FOLDS)
        grams = np.zeros((folds + 1, self.size, self.size))
        moments = np.zeros((folds, self.size + 1))

        def add(fold: int) -> None:
            for i in range(fold, len(pieces), folds):
                steps = self.of_steps(i)
                targets = self.states.pilot(i)[0] * self.states.roots(i)[:, 0]
                steps *= self.states.roots(i)
                grams[fold] += steps.T @ steps
                moments[fold] += np.r_[targets @ steps, targets @ targets]

        parallel_map(add, range(folds))
        grams[-1], total = grams[:-1].sum(axis=0), moments.sum(axis=0)
        return grams, total[:-1], float(total[-1])


def cached(
    features: Callable[[int], np.ndarray], pieces: list[Fold]
) -> Callable[[int], np.ndarray]:
    """The same function of a piece's number, with its results held in memory if they are few."""
    if sum(map(len, pieces)) > _MOST_KEPT:
        return features
    return parallel_map(features, range(len(pieces))).__getitem__
