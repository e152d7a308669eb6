"""KernelLSTD on columns as real observations have them: ids, noise, outliers and many at once."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from support import one_step

import kerneltd as ktd
from kerneltd.agents.linear.encoding import Encoding
from kerneltd.agents.linear.metric import LocalTrend


def unexplained(agent, states, values):
    return np.mean((agent.predict(states) - values) ** 2) / values.var()


@pytest.mark.parametrize("bare", [False, True], ids=["env", "arrays"])
def test_ids_get_the_dirac_kernel_however_noisy_the_returns(bare):
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.full(200, 0.05), 200)
    env = gym.make("FiniteMRP-v0", transitions=moves, rewards=rng.normal(size=200))
    source = ktd.collect(env, 3000) if bare else env
    truth = env.unwrapped.true_value(range(200), 0.98)
    ours, dirac = ktd.KernelLSTD(0.98), ktd.KernelLSTD(0.98, "dirac")
    errors = [ktd.evaluate(x, source, 3000, truth=truth).squared_error for x in (ours, dirac)]
    assert errors[0] <= 1.1 * errors[1]
    assert np.corrcoef(ours.predict(range(200)), truth)[0, 1] > 0.8
    assert (ours.chosen["kernel"], ours.chosen["categories"]) == (
        ktd.DiracKernel(),
        ["observation"],
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_long_random_walk_keeps_its_order(seed):
    agent = ktd.KernelLSTD(1, rank=100)
    result = ktd.evaluate(agent, gym.make("RandomWalk1000-v0"), 5000, seed=seed)
    assert result.explained > 0.75
    assert not agent.chosen["categories"]


def test_order_is_used_where_it_helps_even_in_a_column_said_to_have_none():
    ages = np.random.default_rng(0).integers(100, 400, 900)
    log = {"age": ages, "reward": np.sin(ages / 50) + np.cos(np.arange(900)), "id": np.arange(900)}
    roles = {"observations": "age", "episode": "id"}
    data = ktd.load_dataset(log, columns=roles, categories=["age"], ends="terminated")
    agent = ktd.KernelLSTD(0.9, rank=300)
    agent.update_batch(data)
    assert unexplained(agent, pd.DataFrame({"age": ages}), np.sin(ages / 50)) < 0.05


@pytest.mark.parametrize(("wards", "as_text"), [(12, True), (12, False), (60, False)])
def test_a_category_beside_numbers(wards, as_text):
    rng = np.random.default_rng(0)
    ward = rng.integers(wards, size=4000)
    pulse = rng.normal(size=4000)
    age = rng.integers(20, 90, 4000)
    values = rng.normal(size=wards)[ward] + np.sin(2 * pulse) + age / 40
    labels = [f"ward {x}" for x in ward] if as_text else ward
    table = pd.DataFrame(
        {"ward": labels, "pulse": pulse, "age": age, "idle": rng.normal(size=4000)}
    )
    agent = one_step(table[:3000], values[:3000], rank=400)
    assert unexplained(agent, table[3000:], values[3000:]) < 0.05
    assert agent.chosen["categories"] == ["ward"]
    assert set(agent.chosen["columns"]) == {"ward", "pulse", "age"}


@pytest.mark.parametrize("memory", [0, 0.95], ids=["white", "persistent"])
def test_thirty_idle_columns_cost_little(memory):
    data = ktd.collect(gym.make("MountainCar-v0"), 9000, lambda x: 2 * int(x[1] > 0))
    noise = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(9001, 30)), axis=0)
    here, there = np.c_[data.observations, noise[:-1]], np.c_[data.next_observations, noise[1:]]
    noisy = ktd.Transitions(here, data.rewards, there, data.terminated, data.truncated)
    agent = ktd.KernelLSTD(0.99, rank=200)
    assert ktd.evaluate(agent, noisy, 7000).explained > 0.98
    assert set(agent.chosen["columns"]) == {"observation[0]", "observation[1]"}


def test_the_parts_of_a_dict_are_named_and_their_names_are_saved(tmp_path):
    x = np.random.default_rng(0).normal(size=(600, 3))
    states = [{"speed": row[0], "joints": row[1:]} for row in x]
    one_step(states, 2 * x[:, 2] + x[:, 0], rank=40).save(tmp_path / "agent.npz")
    shares = ktd.load(tmp_path / "agent.npz").chosen["columns"]
    assert shares == pytest.approx({"joints[1]": 0.8, "speed": 0.2}, abs=0.06)


SPOILERS = {
    "one spike": lambda x: np.where(np.arange(len(x)) == 7, 1e9, x),
    "a sentinel in 8%": lambda x: np.where(np.arange(len(x)) % 12 == 0, -999_999, x),
    "the largest float": lambda x: np.where(np.arange(len(x)) == 7, 1.7e308, x),
    "heavy tails": lambda x: np.sinh(4 * x),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_outliers_do_not_flatten_the_fit(name):
    x = np.random.default_rng(0).normal(size=(2500, 2))
    values, spoiled = np.sin(2 * x[:, 0]), np.c_[SPOILERS[name](x[:, 0]), x[:, 1]]
    agent, usual = one_step(spoiled[:2000], values[:2000]), np.abs(spoiled[2000:, 0]) < 1e3
    assert unexplained(agent, spoiled[2000:][usual], values[2000:][usual]) < 0.02


def test_a_trend_that_depends_on_a_slow_column_is_found_among_many():
    rng = np.random.default_rng(0)
    x = np.c_[np.repeat(rng.uniform(-2, 2, 101), 50), rng.normal(size=(5050, 15))]
    rewards = np.sum(x[:, 1:] * np.cos(2 * x[:, :1] + rng.uniform(0, 7, 15)), axis=1)
    rewards += np.sum(x[:, 1:] * np.cos(x[:, :1] + rng.uniform(0, 7, 15)), axis=1)
    cut = np.arange(5000) % 50 == 49

    def error(kernel):
        agent = ktd.KernelLSTD(0.5, kernel, rank=200)
        agent.update_batch(ktd.Transitions(x[:-50], rewards[:-50], x[1:-49], truncated=cut)[:4000])
        return unexplained(agent, x[4000:], rewards[4000:])  # later rewards have mean zero

    assert error(None) < min(0.2, 0.8 * error("matern"))


def test_a_local_trend_does_not_fit_the_noise_of_a_weak_signal():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 4)) @ rng.normal(size=(4, 20)) + 0.3 * rng.normal(size=(3000, 20))
    values = np.tanh(x[:, 0] / 2)
    noisy = values[:2000] + 3 * rng.normal(size=2000)
    agent, plain = (one_step(x[:2000], noisy, rank=400, kernel=k) for k in (None, "matern"))
    assert isinstance(agent._fitted().selection.best.basis.kernel, LocalTrend)
    error, without = (unexplained(a, x[2000:], values[2000:]) for a in (agent, plain))
    assert error < 1.2 * without < 1


@given(st.integers(0, 10**6), st.sampled_from([1e-200, 1.0, 1e200]), st.booleans())
def test_an_encoding_keeps_order_and_forgets_units(seed, unit, heavy):
    x = np.sort(np.random.default_rng(seed).standard_cauchy((200, 1)), axis=0)
    plain, scaled = (Encoding.of(y, heavy=[0] * heavy)(y) for y in (x, unit * (x + 5)))
    assert (np.diff(plain[:, 0]) > 0).all()
    assert plain.std() == pytest.approx(1)
    np.testing.assert_allclose(scaled, plain, atol=1e-6)


@pytest.mark.parametrize("seed", range(1, 4))
def test_an_idle_column_of_two_costs_little(seed):
    x = np.random.default_rng(seed).normal(size=(2500, 2))
    values = np.sin(2 * x[:, 0])
    both, one = (
        unexplained(one_step(y[:2000], values[:2000]), y[2000:], values[2000:])
        for y in (x, x[:, 0])
    )
    assert both < 3 * one
