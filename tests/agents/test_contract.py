"""The evaluator contract, input as people pass it, and rejected input."""

import numpy as np
import pandas as pd
import pytest
from reference import assert_agree
from support import EVALUATORS, GRID, K2, harmonics, laplace

import kerneltd as ktd

every_evaluator = pytest.mark.parametrize("make", EVALUATORS.values(), ids=EVALUATORS)


@every_evaluator
def test_ours_pass_the_checker(make):
    ktd.check_evaluator(make)
    assert isinstance(make(), ktd.Evaluator)
    assert make().predict(GRID).tolist() == [0] * len(GRID)


class Sound:
    def __init__(self):
        self.gamma, self.weights = 0.5, np.zeros(3)

    def update(self, observation, reward, next_observation, terminated=False, truncated=False):
        here, there = harmonics(np.array([observation, next_observation]))
        target = reward + (not terminated) * self.gamma * there @ self.weights
        self.weights = self.weights + 0.1 * (target - here @ self.weights) * here

    def predict(self, observations):
        return harmonics(observations) @ self.weights


def forgetful(self, observations):
    self.weights = 0.5 * self.weights
    return Sound.predict(self, observations)


def noisy(self):
    self.gamma, self.weights = 0.5, np.random.default_rng().normal(size=3)


def hoarding(self, observation, reward, next_observation, terminated=False, truncated=False):
    Sound.update(self, vars(self).get("last", observation), reward, observation, terminated)
    self.last = next_observation if not terminated else observation


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"predict": None}, "lacks predict"),
        ({"predict": lambda s, x: Sound.predict(s, x)[:, None]}, r"shape \(n,\)"),
        ({"predict": lambda s, x: list(Sound.predict(s, x))}, "NumPy array"),
        ({"predict": lambda s, x: np.full(len(x), np.nan)}, "NaN"),
        ({"predict": lambda s, x: Sound.predict(s, x - x.mean())}, "other observations"),
        ({"predict": forgetful}, "predict changes"),
        ({"update": lambda s, x, r, y: None}, "five arguments.*terminated=False"),
        ({"update": lambda s, *a: None}, "nothing is learned"),
        ({"update": lambda s, x, r, y, a, b: Sound.update(s, x, r, y)}, "terminated is true"),
        ({"update": lambda s, x, r, y, a, b: Sound.update(s, x, r, y, a and not b)}, "must win"),
        ({"update": hoarding}, "Copy what you keep"),
        ({"update_batch": lambda s, batch: None}, "update_batch differs"),
        ({"__init__": noisy}, "Seed it"),
    ],
)
def test_the_checker_explains_each_fault(members, message):
    ktd.check_evaluator(Sound)
    with pytest.raises((ValueError, TypeError), match=message):
        ktd.check_evaluator(type("Broken", (Sound,), members))


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda a: tuple(a.tolist()),
    "column": lambda a: a[:, None],
    "nested": lambda a: a[:, None].tolist(),
    "float32": lambda a: a.astype(np.float32),
    "big_endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "read_only": read_only,
    "strided": lambda a: np.repeat(a, 2)[::2],
    "series": lambda a: pd.Series(a, index=np.arange(len(a))[::-1]),
    "nullable": lambda a: pd.Series(a).convert_dtypes(),
    "frame": lambda a: pd.DataFrame({"x": a}),
}


@pytest.mark.parametrize("name", ["tree", "table", "dense", "linear", "lstd"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_untidy_batches_give_the_clean_result(name, form):
    rng = np.random.default_rng(0)
    x, flags = rng.integers(64, size=41) / 64, rng.integers(2, size=(2, 40))
    columns = x[:-1], rng.integers(5, size=40), x[1:], *flags
    clean, untidy = EVALUATORS[name](), EVALUATORS[name]()
    clean.update_batch(ktd.Transitions(x[:-1], 1.0 * columns[1], x[1:], *(flags == 1)))
    untidy.update_batch(ktd.Transitions(*map(form, columns)))
    assert_agree(untidy.predict(form(x)), clean.predict(x))


@every_evaluator
def test_scalars_and_small_arrays_are_one_observation(make):
    clean, untidy = make(), make()
    for _ in range(6):  # two updates, even with skipping
        clean.update(np.array([0.25]), 1.0, np.array([0.0]), False, True)
        untidy.update(0.25, np.array([1]), [0], 0, np.float32(1))
    assert untidy.predict(0.25) == clean.predict(np.array([[0.25]])) != 0
    assert untidy.predict([]).shape == (0,)


def test_an_ambiguous_shape_says_so():
    agent = ktd.KernelTD(ktd.GaussianKernel(), 0.5)
    agent.update([1, 2, 3], 1, [1, 2, 4])
    with pytest.raises(ValueError, match=r"ambiguous.*\[observation\]"):
        agent.predict([1, 2, 3])
    with pytest.raises(ValueError, match="ambiguous"):
        ktd.Transitions([1, 2, 3], 1, [1, 2, 4])


@every_evaluator
def test_rejected_input_leaves_the_agent_as_it_was(make, data):
    agent, untouched = make(), make()
    spoilt = data[np.arange(300)]
    spoilt.rewards[250] = np.nan
    wide = ktd.Transitions(np.ones((3, 2)), np.ones(3), np.ones((3, 2)))
    for part in (data[:200], data[200:]):
        agent.update_batch(part), untouched.update_batch(part)
        for bad in (
            (0.1, np.nan, 0.2),
            (np.inf, 1, 0.2),
            (0.1, 1, [0.2, 0.3]),
            ([0.1, 0.2], 1, [0.2, 0.3]),
            (0.1, "1", 0.2),
            (0.1, [1, 2], 0.2),
            (0.1, 1, None),
            (0.1, 1j, 0.2),
            (0.1, 1, 0.2, 0.5),
            (0.1, 1, 0.2, False, "no"),
        ):
            with pytest.raises((ValueError, TypeError)):
                agent.update(*bad)
        for bad in (spoilt, wide, list(data)):
            with pytest.raises((ValueError, TypeError)):
                agent.update_batch(bad)
    assert agent.steps == len(data)
    assert_agree(agent.predict(data.observations), untouched.predict(data.observations))


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": lambda X, Y: laplace(X, Y) + np.where(X > 5, np.nan, 0), "averaging": "tail"},
        {"kernel": lambda X, Y: laplace(X, Y) + np.where(X > 5, np.nan, 0), "rank": 30},
        {"kernel": ktd.LinearKernel(lambda x: np.where(x > 5, np.nan, x))},
        {"kernel": K2, "step_size": lambda k: 0.1 if k < 900 else -1},
    ],
)
@pytest.mark.filterwarnings("ignore:.*(after their episode has terminated|may be a time limit)")
def test_users_code_that_fails_halfway_loses_nothing(settings, data):
    agent, untouched = (ktd.KernelTD(gamma=0.5, **settings) for _ in range(2))
    bad = ktd.Transitions.concatenate([data, data, ktd.Transitions(9, 1, 9)])
    agent.update_batch(data[:150]), untouched.update_batch(data[:150])
    with pytest.raises(ValueError, match=r"nan|step_size at update 900"):
        agent.update_batch(bad)
    agent.update_batch(data), untouched.update_batch(data)
    assert_agree(agent.predict(GRID), untouched.predict(GRID), 1e-14)


@pytest.mark.parametrize("make", [ktd.KernelLSTD, lambda g: ktd.KernelTD(ktd.DiracKernel(), g)])
def test_a_mistyped_key_is_refused_also_after_loading(make, tmp_path):
    agent, good, bad = make(0.5), {"k": 1, "pos": {"x": 2}}, {"k": 1, "Pos": {"x": 2}}
    with pytest.raises(ValueError, match="same keys"):
        agent.update(good, 1.0, bad)
    for _ in range(3):
        agent.update(good, 1.0, good)
    agent.save(tmp_path / "agent.npz")
    agent = ktd.load(tmp_path / "agent.npz")
    with pytest.raises(ValueError, match="'pos', 'pos/x'"):
        agent.predict([bad])
    with pytest.raises(ValueError, match="same keys"):
        agent.update_batch(ktd.Transitions([bad], [1.0], [bad]))
    with pytest.raises(ValueError, match="same keys"):
        agent.update_batch(ktd.Transitions([good], [1.0], [bad]))
    assert agent.predict([{"pos": {"x": 2}, "k": 1}]) == agent.predict([[1, 2]]) != 0


def test_the_checker_notices_truncation_taken_for_termination():
    class Hasty(ktd.KernelTD):
        def update(self, here, reward, there, terminated=False, truncated=False):
            super().update(here, reward, there, terminated or truncated)

    with pytest.raises(ValueError, match="treats truncated as terminated"):
        ktd.check_evaluator(lambda: Hasty(K2, 0.5))
    with pytest.raises(TypeError, match="lambda: "):
        ktd.check_evaluator(Hasty)
    ktd.check_evaluator(lambda: ktd.KernelTD(ktd.DiracKernel(), 0.5, trace_decay=0.9))


def test_a_subclass_that_overrides_update_is_not_bypassed(circle):
    class Doubled(ktd.LinearTD):
        def update(self, here, reward, *rest):
            super().update(here, 2 * reward, *rest)

    agents = Doubled(harmonics, 0.5), ktd.LinearTD(harmonics, 0.5)
    for agent in agents:
        ktd.evaluate(agent, circle, 50)
    assert_agree(agents[0].predict(GRID), 2 * agents[1].predict(GRID), 1e-12)
