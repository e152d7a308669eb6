"""The logging policy's probabilities, fitted where the log does not hold them."""

import warnings
from typing import Any

import numpy as np

from kerneltd.core.types import Flags, Floats, Indices

_FITTED = 20_000  # the most steps from which the models learn
_FOLDS, _TREES, _ROUNDS = 3, 48, 40
_LEAST_LEAF, _MOST_PER_TREE = 10, 4000  # steps
_PENALTIES = (0.01, 1.0)  # scikit-learn's C, for a weak and for a strong dependence on the state
_MOST_CELLS = 2_000_000  # steps times actions
_NEVER = 0.02  # of a uniform choice: an action that is logged less often is not covered
_ENOUGH = 20  # steps over the whole log, from which even such an action is covered
_RARE = 0.25  # of an action's share of the log, below which it may be barred in a state
_LEAST_SEARCHED = (
    0.01  # of a policy's steps in such states, which is the error of the guessed share
)
_LEAST_BARRED = 80  # steps in a leaf. An action with a chance of a tenth misses all once in 5,000.
_LEAST_EXPECTED = 12  # times that a smooth policy would take it there: then never, once in 160,000
_DEPTH = 6  # of a tree, which holds a rule on a few readings
_CHUNK = 16_384


class BehaviorModel:
    """A mixture of the actions' shares, logistic regressions and a forest.

    Its weights maximise the held-out likelihood, as in stacking (Wolpert, 1992). A step's own
    probabilities come from models that did not see it.
    """

    def __init__(self, inputs: Floats, taken: Indices, clusters: Indices | None) -> None:
        """``inputs`` are the encoded states, whose total variance is about one.

        The regressions are held out by ``clusters``, if there are any.
        """
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.linear_model import LogisticRegression

        self._inputs = (inputs * np.sqrt(inputs.shape[1])).astype(np.float32)
        self._taken, self._trees = taken, dict[int, Any]()
        self._count = int(taken.max()) + 1
        self._shares = np.bincount(taken) / len(taken)
        most = min(_FITTED, _MOST_CELLS // self._count)
        rows = np.random.default_rng(0).permutation(len(taken))[:most]
        self._places = np.full(len(taken), -1)
        self._places[rows] = np.arange(len(rows))
        x, y, self._rows = self._inputs[rows], taken[rows], rows
        folds = (np.arange(len(rows)) if clusters is None else clusters[rows]) % _FOLDS
        self._models: list[Any] = []
        self._weights = np.ones(1)
        tables = [np.tile(self._shares, (len(rows), 1))]
        self._held_out = np.array(tables)
        if (
            min(len(np.unique(y[folds != k])) for k in range(_FOLDS)) < 2
            or np.ptp(folds) < _FOLDS - 1
        ):
            return
        with warnings.catch_warnings(action="ignore"):  # of rare classes, and of an early stop
            for penalty in _PENALTIES:
                tables.append(np.zeros_like(tables[0]))
                for k in range(_FOLDS):
                    held = folds == k
                    model = LogisticRegression(C=penalty, tol=1e-3).fit(x[~held], y[~held])
                    tables[-1][held] = self._table(model, x[held])
                self._models.append(model)
            forest = RandomForestClassifier(
                _TREES,
                min_samples_leaf=max(_LEAST_LEAF, self._count),
                max_samples=min(len(y) // 2 + 1, _MOST_PER_TREE),
                max_features=None,  # or leaves straddle the edge of a region that lacks an action
                oob_score=True,
                random_state=0,
            ).fit(x, y)
        tables.append(np.zeros_like(tables[0]))
        tables[-1][:, forest.classes_] = np.nan_to_num(forest.oob_decision_function_)
        self._models.append(forest)
        likelihoods = np.array([table[np.arange(len(y)), y] for table in tables])
        self._weights = np.full(len(tables), 1 / len(tables))
        for _ in range(_ROUNDS):  # of expectation maximisation
            self._weights *= (likelihoods / (self._weights @ likelihoods + 1e-300)).mean(axis=1)
        self._held_out = np.array(tables)

    def at(self, steps: Indices, sharp: bool = False) -> Floats:
        """The (n, A) probabilities at some of the logged steps.

        The ``sharp`` ones are the best model's alone, as a mixture has no zeros.
        """
        weights = np.eye(len(self._weights))[self._weights.argmax()] if sharp else self._weights
        table = np.tensordot(weights, self._held_out[:, self._places[steps]], 1)
        are_new = self._places[steps] < 0
        if are_new.any():
            inputs = self._inputs[steps[are_new]]
            parts = [self._shares, *(self._table(model, inputs) for model in self._models)]
            table[are_new] = sum(w * x for w, x in zip(weights, parts, strict=True))
        return table

    def takes(self, steps: Indices, choices: Floats) -> Flags:
        """Whether the log shows each action in the states of some steps.

        Only the actions in a policy's ``choices`` there are looked at closely.
        """
        count = choices.shape[1]
        table = self.at(steps, sharp=True)[:, :count]
        takes = table >= min(_NEVER / count, _ENOUGH / len(self._inputs))
        is_rare = takes & (table < _RARE * self._shares[:count])
        for action in np.flatnonzero(np.mean(choices * is_rare, axis=0) >= _LEAST_SEARCHED):
            takes[:, action] &= ~self._is_barred(steps, int(action))
        return takes

    def _is_barred(self, steps: Indices, action: int) -> Flags:
        """Whether each state is in a tree's leaf that never had the action, though it should have.

        A forest averages over leaves that straddle such a region's edge, so it has no zeros. An
        action that only fades out is not barred, which the logistic regression shows.
        """
        from sklearn.tree import DecisionTreeClassifier

        def features(rows: Indices) -> Floats:  # The model's own score finds slanting edges.
            return np.c_[self._inputs[rows], self.at(rows)[:, action]]

        if action not in self._trees:
            tree = DecisionTreeClassifier(
                criterion="entropy",
                min_samples_leaf=_LEAST_BARRED,
                max_depth=_DEPTH,
                random_state=0,
            )
            is_taken, inputs = self._taken[self._rows] == action, features(self._rows)
            leaves = tree.fit(inputs, is_taken).apply(inputs)
            expected = np.bincount(leaves, self._held_out[len(_PENALTIES), :, action])
            is_barred = (np.bincount(leaves, is_taken) == 0) & (expected >= _LEAST_EXPECTED)
            self._trees[action] = tree, is_barred
        tree, is_barred = self._trees[action]
        return np.asarray(is_barred[tree.apply(features(steps))])

    def of(self, taken: Indices) -> Floats:
        """The probability of each step's own action."""
        chunks = np.array_split(np.arange(len(taken)), 1 + len(taken) // _CHUNK)
        return np.concatenate([self.at(x)[np.arange(len(x)), taken[x]] for x in chunks])

    def _table(self, model: Any, inputs: Floats) -> Floats:
        table = np.zeros((len(inputs), self._count))
        table[:, model.classes_] = model.predict_proba(inputs)
        return table
