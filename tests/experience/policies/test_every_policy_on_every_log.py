"""Each kind of policy, on each kind of action and observation, against the same one by hand."""

import functools
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WARDS = np.array(["cardiac", "general", "icu"])
PREFERRED = np.array([2, 0, 1])  # by level; an order that no mix-up of actions leaves alone


@dataclass(frozen=True)
class Actions:
    """The three that are taken, in the order of a policy's probabilities."""

    taken: tuple
    space: object = None
    is_quantity: bool = False


ACTIONS = {
    "from 0": Actions((0, 1, 2)),
    "from 1": Actions((1, 2, 3)),
    "with gaps": Actions((7, 40, 10**9)),
    "declared from 1": Actions((1, 2, 3), spaces.Discrete(3, start=1)),
    "listed numbers": Actions((5, 0, 2), (5, 0, 2)),
    "labels": Actions(("high", "low", "none")),
    "listed labels": Actions(("none", "low", "high"), ("none", "low", "high")),
    "one-hot": Actions(((1, 0, 0), (0, 1, 0), (0, 0, 1))),
    "pairs": Actions(((0, 0), (0, 1), (0, 2)), spaces.MultiDiscrete([1, 3])),
    "quantities": Actions((0.5, 1.5, 2.5), None, True),
    "whole doses": Actions((2, 4, 6), spaces.Box(0, 9), True),
}
OBSERVATIONS = ["numbers", "vectors", "named", "tuples", "dicts"]


def observed(kind, level, other):
    """The level decides what the policies do. It is the first number, or the ward."""
    if kind == "named":
        return pd.DataFrame({"ward": WARDS[level], "age": other})
    if kind == "tuples":
        return list(zip(level, other, strict=True))
    return {"numbers": level, "vectors": np.c_[level, other], "dicts": {"a": level, "b": other}}[
        kind
    ]


def levels(observations):
    rows = [list(x.values()) if isinstance(x, dict) else x for x in observations]
    return np.reshape(np.array(rows, float), (len(rows), -1))[:, 0].astype(int)


@functools.cache
def log_of(kind, name):
    rng, actions = np.random.default_rng(0), ACTIONS[name]
    level = rng.integers(3, size=300)
    other = rng.integers(2, size=300)
    chosen = rng.integers(3, size=300)
    states, rewards = observed(kind, level, other), rng.normal(level * chosen + (chosen == 1), 0.1)
    taken = np.array(actions.taken)[chosen]
    return ktd.Transitions(states, rewards, states, True, actions=taken, action_space=actions.space)


class Probabilities:
    def __init__(self, table):
        self.table = table

    def probabilities(self, observations):
        return self.table[levels(observations)]


class Sampler:
    def __init__(self, taken):
        self.taken = np.array(taken)

    def sample(self, observations, rng):
        return self.taken[PREFERRED[levels(observations)]]


class Predictor(Sampler):
    sample, calls = None, 0

    def predict(self, X):
        self.calls += 1
        assert self.calls < 20
        return self.taken[PREFERRED[X[:, 0].astype(int)]]


class Lookup(torch.nn.Module):
    def __init__(self, outputs, dtype=torch.float32):
        super().__init__()
        self.outputs, self.dropout = torch.tensor(outputs, dtype=dtype), torch.nn.Dropout()

    def forward(self, x):
        level = x["a"] if isinstance(x, dict) else x
        return self.outputs[self.dropout(level[:, 0]).long()]


def rule(kind, actions):
    def by_name(patient):
        return actions.taken[{"cardiac": 2, "general": 0, "icu": 1}[patient["ward"]]]

    return by_name if kind == "named" else lambda x: actions.taken[PREFERRED[levels([x])[0]]]


def fitted(estimator, kind, targets):
    """On columns in another order, where they have names."""
    level, other = np.indices((3, 2)).reshape(2, -1)
    inputs = level[:, None] if kind == "numbers" else np.c_[level, other]
    if kind == "named":
        inputs = observed(kind, level, other)[["age", "ward"]]
        estimator = make_pipeline(make_column_transformer((OrdinalEncoder(), ["ward"])), estimator)
    return estimator.fit(inputs, np.array(targets)[PREFERRED[level]])


def logistic(kind, actions):
    model = fitted(LogisticRegression(), kind, actions.taken)
    level, other = np.arange(3), np.zeros(3, int)
    inputs = (
        observed(kind, level, other)
        if kind == "named"
        else np.c_[level, other][:, : model.n_features_in_]
    )
    inputs = inputs[["age", "ward"]] if kind == "named" else inputs
    order = [list(model.classes_).index(action) for action in actions.taken]
    return model, model.predict_proba(inputs)[:, order]


SCORES = np.array([[0.0, 1, 2], [3, 0, 1], [1, 2, -1]])
SOFT = np.exp(SCORES) / np.exp(SCORES).sum(axis=1, keepdims=True)
# Each gives a policy, and its probabilities by level unless it takes the preferred action.
POLICIES = {
    "rule": lambda kind, x: (rule(kind, x), None),
    "batch predict": lambda kind, x: (Predictor(x.taken), None),
    "classifier": lambda kind, x: (fitted(DecisionTreeClassifier(), kind, x.taken), None),
    "logistic": logistic,
    "regressor": lambda kind, x: (fitted(DecisionTreeRegressor(), kind, x.taken), None),
    "torch actions": lambda kind, x: (Lookup(np.array(x.taken)[PREFERRED], torch.float64), None),
    "torch softmax": lambda kind, x: (
        torch.nn.Sequential(Lookup(SCORES), torch.nn.Softmax(1)),
        SOFT,
    ),
    "torch logits": lambda kind, x: (ktd.ModelPolicy(Lookup(SCORES), outputs="logits"), SOFT),
    "torch q": lambda kind, x: (ktd.ModelPolicy(Lookup(SCORES), outputs="q_values"), None),
    "torch scores": lambda kind, x: (Lookup(SCORES + 0.5), None),
    "table": lambda kind, x: (SOFT, SOFT),
}


def exists(policy, name):
    """The libraries have no such model for some kinds of action."""
    first = ACTIONS[name].taken[0]
    if isinstance(first, str):
        return policy not in ("regressor", "torch actions")
    is_class = isinstance(first, int) or (policy == "classifier" and isinstance(first, tuple))
    return is_class or policy not in ("classifier", "logistic")


def refusal(policy, kind, name):
    is_quantity = ACTIONS[name].is_quantity
    if policy == "table" and kind != "numbers" and not is_quantity:
        return "rows for the states"
    if is_quantity and policy in ("logistic", "classifier", "table"):
        return "actions are continuous"
    if is_quantity and policy.startswith("torch") and policy != "torch actions":
        return "3 dimensions|is for discrete actions"
    return "outputs='logits'" if policy == "torch scores" else None


@functools.cache
def by_hand(kind, name, table):
    policy = Sampler(ACTIONS[name].taken) if table is None else Probabilities(np.array(table))
    return ktd.policy_value(log_of(kind, name), policy)


@pytest.mark.parametrize("kind", OBSERVATIONS)
@pytest.mark.parametrize("policy", POLICIES)
def test_it_equals_the_policy_written_by_hand_or_is_refused(policy, kind):
    """It meets each kind of action on plain numbers, and on one other kind of observation."""
    names = list(ACTIONS)[OBSERVATIONS.index(kind) - 1 :: 4] if kind != "numbers" else ACTIONS
    for name in (name for name in names if exists(policy, name)):
        given, table = POLICIES[policy](kind, ACTIONS[name])
        log = log_of(kind, name)
        if message := refusal(policy, kind, name):
            with pytest.raises(ValueError, match=message):
                ktd.policy_value(log, given)
            continue
        value = ktd.policy_value(log, given)
        expected = by_hand(kind, name, table if table is None else tuple(map(tuple, table)))
        assert (value.estimate, value.low) == pytest.approx(
            (expected.estimate, expected.low), 1e-4
        ), name
        level, chances = levels(log.observations), np.eye(3)[PREFERRED] if table is None else table
        truth = (chances * (np.outer(range(3), range(3)) + np.eye(3)[1])).sum(axis=1)[level].mean()
        assert value.estimate == pytest.approx(truth, abs=0.05), name


class Levels(gym.Env):
    """One step, whose reward tells the level and the action apart."""

    observation_space = spaces.Box(0, 2, (2,))

    def __init__(self, actions):
        self.action_space = actions.space or spaces.Discrete(3)
        self.taken = np.reshape(actions.taken, (3, -1))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.float32([self.np_random.integers(3), 0])
        return self.state, {}

    def step(self, action):
        (chosen,) = np.flatnonzero(np.isclose(self.taken, action).all(axis=1))
        return self.state, float(self.state[0] * chosen + (chosen == 1)), True, False, {}


@pytest.mark.parametrize("name", ["from 0", "declared from 1", "pairs", "whole doses"])
@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "table"])
def test_the_same_on_envs(policy, name):
    if not exists(policy, name):
        return
    env, (given, table) = Levels(ACTIONS[name]), POLICIES[policy]("vectors", ACTIONS[name])
    given = (
        given
        if policy != "batch predict"
        else type("Free", (Predictor,), {"calls": -(10**6)})(given.taken)
    )
    if refusal(policy, "vectors", name):
        with pytest.raises(ValueError, match=r"outputs=|not in the env's|gives probabilities"):
            ktd.policy_value(env, given, steps=10)
        return
    log = ktd.collect(env, 400, given)
    level = levels(log.observations)
    chosen = (np.reshape(log.actions.tolist(), (400, 1, -1)) == env.taken).all(axis=2)
    found = np.array([chosen[level == k].mean(axis=0) for k in range(3)])
    assert found == pytest.approx(np.eye(3)[PREFERRED] if table is None else table, abs=0.13)
    if table is not None:
        assert log.action_probabilities == pytest.approx(table[level][chosen], 1e-5)


def test_a_linear_regression_gives_doses_between_the_logged_ones():
    rng = np.random.default_rng(0)
    x, doses = rng.normal(size=(2000, 1)), rng.integers(0, 11, 2000)
    log = ktd.Transitions(
        x, rng.normal(doses * x[:, 0], 0.3), x, True, actions=doses, action_space=spaces.Box(0, 10)
    )
    value = ktd.policy_value(log, LinearRegression().fit([[0], [1]], [5, 6.5]))
    assert value.estimate == pytest.approx(np.mean((5 + 1.5 * x) * x), abs=0.1)
    assert value.actions["action"]["mean"] == pytest.approx(5 + 1.5 * x.mean())
