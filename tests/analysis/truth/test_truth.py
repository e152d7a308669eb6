"""Where true values come from, and what stands in for them."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import Recorder

import kerneltd as ktd

RNG = np.random.default_rng(0)


def optimal_policy(env, gamma):
    P, values = env.unwrapped.P, np.zeros(env.observation_space.n)
    for _ in range(150):
        Q = np.array(
            [
                [
                    sum(p * (r + gamma * values[t] * (not done)) for p, t, r, done in P[s][a])
                    for a in P[s]
                ]
                for s in P
            ]
        )
        values = Q.max(axis=1)
    return np.eye(env.action_space.n)[Q.argmax(axis=1)]


@pytest.mark.parametrize(
    ("name", "known"), [("FrozenLake-v1", 0.069), ("CliffWalking-v1", -7.458), ("Taxi-v4", -1.263)]
)
def test_known_optimal_start_values(name, known):
    env = gym.make(name if name in gym.registry else "Taxi-v3")  # older Gymnasium
    table = optimal_policy(env, 0.9)
    values = ktd.exact_values(env, policy=table, gamma=0.9)
    assert env.unwrapped.initial_state_distrib @ values == pytest.approx(known, abs=5e-4)
    np.testing.assert_array_equal(ktd.exact_values(env, lambda s: table[s].argmax(), 0.9), values)


def test_dirac_td_converges_to_the_exact_values():
    env = gym.make("FrozenLake-v1")
    table = 0.9 * optimal_policy(env, 0.9) + 0.025
    agent = ktd.KernelTD(ktd.DiracKernel(), 0.9, 0, 0.02, "tail")
    result = ktd.evaluate(agent, env, 120_000, table, log_steps=[1200])
    errors = result.history["error/l2_squared"]
    assert result.yardstick.source == "exact_values"
    assert errors[1] < errors[0] / 20
    np.testing.assert_allclose(
        agent.predict(range(16)), ktd.exact_values(env, table, 0.9), atol=0.03
    )


def test_gaussian_td_approaches_the_linear_gaussian_truth():
    env = gym.make("LinearGaussian-v0")
    agent = ktd.KernelTD(ktd.GaussianKernel(1.5), 0.8, 0, 0.1, "tail", rank=60)
    result = ktd.evaluate(agent, env, 100_000, log_steps=[1000, 10_000])
    errors = result.history["error/l2_squared"]
    assert (errors[1:] < errors[:-1] / 3).all()
    assert errors[-1] < 0.02 * result.yardstick.targets.var()


@pytest.mark.parametrize("limit", [3, 100])
def test_p_is_the_policys_own_distribution(limit):
    env = gym.make("FrozenLake-v1", max_episode_steps=limit)
    yardstick = ktd.evaluate(Recorder(), env, 1).yardstick
    visits = np.bincount(ktd.collect(env, 30_000).observations, minlength=16) / 30_000
    np.testing.assert_allclose(yardstick.weights, visits[yardstick.observations], atol=0.012)
    assert visits[yardstick.observations].sum() == pytest.approx(1)


def test_the_users_truth_comes_first(circle):
    def error(env, truth):
        return ktd.evaluate(Recorder(), env, 5, truth=truth, rollouts=2).squared_error

    lake = gym.make("FrozenLake-v1")
    assert error(circle, lambda x: x[:, 0]) == pytest.approx(1 / 3)
    assert error(lake, [2] * 16) == pytest.approx(4)
    assert error(lake, dict.fromkeys(range(16), 3)) == pytest.approx(9)
    assert error(gym.make("CartPole-v1"), lambda x: np.ones(len(x))) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"shape \(16,\)"):
        error(lake, [1, 2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.RecordEpisodeStatistics(gym.make("KernelMRP-v0")),
        lambda: gym.make_vec("KernelMRP-v0", 2, "sync"),
        lambda: gym.make_vec("KernelMRP-v0", 2, "async"),
        lambda: make_vec_env("KernelMRP-v0", 2),
        lambda: make_vec_env("kerneltd:KernelMRP-v0", 1, vec_env_cls=SubprocVecEnv),
    ],
)
def test_truth_is_found_under_harmless_wrappers(make, circle):
    env = make()
    error = ktd.evaluate(Recorder(), env, 5).squared_error
    env.close()
    assert error == ktd.evaluate(Recorder(), circle, 5).squared_error


@pytest.mark.parametrize(
    ("make", "policy"),
    [
        (lambda: gym.wrappers.TransformReward(gym.make("KernelMRP-v0"), lambda r: 2 * r), None),
        (lambda: gym.wrappers.NormalizeObservation(gym.make("KernelMRP-v0")), None),
        (lambda: gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda r: 2 * r), None),
        (
            lambda: gym.make(
                "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", fickle_passenger=True
            ),
            None,
        ),
        (lambda: gym.make("FrozenLake-v1"), lambda _: RNG.integers(4)),
        (lambda: gym.make("CartPole-v1"), None),
    ],
)
def test_with_no_truth_the_error_has_another_name(make, policy):
    result = ktd.evaluate(Recorder(), make(), 10, policy)
    assert result.squared_error is None
    assert list(result.history) == ["step", "held_out/return_mse"]


def test_held_out_returns_run_past_the_time_limit():
    """Under random actions MountainCar pays −1 for ever, and its limit is 200 steps."""
    env = gym.make("MountainCar-v0")
    result = ktd.evaluate(Recorder(0.99), env, 10, lambda _: 1, held_out=4000)
    assert result.held_out_error == pytest.approx(100**2, rel=0.02)


@pytest.mark.parametrize("name", ["KernelMRP-v0", "BoyanChain-v0"])
def test_rollouts_agree_with_the_truth_to_within_their_stated_noise(name):
    env = gym.make(name, max_episode_steps=3)
    found = ktd.monte_carlo_values(env, gamma=0.7, states=150, rollouts=6)
    gaps = found.values - env.unwrapped.true_value(found.observations, 0.7)
    assert np.mean(gaps**2) == pytest.approx(found.noise, rel=0.4)
    assert ktd.evaluate(Recorder(0.7), env, 1, truth=found).noise == found.noise


def test_rollouts_on_request():
    result = ktd.evaluate(Recorder(1.0), gym.make("CartPole-v1"), 5, rollouts=3)
    assert result.yardstick.source == "monte_carlo"
    assert 0 < result.noise == result.history["error/monte_carlo_noise"][-1] < result.squared_error


@pytest.mark.parametrize(
    ("name", "policy"),
    [("KernelMRP-v0", None), ("MountainCar-v0", lambda _: 1), ("CliffWalking-v1", lambda _: 0)],
)
def test_gamma_one_is_refused_where_episodes_need_not_end(name, policy):
    agent = Recorder(1.0)
    with pytest.raises(ValueError, match="episodes that end"):
        ktd.evaluate(agent, gym.make(name), 100, policy)
    assert not agent.seen


def test_gamma_one_works_on_an_episodic_problem():
    agent = ktd.KernelTD(ktd.DiracKernel(), 1.0, 0, 0.05, "tail", trace_decay=0.5)
    assert ktd.evaluate(agent, gym.make("RandomWalk5-v0"), 20_000).squared_error < 1e-3
