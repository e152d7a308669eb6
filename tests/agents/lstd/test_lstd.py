import pickle

import gymnasium as gym
import numpy as np
import pytest
from reference import assert_agree, assert_close, spline
from scipy.signal import lfilter
from support import GRID, K2, harmonics, type_name

import kerneltd as ktd
from kerneltd.agents.linear.equations import LSTDEquations
from kerneltd.agents.linear.folds import make_folds
from kerneltd.agents.representations.basis import Basis


def fitted(data, gamma=0.9, kind=ktd.KernelLSTD, **options):
    agent = kind(gamma, **options)
    agent.update_batch(data)
    return agent


@pytest.fixture(scope="module")
def cartpole():
    return ktd.collect(gym.make("CartPole-v1"), 3000)


@pytest.mark.parametrize("decay", [0, 0.8])
def test_fixed_settings_solve_the_plain_equations(decay, data):
    """The dual form, on every state, with a free constant."""
    data = data[:150]
    data.truncated[4::5] = True  # so that no fold has to cut a trajectory
    x, y, n = data.observations, data.next_observations, len(data)
    discounts, gram = 0.9 * ~data.terminated, spline(1)
    traces = np.eye(n)
    for t in np.flatnonzero(~data.terminated & ~data.truncated) + 1:
        traces[t] += 0.9 * decay * traces[t - 1]
    differences = np.c_[gram(x, x) - discounts[:, None] * gram(y, x), 1 - discounts]
    left = np.vstack([traces.T, traces.sum(axis=1)])
    ridge = np.diag(np.r_[np.full(n, n * 0.01), 0])
    solution = np.linalg.solve(left @ differences + ridge, left @ data.rewards)
    agent = fitted(data, kernel=ktd.SplineKernel(1), regularization=0.01, trace_decay=decay)
    assert_close(agent.predict(GRID), gram(GRID[:, None], x) @ solution[:-1] + solution[-1], 1e-4)
    assert (agent.chosen["regularization"], agent.chosen["trace_decay"]) == (0.01, decay)


def test_forecasts_are_discounted_sums_of_the_states_to_come():
    """Under x' = Ax + noise they are (I − γA)⁻¹x, with any one fold held out or none."""
    dynamics = np.array([[0.8, 0.3], [0.0, 0.5]])
    data = ktd.collect(gym.make("LinearGaussian-v0", dynamics=dynamics), 50_000)
    folds = make_folds(data, 0.5)
    states = [fold.points for fold in folds]
    basis = Basis(ktd.LinearKernel(), np.eye(2), np.eye(2))
    (solution,) = LSTDEquations(folds, states.__getitem__, basis, states.__getitem__).solve(
        [0.7], [0]
    )
    expected = np.vstack([np.linalg.inv(np.eye(2) - 0.5 * dynamics).T, [0, 0]])
    for weights in solution.weights[..., 1:]:
        np.testing.assert_allclose(weights, expected, atol=0.03)


def test_sharpening_helps_where_the_value_has_cliffs():
    def error(**options):
        agent = ktd.KernelLSTD(0.99, rank=200, **options)
        env = gym.make("MountainCar-v0")
        return ktd.evaluate(agent, env, 6000, lambda x: 2 * int(x[1] > 0)).held_out_error

    assert error() < 0.7 * error(kernel="matern")


def test_monte_carlo_with_a_dirac_kernel_averages_returns():
    data = ktd.collect(gym.make("RandomWalk5-v0"), 3000)
    data = data[: np.flatnonzero(data.terminated)[-1] + 1]
    agent = fitted(data, 1.0, ktd.KernelMonteCarlo, kernel=ktd.DiracKernel(), regularization=0)
    means = [data.returns(1)[0][data.observations == state].mean() for state in range(1, 6)]
    np.testing.assert_allclose(agent.predict(range(1, 6)), means, atol=1e-4)


@pytest.mark.parametrize(("gamma", "share"), [(0.5, 1 / 5), (0.99, 1 / 100)])
def test_it_beats_theorem_1b_on_the_circle(gamma, share, circle):
    def error(make):
        return np.mean([ktd.evaluate(make(), circle, 2000, seed=s).squared_error for s in range(4)])

    paper = error(lambda: ktd.KernelTD.from_theory(K2, gamma, 2000, -0.25))
    assert error(lambda: ktd.KernelLSTD(gamma, rank=300)) < share * paper


@pytest.mark.parametrize(
    "kernel",
    [K2, ktd.MaternKernel(0.3), ktd.LinearKernel(harmonics), "gaussian", "matern"],
    ids=type_name,
)
def test_it_takes_any_kernel(kernel):
    env = gym.make("KernelMRP-v0", reward="cos")
    assert ktd.evaluate(ktd.KernelLSTD(0.5, kernel), env, 1000).squared_error < 3e-3


def test_units_constants_and_copies_do_not_matter(cartpole):
    def predictions(change, unit=1.0):
        here, there = map(change, cartpole.points())
        data = ktd.Transitions(here, unit * cartpole.rewards, there, cartpole.terminated)
        return fitted(data, rank=150).predict(here) / unit

    plain = predictions(lambda x: x)
    assert_close(predictions(lambda x: x * [1e3, 1, 1e-150, 1e150], 1e3), plain, 2e-3)
    assert_close(predictions(lambda x: np.c_[x, np.full(len(x), 0.1), 0 * x], 1e-100), plain, 2e-3)
    assert np.std(predictions(lambda x: np.c_[x, x[:, 2]]) - plain) < 0.15 * plain.std()


def test_it_learns_which_directions_matter():
    x = np.random.default_rng(0).uniform(-1, 1, (3000, 8))
    values = np.sin(4 * x[:, 0]) * np.cos(2 * x[:, 1]) + x[:, 0]
    agent = fitted(ktd.Transitions(x[:2000], values[:2000], x[:2000], True), 0, rank=200)
    assert np.mean((agent.predict(x[2000:]) - values[2000:]) ** 2) < 0.01 * values.var()
    assert max(agent.chosen["scale"][:2]) < min(agent.chosen["scale"][2:]) / 3


def test_one_episode_far_from_the_others_does_not_choose_the_regularisation():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (2000, 2))
    x[:50, 1] += 3
    rewards = np.sin(6 * x[:, 0]) * np.cos(3 * x[:, 1]) - 30 * (x[:, 1] > 1)
    agent = fitted(ktd.Transitions(x, rewards + 0.1 * rng.normal(size=2000), x, True), rank=200)
    assert np.mean((agent.predict(x[50:]) - rewards[50:]) ** 2) < 0.005


def test_unordered_discrete_states_are_learned():
    rng = np.random.default_rng(0)
    env = gym.make(
        "FiniteMRP-v0", transitions=np.full((300, 300), 1 / 300), rewards=rng.normal(size=300)
    )
    assert ktd.evaluate(ktd.KernelLSTD(0.5), env, 6000).squared_error < 0.04


@pytest.mark.parametrize("gamma", [0.9, 1.0])
@pytest.mark.parametrize("steps", [1, 2, 5, 13])
def test_one_short_episode(gamma, steps, cartpole):
    episode = cartpole[np.arange(steps)]
    unfinished = fitted(episode, gamma).predict(cartpole.observations)
    episode.terminated[-1] = True
    returns, agent = episode.returns(gamma)[0], fitted(episode, gamma)
    assert np.isfinite(unfinished).all()
    assert np.abs(unfinished).max() < 200
    # The best constant would miss by half the range of the returns.
    assert (
        np.abs(agent.predict(episode.observations) - returns).max() < 0.1 * np.ptp(returns) + 1e-4
    )


def test_degenerate_data(cartpole):
    here, there = cartpole[:300].points()
    silent = fitted(ktd.Transitions(here, np.zeros(300), there, truncated=cartpole.ends()[:300]))
    assert not silent.predict(here).any()
    still = fitted(ktd.Transitions(np.ones((50, 3)), np.full(50, 2), np.ones((50, 3))))
    np.testing.assert_allclose(still.predict([[1, 1, 1], [5, 0, 2]]), 20, rtol=1e-4)


def test_large_images_need_a_feature_map():
    images = np.random.default_rng(0).integers(256, size=(60, 40, 40, 3), dtype=np.uint8)
    data = ktd.Transitions(images, images.mean(axis=(1, 2, 3)), images, True)
    with pytest.raises(ValueError, match="feature map"):
        fitted(data)
    agent = fitted(data, 0, features=lambda x: x.mean(axis=1))
    np.testing.assert_allclose(agent.predict(images), data.rewards, atol=0.3)


def test_memory_is_bounded_by_the_capacity(circle):
    data = ktd.collect(circle, 3000)
    agent = ktd.KernelLSTD(0.5, capacity=200)
    for transition in data:
        agent.update(*transition)
    assert len(pickle.dumps(agent)) < 2 * 200 * 5 * 8
    with pytest.warns(UserWarning, match="the 2,800 before them were dropped.*capacity") as caught:
        assert_agree(agent.predict(GRID), fitted(data[-200:], 0.5).predict(GRID))
    assert caught[0].filename == __file__
    assert agent.chosen["transitions"] == 200


def test_a_long_run_is_all_used_a_piece_at_a_time():
    """Only its last steps show the states above 2."""
    x = np.r_[np.random.default_rng(0).random(118_000), np.linspace(2, 3, 2000)]
    data, states = ktd.Transitions(x, np.sin(3 * x), x, True), np.array([0.1, 0.5, 0.9, 2.2, 2.8])
    agent = fitted(data, rank=60)
    values, low, high = agent.interval(states)
    np.testing.assert_allclose(values, np.sin(3 * states), atol=0.05)
    assert ((low < np.sin(3 * states)) & (np.sin(3 * states) < high)).all()
    assert agent.chosen["transitions"] == 120_000


@pytest.fixture(scope="module")
def many_steps():
    return ktd.collect(gym.make("LinearGaussian-v0", max_episode_steps=50), 110_000)


@pytest.mark.parametrize("decay", [0, 0.8])
def test_equations_summed_in_pieces_are_the_plain_ones(decay, many_steps):
    data = many_steps
    here, there = (np.c_[x, np.ones(len(x))] for x in data.points())
    traces = lfilter([1], [1, -0.9 * decay], here.reshape(-1, 50, 3), axis=1).reshape(-1, 3)
    matrix = traces.T @ (here - 0.9 * there) + np.diag([1100, 1100, 0])
    expected = here[:99] @ np.linalg.solve(matrix, traces.T @ data.rewards)
    agent = fitted(data, kernel=ktd.LinearKernel(), regularization=0.01, trace_decay=decay)
    assert_close(agent.predict(here[:99, :2]), expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "gamma"), [("KernelMRP-v0", 0.9), ("RandomWalk19-v0", 1.0), ("BoyanChain-v0", 1.0)]
)
def test_intervals_cover_without_being_wide(name, gamma):
    env = gym.make(name, max_episode_steps=100 if name == "KernelMRP-v0" else None)
    states, weights = env.unwrapped.stationary_distribution()
    truth = env.unwrapped.true_value(states, gamma)
    start = env.unwrapped.true_value([env.reset()[0]], gamma)[0] if gamma == 1 else weights @ truth
    covered, starts, widths, errors = [], [], [], []
    for seed in range(25):
        agent = fitted(ktd.collect(env, 3000, seed=seed), gamma, rank=60)
        found, first = agent.interval(states), agent.start_value()
        covered.append(weights @ ((found.low <= truth) & (truth <= found.high)))
        starts.append(first.low <= start <= first.high)
        widths.append(weights @ (found.high - found.estimate) ** 2)
        errors.append(weights @ (found.estimate - truth) ** 2)
    assert np.mean(covered) >= 0.8
    assert np.mean(starts) >= 0.8
    assert np.sqrt(np.mean(widths) / np.mean(errors)) < 2 * 1.645


def test_intervals_say_what_they_lack(circle):
    with pytest.raises(ValueError, match="at least 10"):
        ktd.KernelLSTD(0.5).interval([0.5])
    agent = fitted(ktd.collect(circle, 200))
    with pytest.raises(ValueError, match="starts="):
        agent.start_value()
    assert agent.start_value(starts=[0.5]) == pytest.approx([x[0] for x in agent.interval([0.5])])


def test_intervals_widen_away_from_the_data():
    """Also along a column that the value does not depend on, as far as the data shows."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1500, 2))
    x[:, 0] += np.sign(x[:, 0])  # which leaves a gap
    rewards = np.sin(3 * x[:, 0]) + 0.1 * rng.normal(size=1500)
    found = fitted(ktd.Transitions(x, rewards, x, True), rank=100).interval(
        [[1.5, 0], [0.3, 0], [4, 0], [1.5, 9]]
    )
    near, *far = found.high - found.low
    assert near < 0.1
    assert min(far) > 5 * near
    assert found.low[2] < np.sin(12) < found.high[2]


def test_a_reward_that_was_never_seen_leaves_room_for_one():
    env = gym.make("FrozenLake-v1")
    data = ktd.collect(env, 500, seed=1)
    data.rewards[:] = 0
    with pytest.warns(UserWarning, match="all 500 rewards are zero"):
        value = fitted(data, 0.99).start_value()
    assert value.estimate == 0
    assert ktd.exact_values(env, gamma=0.99)[0] < value.high < 0.1


def test_an_end_that_was_never_seen_leaves_room_for_one(circle):
    data = ktd.collect(circle, 1000)
    data.rewards[:] = 1
    value, low, _ = fitted(data, 0.99, rank=30).interval([0.5])
    assert value == pytest.approx(100, rel=1e-3)
    assert 70 < low < 95
