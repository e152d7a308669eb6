"""Finite decision processes: exact values for any policy, and the same steps in bulk."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import Recorder, assert_same_transitions

import kerneltd as ktd
from kerneltd.experience.streams import Stream


def random_mdp(seed, **options):
    rng = np.random.default_rng(seed)
    moves, policy = rng.dirichlet(np.ones(5), (5, 3)), rng.dirichlet(np.ones(3), 5)
    rewards = rng.normal(size=(5, 3, 5)[: 1 + seed % 3])
    env = gym.make("FiniteMDP-v0", transitions=moves, rewards=rewards, terminal=[4], **options)
    return env, policy


@given(st.integers(0, 99), st.sampled_from([None, 1, 4]), st.booleans(), st.integers(1, 59))
def test_bulk_steps_are_those_of_stepping(seed, limit, is_uniform, cut):
    env, policy = random_mdp(seed, max_episode_steps=limit)
    policy = None if is_uniform else policy
    stepped = ktd.collect(gym.Wrapper(env), 60, policy, seed)
    with Stream(env, 60, policy, seed) as stream:
        assert stream.batch_size > 1024
        bulk = ktd.Transitions.concatenate([stream.take(cut), stream.take(60)])
    assert_same_transitions(bulk, stepped)
    for name in ("actions", "action_probabilities", "episode", "step"):
        np.testing.assert_array_equal(getattr(bulk, name), getattr(stepped, name))


@pytest.mark.parametrize("seed", range(3))
def test_values_and_p_of_any_policy_agree_with_monte_carlo(seed):
    env, policy = random_mdp(seed)
    data = ktd.collect(env, 200_000, policy)
    means = np.bincount(data.observations, data.returns(0.9)[0]) / np.bincount(data.observations)
    np.testing.assert_allclose(ktd.exact_values(env, policy, 0.9)[:4], means, atol=0.04)
    assert np.abs(ktd.exact_values(env, None, 0.9)[:4] - means).max() > 0.08
    yardstick = ktd.evaluate(Recorder(0.9), env, 1, policy).yardstick
    np.testing.assert_allclose(yardstick.targets, means, atol=0.04)
    np.testing.assert_allclose(yardstick.weights, np.bincount(data.observations) / 2e5, atol=0.005)


def test_the_table_is_the_same_model():
    env, policy = random_mdp(2)
    through_table = ktd.exact_values(gym.wrappers.TransformReward(env, lambda r: r), policy, 0.9)
    np.testing.assert_allclose(through_table, ktd.exact_values(env, policy, 0.9))


def test_a_function_that_acts_at_random_does_not_get_the_values_of_uniform_actions():
    rng = np.random.default_rng(0)
    result = ktd.evaluate(Recorder(), random_mdp(0)[0], 50, lambda _: rng.integers(2))
    assert result.squared_error is None
    assert "acts at random" in result.yardstick.note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": np.eye(2)}, r"shape \(S, A, S\)"),
        ({"transitions": np.ones((2, 2, 2))}, "sums to 2"),
        ({"rewards": np.ones((2, 3))}, r"\(2,\) or \(2, 2\) or \(2, 2, 2\)"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make("FiniteMDP-v0", **arguments)
