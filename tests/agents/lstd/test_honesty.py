"""Data that tempts KernelLSTD into a wrong value with a narrow interval."""

import gymnasium as gym
import numpy as np
import pytest
from support import one_step

import kerneltd as ktd

STEPS = 1500


def judged(agent, states, values):
    """The share that is covered, the root mean square error, and the mean half-width."""
    estimate, low, high = agent.interval(states)
    covered = np.mean((low <= values) & (values <= high))
    return covered, np.sqrt(np.mean((estimate - values) ** 2)), np.mean(high - low) / 2


def test_an_unseen_category_beside_a_number_is_uncertain():
    rng = np.random.default_rng(0)
    effects, x = rng.normal(size=41), rng.random(STEPS)
    city = 2 * rng.integers(21, size=STEPS)
    agent = one_step(np.c_[city, x], effects[city] + x, rank=200)
    unseen = np.arange(1, 41, 2)
    assert judged(agent, np.c_[unseen, x[:20]], effects[unseen] + x[:20])[0] >= 0.8
    assert judged(agent, np.c_[city, x], effects[city] + x)[2] < 0.15


@pytest.mark.parametrize(("sentinel", "share"), [(1e9, 0.3), (-1e9, 0.6), (1e30, 0.9)])
def test_a_frequent_sentinel_does_not_flatten_its_column(sentinel, share):
    x, y, draws = np.random.default_rng(0).random((3, STEPS))
    missing = draws < share
    values = np.where(missing, 0, np.sin(6 * x)) + y
    agent = one_step(np.c_[np.where(missing, sentinel, x), y], values, rank=200)
    covered, error, _ = judged(agent, np.c_[x, y], np.sin(6 * x) + y)
    assert covered > 0.75
    assert error < 0.12


def test_ids_that_seldom_recur_are_not_smoothed():
    rng = np.random.default_rng(0)
    effects, ids = rng.normal(size=500), rng.integers(500, size=600)
    covered, error, _ = judged(one_step(ids, effects[ids], rank=800), ids, effects[ids])
    assert covered > 0.8
    assert error < 0.5


@pytest.mark.parametrize("seed", range(2))
def test_hundreds_of_ids_do_not_hide_the_number_beside_them(seed):
    rng = np.random.default_rng(seed)
    effects, (x, other) = rng.normal(size=400), rng.random((2, 2000))
    ids = rng.integers(400, size=2000)
    agent = one_step(np.c_[ids, x], effects[ids] + x, rank=800)
    covered, error, _ = judged(agent, np.c_[ids, other], effects[ids] + other)
    assert covered > 0.8
    assert error < 0.2


def test_cliffs_that_a_learned_metric_smooths_over_are_covered():
    """Each state's own error alone covers about three quarters."""
    covered = []
    for seed in range(3):
        x = np.random.default_rng(seed).normal(size=(2500, 3))
        values = np.sign(np.sin(3 * x[:, 0] + 2 * x[:, 1] * x[:, 2]))
        agent = one_step(x[:STEPS], values[:STEPS], rank=100)
        covered.append(judged(agent, x[STEPS:], values[STEPS:])[0])
    assert np.mean(covered) > 0.83


def test_a_fine_pattern_that_the_network_misses_is_still_found():
    x = np.random.default_rng(1).normal(size=(2500, 3))
    values = np.sin(3 * x).prod(axis=1) + x[:, 0]
    agent = one_step(x[:STEPS], values[:STEPS], rank=800)
    covered, error, _ = judged(agent, x[STEPS:], values[STEPS:])
    assert covered > 0.85  # a fit that takes the pattern for noise covers under half
    assert error < 0.25  # the pattern's own size is 0.35


@pytest.mark.parametrize(
    ("name", "steps", "seed"), [("KernelMRP-v0", 100, 14), ("LinearGaussian-v0", 150, 5)]
)
def test_a_nearly_singular_solution_is_left_out_of_the_average(name, steps, seed):
    """With about one horizon of data, one run in twenty has such a solution. These are two."""
    result = ktd.evaluate(ktd.KernelLSTD(0.99, rank=100), gym.make(name), steps, seed=seed)
    assert np.sqrt(result.squared_error) < 0.05 * abs(result.yardstick.targets.mean())


@pytest.mark.parametrize("regularization", [0.1, 1, 100])
def test_a_ridge_that_flattens_the_value_widens_the_interval(regularization):
    x = np.random.default_rng(0).random(STEPS)
    agent = one_step(x, np.sin(6 * x), regularization=regularization, rank=50)
    covered, error, half_width = judged(agent, x, np.sin(6 * x))
    assert covered > 0.85
    assert half_width < 5 * error


def test_a_table_says_when_it_has_too_few_centres():
    ids = np.arange(STEPS) % 100
    with pytest.warns(UserWarning, match=r"100 distinct states.*40% of the steps.*rank"):
        one_step(ids, np.sin(ids), kernel="dirac", rank=60).predict([0])


def test_no_discount_and_no_end_gives_no_confident_value():
    agent = ktd.KernelLSTD(1, rank=50)
    agent.update_batch(ktd.collect(gym.make("MountainCar-v0"), 1000))
    with pytest.warns(UserWarning, match="no episode has terminated"):
        value = agent.start_value()
    assert value.low < 2 * value.estimate < 0


@pytest.mark.parametrize("terminated", [False, True])
def test_an_offset_in_the_rewards_only_shifts_the_values(terminated):
    """Where no episode has ended, one that does would lose the offset, so intervals widen."""
    x, noise = np.random.default_rng(0).random((2, STEPS + 1))
    rewards = np.sin(6 * x[:-1]) + noise[1:]

    def intervals(offset):
        agent = ktd.KernelLSTD(0.5, rank=100)
        agent.update_batch(ktd.Transitions(x[:-1], offset + rewards, x[1:], terminated))
        return np.array(agent.interval(x[:50])) - offset * (1 if terminated else 2)

    plain = intervals(0)
    assert np.ptp(plain[0]) > 1.5
    for offset in (1e4, -1e7):
        found = intervals(offset)
        np.testing.assert_allclose(found[0], plain[0], atol=0.01)
        if terminated:
            np.testing.assert_allclose(found, plain, atol=0.01)
        else:
            assert (found[2] - found[0] > abs(offset) / STEPS).all()
