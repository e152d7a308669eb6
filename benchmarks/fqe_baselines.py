"""Fitted Q evaluation with trees and with ridge regression, and AIPW for one-step logs.

Each is a function of a log, a policy, gamma and a horizon, so it can be given as ``estimator=``.
"""

import functools

import numpy as np
from scipy import sparse
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.model_selection import KFold
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

_DRAWS, _ITERATIONS, _MOST_FEATURES = 4, 100, 800


class Problem:
    """Standardised states with one-hot categories, and the policy's actions with their weights.

    Episodes that all terminate at one length get their step number as a column.
    """

    def __init__(self, log, policy, gamma, horizon):
        here, there = log.points()
        self.log, self.discounts = log, gamma * ~log.terminated
        self.is_discrete = hasattr(policy, "probabilities")
        last = log.step.max()
        is_fixed = (log.terminated == (log.step == last)).all()
        self.iterations = horizon or (last + 1 if is_fixed else _ITERATIONS)
        points = np.r_[here, there, here[log.starts()]]
        if self.is_discrete:
            table = policy.probabilities(points)
            self.count = table.shape[1]
            self.options = [(np.full(len(points), k), table[:, k]) for k in range(self.count)]
        else:
            rng = np.random.default_rng(0)
            draws = (policy.sample(points, rng)[:, 0] for _ in range(_DRAWS))
            self.options = [(x, np.full(len(points), 1 / _DRAWS)) for x in draws]
        labels = log.schema.categories if log.schema else {}
        names = log.schema.names if labels else [""] * here.shape[1]
        columns = [
            np.eye(len(labels[name]))[x.astype(int)] if name in labels else x
            for name, x in zip(names, points.T, strict=True)
        ]
        if is_fixed and last:
            columns.append(
                np.eye(last + 2)[np.r_[log.step, log.step + 1, np.zeros(log.starts().sum(), int)]]
            )
        states = np.column_stack(columns)
        self.states = StandardScaler().fit(states[: len(log)]).transform(states)

    def expected(self, features):
        """Their mean under the policy, at the successors and then at the first states."""
        rest = slice(len(self.log), None)
        return sum(
            sparse.diags_array(weights[rest]) @ features(self.states[rest], actions[rest])
            for actions, weights in self.options
        )

    def iterate(self, regress, expected):
        """The value, and the last regression targets."""
        values = np.zeros(expected.shape[0])
        for _ in range(self.iterations):
            targets = self.log.rewards + self.discounts * values[: len(self.log)]
            values = expected @ regress(targets)
        return float(values[len(self.log) :].mean()), targets


def tree_fqe(log, policy, gamma, horizon):
    """Extra trees, which are grown twice and otherwise only refilled (Ernst et al., 2005)."""
    problem = Problem(log, policy, gamma, horizon)
    here, targets = problem.states[: len(log)], log.returns(gamma)[0]

    def inputs(states, actions):
        return np.c_[
            states, actions, np.eye(problem.count)[actions] if problem.is_discrete else actions
        ]

    for _ in range(1 + (problem.iterations > 1)):
        forest = ExtraTreesRegressor(30, min_samples_leaf=5, max_features=0.7, random_state=0)
        forest.fit(inputs(here, log.actions), targets)
        offsets = np.cumsum([0] + [tree.tree_.node_count for tree in forest])

        def leaves(states, actions, forest=forest, offsets=offsets):
            places = (forest.apply(inputs(states, actions)) + offsets[:-1]).ravel()
            rows = np.arange(0, len(places) + 1, len(forest))
            return sparse.csr_array(
                (np.ones(len(places)), places, rows), (len(states), offsets[-1])
            )

        logged = leaves(here, log.actions)
        means = sparse.diags_array(1 / logged.sum(axis=0).clip(1) / len(forest)) @ logged.T
        value, targets = problem.iterate(means.dot, problem.expected(leaves))
    return value


def _ridge_features(problem, degree):
    """Those of the logged steps, and the expected ones: polynomials, shared and for each action.

    Each action's own are linear if there would be too many.
    """
    width, here = problem.states.shape[1], problem.states[: len(problem.log)]
    log, shared = problem.log, PolynomialFeatures(degree).fit(problem.states)
    if not problem.is_discrete:
        joint = PolynomialFeatures(degree + 1).fit(np.zeros((1, width + 1)))

        def powers(x, doses):
            return joint.transform(np.c_[x, (doses - log.actions.mean()) / log.actions.std()])

        return powers(here, log.actions), problem.expected(powers)
    linear = PolynomialFeatures(1).fit(problem.states)
    own = shared if shared.n_output_features_ * problem.count <= _MOST_FEATURES else linear

    def by_action(x, actions):
        values, size = own.transform(x), own.n_output_features_
        places = (actions[:, None] * size + np.arange(size)).ravel(), np.arange(len(x) + 1) * size
        return sparse.csr_array((values.ravel(), *places), (len(x), problem.count * size))

    own_parts = by_action(here, log.actions), problem.expected(by_action)
    return np.split(
        np.c_[shared.transform(problem.states), sparse.vstack(own_parts).toarray()], [len(log)]
    )


def ridge_fqe(log, policy, gamma, horizon, degree=1):
    """The ridge is chosen by leave-one-out error, on the targets of a first run."""
    problem = Problem(log, policy, gamma, horizon)
    logged, expected = _ridge_features(problem, degree)
    mean = logged.mean(axis=0)
    strengths, axes = np.linalg.eigh((centred := logged - mean).T @ centred)
    rotated, expected = centred @ axes, np.c_[(expected - mean) @ axes, np.ones(len(expected))]

    def run(ridge):
        return problem.iterate(
            lambda y: np.r_[y @ rotated / (strengths + ridge), y.mean()], expected
        )

    ridges, y = np.logspace(-2, 4, 13), run(10.0)[1]
    shrunk = 1 / (strengths[:, None] + ridges)
    fitted = rotated @ ((y @ rotated)[:, None] * shrunk) + y.mean()
    errors = (y[:, None] - fitted) / (1 - np.square(rotated) @ shrunk - 1 / len(y))
    return run(ridges[np.square(errors).sum(axis=0).argmin()])[0]


def aipw(log, policy, gamma, horizon):
    """Cross-fitted, with a logistic regression for the logger and a ridge for each action."""
    problem = Problem(log, policy, gamma, horizon)
    states, table, terms = problem.states[: len(log)], policy.probabilities(log.points()[0]), []
    for train, test in KFold(4).split(states):
        logger = LogisticRegressionCV(Cs=[0.003, 0.03, 0.3], cv=2, scoring="neg_log_loss")
        logged = logger.fit(states[train], log.actions[train]).predict_proba(states[test])
        shared = RidgeCV(np.logspace(0, 4, 9)).fit(states[train], log.rewards[train])
        rest, values = log.rewards - shared.predict(states), []
        for action in range(problem.count):
            own = train[log.actions[train] == action]
            values.append(
                RidgeCV(np.logspace(0, 4, 9)).fit(states[own], rest[own]).predict(states[test])
            )
        values, taken = np.transpose(values), (np.arange(len(test)), log.actions[test])
        correction = table[test][taken] / logged[taken] * (rest[test] - values[taken])
        terms.append(shared.predict(states[test]) + (table[test] * values).sum(axis=1) + correction)
    return float(np.concatenate(terms).mean())


BASELINES = {
    "trees": tree_fqe,
    "linear ridge": ridge_fqe,
    "quadratic ridge": functools.partial(ridge_fqe, degree=2),
    "AIPW": aipw,
}
