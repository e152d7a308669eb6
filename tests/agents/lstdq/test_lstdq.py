import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from off_policy_cases import Process, Steer
from support import FIXTURES

import kerneltd as ktd

PAIRS = np.indices((6, 3)).reshape(2, -1)


def fitted(data, policy, gamma=0.9, **options):
    agent = ktd.KernelLSTDQ(gamma, policy, **options)
    agent.update_batch(data)
    return agent


def test_action_values_approach_an_exact_solve():
    process = Process.random(0)
    policy = process.policy(1)
    exact = process.action_values(policy, 0.9).ravel()
    small, large = (
        np.abs(fitted(process.log(n), policy).action_values(*PAIRS) - exact).max()
        for n in (500, 100_000)
    )
    assert large < min(small / 4, 0.15) < np.ptp(exact) / 10


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_it_solves_the_plain_lstdq_equations(seed, gamma):
    process = Process.random(seed)
    data, policy = process.log(1500, seed), process.policy(seed)
    pairs = np.eye(18)[3 * data.observations + data.actions]
    following = np.r_[np.kron(np.eye(6), np.ones(3)) * policy.ravel(), np.zeros((1, 18))]
    A = pairs.T @ (pairs - gamma * following[data.next_observations])
    q = np.linalg.solve(A, pairs.T @ data.rewards)
    agent = fitted(data, policy, gamma)
    assert agent.action_values(*PAIRS) == pytest.approx(q, abs=1e-4)
    assert agent.predict(range(6)) == pytest.approx(following[:6] @ q, abs=1e-4)


def test_continuous_actions_against_a_closed_form():
    agent = fitted(Steer(0, 0.6).log(200), Steer(0.8), rank=60)
    x, a = np.array([[-1, 0, 1, 0.5], [0.8, 0.5, 0, -0.4]])
    # The policy leaves only the noise, from the second step on.
    exact = -(x**2) - 0.9 * (0.8 * x + a) ** 2 - 0.09 * 9
    assert agent.action_values(x[:, None], a[:, None]) == pytest.approx(exact, abs=0.15)
    assert agent.predict(x[:, None]) == pytest.approx(-(x**2) - 0.81, abs=0.15)
    value = agent.start_value(0.99)
    assert Steer(0, 0.6).value(0.9) / 2 < value.low < Steer(0.8).value(0.9) < value.high < 0


def test_bairds_star_does_not_diverge():
    rng = np.random.default_rng(0)
    features = np.c_[np.diag([2] * 6 + [1]), [1] * 6 + [2]]
    solid = rng.random(2000) < 1 / 7
    states = np.r_[0, np.where(solid, 6, rng.integers(6, size=2000))]
    for reward, value in ((0, 0), (1, 100)):
        rewards = reward * solid
        data = ktd.Transitions(features[states[:-1]], rewards, features[states[1:]], actions=solid)
        assert fitted(data, lambda _: 1, 0.99).predict(features) == pytest.approx(
            [value] * 7, abs=1e-3
        )


@pytest.mark.parametrize("name", ["Blackjack-v1", "Pendulum-v1"])
def test_it_saves_and_is_given_its_policy_again(name, tmp_path):
    data, path = ktd.collect(gym.make(name), 600), tmp_path / "q.npz"
    policy = _stick if name == "Blackjack-v1" else _coast
    whole = fitted(data, policy, rank=20)
    fitted(data[:300], policy, rank=20).save(path)
    with pytest.raises(ValueError, match=r"load\(path, policy=\.\.\.\)"):
        ktd.load(path)
    loaded, question = ktd.load(path, policy=policy), (data.observations[:9], data.actions[:9])
    for transition, action in zip(data[300:], data.actions[300:], strict=True):
        loaded.update(*transition, action=action)
    for agent in (loaded, pickle.loads(pickle.dumps(whole))):
        assert agent.action_values(*question).tolist() == whole.action_values(*question).tolist()
    assert np.ptp(whole.action_values(*question)) > 0


def _stick(hand):
    assert isinstance(hand, tuple)
    return int(hand[0] < 18)


def _coast(_):
    return [0.0]


def test_actions_and_columns_go_by_name():
    frame = pd.DataFrame({"x": [0, 1] * 4, "y": 5})
    actions, rewards = ["wait", "wait", "act", "act"] * 2, [0, 1, 2, 5] * 2
    data = ktd.Transitions(frame, rewards, frame, [True] * 8, actions=actions)
    agent = fitted(data, lambda row: "act" if row[0] else "wait")
    assert agent.predict(frame[["y", "x"]][:2]) == pytest.approx([0, 5], abs=1e-4)
    assert agent.action_values(frame[:2], ["act", "wait"]).tolist() == [2, 1]


def test_the_loggers_returns_are_not_its_yardstick():
    process = Process.random(0)
    policy, data = process.policy(1), process.log(30_000)
    exact = (policy * process.action_values(policy, 0.9)).sum(axis=1)
    result = ktd.evaluate(ktd.KernelLSTDQ(0.9, policy), data, 4000)
    assert (result.squared_error, result.held_out_error) == (None, None)
    assert ktd.evaluate(ktd.KernelLSTDQ(0.9, policy), data, truth=exact).squared_error < 0.05


def test_an_unreliable_start_value_warns():
    process = Process.random(0)
    agent = fitted(process.log(2000, policy=[[0.5, 0, 0.5]] * 6), lambda _: 1)
    with pytest.warns(UserWarning, match=r"unreliable.*overlap"):
        agent.start_value()


def test_bad_input_leaves_it_as_it_was():
    agent = fitted(Steer(0, 0.6).log(5), Steer(0.5), rank=10)
    for call, message in [
        (lambda: agent.update([0.0], 1, [0.0]), "pass action="),
        (lambda: agent.update([0.0], 1, [0.0], action=[1, 2]), "2 dimensions"),
        (lambda: agent.update_batch(ktd.Transitions([[0.0]], [1], [[0.0]])), "no actions"),
        (lambda: agent.action_values([[0.0]], [[1.0], [2.0]]), "one each"),
        (lambda: ktd.KernelLSTDQ(0.9, None), "needs the policy"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert agent.steps == 150


def test_a_file_of_format_version_1_opens():
    """The fixture is never written again."""
    process = Process.random(0)
    loaded = ktd.load(FIXTURES / "lstdq.npz", policy=process.policy(1))
    fresh = fitted(process.log(200), process.policy(1))
    assert loaded.action_values(*PAIRS) == pytest.approx(fresh.action_values(*PAIRS))


def test_an_outlier_and_a_category_do_not_flatten_the_action_values():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    ward = rng.integers(20, size=3000)
    actions = rng.integers(2, size=3000)
    values = np.sin(2 * x) + rng.normal(size=20)[ward] + 1
    table = pd.DataFrame({"x": np.r_[1e9, x[1:]], "ward": [f"ward {k}" for k in ward]})
    agent = ktd.KernelLSTDQ(0.9, lambda _: 1)
    agent.update_batch(ktd.Transitions(table, values - 1 + actions, table, True, actions=actions))
    assert np.mean((agent.predict(table[1:]) - values[1:]) ** 2) < 0.1 * values.var()


def test_every_step_of_a_long_log_is_used():
    x, actions = np.random.default_rng(0).random(70_000), np.arange(70_000) % 2

    def value(rewards):
        agent = ktd.KernelLSTDQ(0.9, lambda _: 1, rank=10)
        agent.update_batch(ktd.Transitions(x, rewards, x, True, actions=actions))
        return agent.predict(x).mean()

    noise = np.random.default_rng(1).normal(size=len(x))
    assert value(x + noise) == pytest.approx(x.mean() + noise[1::2].mean(), abs=1e-3)
    assert abs(noise[1::2].mean() - noise[1:50_000:2].mean()) > 1e-3
