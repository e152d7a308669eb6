"""`AutoKernelTD`: its fit is KernelLSTD's, its recursion is LSTD's, and its memory is bounded."""

import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import GRID, K2, fixed_walk

import kerneltd as ktd
from kerneltd.agents.auto import sample
from kerneltd.agents.auto.model import MATERN, TABLE, WITH_TREND


def trained(data, gamma=0.9, **options):
    agent = ktd.AutoKernelTD(gamma, **options)
    agent.update_batch(data)
    return agent


def one_step(states, values):
    return ktd.Transitions(states, values, states, terminated=True)


def wide(rng):
    states = rng.normal(size=(256, 8))
    return one_step(states, np.sin(states).sum(axis=1))


def mixed(rng):
    size, kind = np.exp(3 * rng.normal(size=256)), rng.choice([*"abcdefgh"], 256)
    table, noise = pd.DataFrame({"size": size, "kind": kind}), 0.1 * rng.normal(size=256)
    return one_step(table, 1000 + np.tanh(np.log(size)) + np.isin(kind, [*"beg"]) + noise)


def swinging(_):
    return ktd.collect(gym.make("MountainCar-v0"), 1024, lambda x: 2 * int(x[1] > 0))


def ids(rng):
    states = rng.integers(12, size=256) * 7
    return one_step(states, np.sin(100.0 * states))


@pytest.mark.parametrize(
    ("make", "kind"), [(wide, WITH_TREND), (mixed, WITH_TREND), (swinging, MATERN), (ids, TABLE)]
)
def test_right_after_a_retuning_it_predicts_as_kernel_lstd_does(make, kind):
    data = make(np.random.default_rng(0))
    online, batch = trained(data, rank=60), ktd.KernelLSTD(0.9, rank=60)
    batch.update_batch(data)
    seen = data.points()[0][:50]
    queries = np.r_[seen, 3 * seen + 1, 1e6 * seen]  # far out, and with unseen categories
    expected = batch.predict(queries)
    np.testing.assert_allclose(online.predict(queries), expected, atol=1e-5 * expected.std())
    assert online.chosen == batch.chosen | {"step": len(data)}
    assert online._estimate.model.kind == kind
    assert (online.chosen["sharpening"] > 0) >= (make is swinging)
    assert online.chosen["categories"] == {mixed: ["kind"], ids: ["observation"]}.get(make, [])


@pytest.mark.parametrize("half_life", [None, 150])
def test_between_retunings_the_correction_solves_the_lstd_equations(half_life):
    env = gym.make("FiniteMRP-v0", max_episode_steps=9, rewards=[1, 3])
    data = ktd.collect(env, 500)
    agent = trained(data[:256], half_life=half_life, retune_until=256)
    start, correction = agent.predict([0, 1]), agent._estimate.correction
    decay = 0.5 ** (1 / half_life) if half_life else 1
    features = agent._estimate.features(np.array([[0.0], [1.0]]))
    A, b, trace = np.linalg.inv(correction.inverse), np.zeros(3), np.zeros(3)
    for t, (x, reward, y, _, truncated) in enumerate(data[256:]):
        trace = 0.9 * agent.chosen["trace_decay"] * trace + features[x]
        A = decay * A + np.outer(trace, features[x] - 0.9 * features[y])
        b = decay * b + trace * (reward + 0.9 * start[y] - start[x])
        A[t % 3, t % 3] += (1 - decay**3) * correction.penalty[t % 3]
        trace *= not truncated
    agent.update_batch(data[256:])
    moved = features @ np.linalg.solve(A, b)
    assert np.abs(moved).min() > 0.01
    np.testing.assert_allclose(agent.predict([0, 1]) - start, moved, rtol=1e-4)


@given(cuts=st.lists(st.integers(0, 150), max_size=3), half_life=st.sampled_from([None, 20]))
@settings(max_examples=3)
def test_single_updates_and_any_batches_agree_exactly(cuts, half_life):
    data = fixed_walk(0, 150)
    single, batched = (ktd.AutoKernelTD(0.5, half_life=half_life, rank=20) for _ in range(2))
    for transition in data:
        single.update(*transition)
    for rows in np.split(np.arange(150), sorted(cuts)):
        batched.update_batch(data[rows])
    assert single.predict(GRID).tolist() == batched.predict(GRID).tolist()


def test_every_update_moves_the_estimate():
    agent, seen = ktd.AutoKernelTD(0.9), []
    for transition in ktd.collect(gym.make("Pendulum-v1"), 100):
        agent.update(*transition)
        seen.append(agent.predict([[1.0, 0.0, 0.0]]).item())
    assert np.diff(seen).all()


@pytest.mark.parametrize("name", ["MountainCar-v0", "Acrobot-v1"])
def test_a_trajectory_into_new_states_does_not_throw_the_estimate(name):
    """Each reward is about −1, so no value is much below −100."""
    data = ktd.collect(gym.make(name), 250, lambda x: 2 * int(x[-1] > 0))
    agent, largest = ktd.AutoKernelTD(0.99), 0
    data.rewards *= 1 + 0.1 * data.observations[:, 0]
    for transition in data:
        agent.update(*transition)
        largest = max(largest, np.abs(agent.predict(data.observations)).max())
    assert largest < 300


def test_it_beats_the_papers_schedule_on_the_circle(circle):
    paper = ktd.evaluate(ktd.KernelTD.from_theory(K2, 0.5, 2000, -0.25), circle, 2000)
    ours = ktd.evaluate(ktd.AutoKernelTD(0.5, rank=60), circle, 2000)
    assert ours.squared_error < paper.squared_error / 3


@pytest.mark.parametrize(("name", "gamma"), [("FrozenLake-v1", 0.9), ("BoyanChain-v0", 1)])
def test_it_learns_tables(name, gamma):
    assert ktd.evaluate(ktd.AutoKernelTD(gamma), gym.make(name), 7000).explained > 0.9


def test_it_learns_mountain_car():
    env, agent = gym.make("MountainCar-v0"), ktd.AutoKernelTD(0.99, rank=100)
    result = ktd.evaluate(agent, env, 4000, lambda x: 2 * int(x[1] >= 0))
    assert result.explained > 0.95


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "CAPACITY", 2048)


def noisy_steps(states, seed=0):
    return one_step(states, states % 3 + np.random.default_rng(seed).normal(size=len(states)))


@pytest.mark.usefixtures("small_sample")
def test_memory_is_bounded_and_yet_the_steps_that_were_dropped_count():
    states = np.random.default_rng(1).integers(30, size=2**16)
    data = noisy_steps(states)
    early, late = trained(data[:4096]), trained(data)
    assert len(pickle.dumps(late)) < 1.3 * len(pickle.dumps(early))
    assert late.chosen["step"] == 2**16
    assert late.chosen["transitions"] < 3000
    means = np.bincount(states, data.rewards) / np.bincount(states)
    # The sample alone would be off by 30/2048 in mean square, and all the steps by 30/2**16.
    assert np.mean((late.predict(range(30)) - means) ** 2) < 30 / 2**16


@pytest.mark.usefixtures("small_sample")
def test_without_a_half_life_early_states_are_not_forgotten():
    states = np.random.default_rng(1).integers(6, size=2**14) + 6 * (np.arange(2**14) >= 2**13)
    agent = trained(noisy_steps(states))
    np.testing.assert_allclose(agent.predict(range(12)), np.arange(12) % 3, atol=0.15)


@pytest.mark.parametrize("retune_until", [None, 256])
def test_a_half_life_follows_rewards_that_change_sign(retune_until, circle):
    data, truth = ktd.collect(circle, 3600), circle.unwrapped.true_value(GRID, 0.5)
    data.rewards[1200:] *= -1
    errors = {}
    for half_life in (200, None):
        agent = trained(data, 0.5, half_life=half_life, retune_until=retune_until, rank=30)
        errors[half_life] = np.mean((agent.predict(GRID) + truth) ** 2)
    assert errors[200] < 0.005 < 0.2 < errors[None]


def test_after_the_last_retuning_it_keeps_no_steps_and_still_learns(circle):
    data, truth = ktd.collect(circle, 20_000), circle.unwrapped.true_value(GRID, 0.5)
    agent = trained(data[:100], 0.5, retune_until=100)
    size, before = len(pickle.dumps(agent)), np.mean((agent.predict(GRID) - truth) ** 2)
    agent.update_batch(data[100:])
    assert agent.chosen["step"] == 100
    assert len(pickle.dumps(agent)) < size + 10
    assert np.mean((agent.predict(GRID) - truth) ** 2) < before / 10


@pytest.mark.parametrize("options", [{"half_life": 30}, {"retune_until": 70}])
def test_it_resumes_exactly(options, tmp_path):
    agent = trained(fixed_walk(0, 100), rank=20, **options)
    agent.save(tmp_path / "agent.npz")
    loaded = ktd.load(tmp_path / "agent.npz")
    assert loaded.chosen == agent.chosen
    for each in (agent, loaded):
        each.update_batch(fixed_walk(100, 300))
    assert loaded.predict(GRID).tolist() == agent.predict(GRID).tolist()


def test_a_retuning_that_is_interrupted_loses_no_step(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    agent = trained(fixed_walk(0, 63), rank=20)
    with monkeypatch.context() as patch:
        patch.setattr("kerneltd.agents.auto.evaluator.LSTDFit", interrupt)
        with pytest.raises(KeyboardInterrupt):
            agent.update_batch(fixed_walk(63, 64))
    agent.update_batch(fixed_walk(64, 70))
    assert (agent.steps, agent.chosen["step"], agent.chosen["transitions"]) == (70, 65, 65)


def test_images_go_through_a_feature_map():
    brightness = np.random.default_rng(0).uniform(size=200)
    images = brightness[:, None, None] * np.ones((12, 12))
    with pytest.raises(ValueError, match="features="):
        trained(one_step(np.ones((3, 65, 65)), brightness[:3]))
    agent = trained(one_step(images[:190], brightness[:190]), features=lambda x: x.mean(axis=1))
    agent.update(images[190], brightness[190], images[190], True)
    np.testing.assert_allclose(agent.predict(images), brightness, atol=0.01)


def test_steps_that_a_vector_env_only_pretends_to_take_draw_a_warning():
    envs, agent = gym.make_vec("CartPole-v1", 1, "sync"), ktd.AutoKernelTD(0.9, rank=20)
    rows, states = [], envs.reset(seed=0)[0]
    for _ in range(128):
        following, *outcome, _ = envs.step(np.zeros(1, int))
        rewards, terminated, truncated = (x[0] for x in outcome)
        rows.append((states[0], rewards, following[0], terminated, truncated))
        states = following
    with pytest.warns(UserWarning, match="learns every row"):
        list(map(agent.update, *zip(*rows, strict=True)))


@pytest.mark.parametrize(
    "options", [{"half_life": 0}, {"retune_until": 0}, {"rank": 10**6}, {"features": 3}]
)
def test_bad_settings_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ktd.AutoKernelTD(0.9, **options)
