import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import python

import kerneltd as ktd
from kerneltd.envs.registry import ENVS, register_envs


def step_reward(x):
    return np.where(x < 1 / np.pi, 2.0, -1.0) + x**2


@pytest.mark.parametrize("name", ENVS)
def test_both_checkers_pass_with_no_warning(name):
    with warnings.catch_warnings(action="error"):
        register_envs()
        check_env(gym.make(name, render_mode="rgb_array").unwrapped)
        sb3_check_env(gym.make(name, render_mode="rgb_array"), skip_render_check=False)


@pytest.mark.parametrize("name", ENVS)
def test_the_picture_follows_the_state(name):
    env = gym.make(name, render_mode="rgb_array")
    env.reset(seed=0)
    frames = set()
    for _ in range(40):
        frames.add(env.render().tobytes())
        if env.step(0)[2]:
            env.reset()
    assert len(frames) > 1


@pytest.mark.parametrize("name", ENVS)
def test_true_values_and_p_agree_with_monte_carlo(name):
    env, gamma = gym.make(name), 0.9
    data = ktd.collect(env, 40_000)
    returns, leftover, _ = data.returns(gamma)
    values = env.unwrapped.true_value(data.observations, gamma)
    residuals = (returns - values)[leftover < 1e-6]
    # A return less its value has mean zero, and is uncorrelated with that value.
    for weight in (1, (values - values.mean())[leftover < 1e-6]):
        blocks = np.array([block.mean() for block in np.array_split(residuals * weight, 50)])
        assert abs(blocks.mean()) <= 4 * blocks.std() / np.sqrt(50)  # both are 0 on Baird's star
    states, weights = env.unwrapped.stationary_distribution()
    under_p = weights @ env.unwrapped.true_value(states, gamma) ** 2
    assert np.mean(values**2) == pytest.approx(under_p, rel=0.08)


@pytest.mark.parametrize("reward", ["abs", "cos", step_reward])
@pytest.mark.parametrize(("epsilon", "gamma"), [(0.8, 0.5), (0.05, 0.99), (1, 0.9)])
def test_the_circle_agrees_with_a_discretised_bellman_solve(reward, epsilon, gamma):
    x = (np.arange(1500) + 0.5) / 1500
    formulas = {"abs": 2 * abs(x - 0.5), "cos": (1 + np.cos(2 * np.pi * x)) / 2}
    r = formulas.get(reward, step_reward(x))
    P = (1 - epsilon) * np.eye(len(x)) + epsilon / len(x)
    env = gym.make("KernelMRP-v0", reward=reward, epsilon=epsilon).unwrapped
    expected = np.linalg.solve(np.eye(len(x)) - gamma * P, r)
    tolerance = (1e-3 if callable(reward) else 1e-10) / (1 - gamma)
    np.testing.assert_allclose(env.true_value(x, gamma), expected, atol=tolerance)
    assert env.mixing_rate == 1 - epsilon


@pytest.mark.parametrize("jump", [1 / np.pi, 0.5, 0.5 + 1e-7, 1e-5, 0.999])
def test_quadrature_finds_a_jump_anywhere(jump):
    env = gym.make("KernelMRP-v0", reward=lambda x: (x < jump) + np.sin(x), epsilon=1).unwrapped
    mean = env.true_value([0.0], 0.5)[0] - 1
    assert mean == pytest.approx(jump + 1 - np.cos(1), abs=1e-11)


def test_known_episodic_values():
    def values(name, states):
        return gym.make(name).unwrapped.true_value(states, gamma=1)

    np.testing.assert_allclose(values("RandomWalk5-v0", range(1, 6)), np.arange(1, 6) / 6)
    nineteen = np.arange(1, 20)
    np.testing.assert_allclose(
        values("RandomWalk19-v0", nineteen), (nineteen - 10) / 10, atol=1e-12
    )
    np.testing.assert_allclose(
        values("RandomWalk1000-v0", [1, 250]), [-0.92196046, -0.47270174], atol=1e-8
    )
    np.testing.assert_allclose(values("BoyanChain-v0", range(13)), -2 * np.arange(13))


def test_a_users_chain():
    env = gym.make("FiniteMRP-v0", transitions=[[0, 1], [1, 0]], rewards=[1, 0]).unwrapped
    np.testing.assert_allclose(env.true_value([0, 1], 0.5), [4 / 3, 2 / 3])
    np.testing.assert_allclose(env.stationary_distribution()[1], [0.5, 0.5])


def test_the_torus_takes_a_callable_reward():
    env = gym.make("TorusMRP-v0", dimensions=3, reward=lambda x: x.prod(axis=1), epsilon=1)
    assert env.unwrapped.true_value([[0, 0, 0]], 0.5)[0] == pytest.approx(1 / 8, abs=1e-6)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_envs_repeat_the_single_ones(mode):
    options = {"context": "spawn"} if mode == "async" else {}
    envs = gym.make_vec("kerneltd:KernelMRP-v0", 2, mode, vector_kwargs=options)
    envs.reset(seed=5)
    observations = envs.step(np.zeros(2, dtype=int))[0]
    envs.close()
    for i in range(2):
        single = ktd.collect(gym.make("KernelMRP-v0"), 1, seed=5 + i)
        assert observations[i] == single.next_observations[0]


def test_the_prefixed_id_needs_no_import():
    result = python(
        "-c", "import gymnasium; print(gymnasium.make('kerneltd:KernelMRP-v0').spec.id)"
    )
    assert result.stdout.strip() == "KernelMRP-v0"


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("KernelMRP-v0", {"epsilon": 0}, r"epsilon must be in \(0, 1\]"),
        ("KernelMRP-v0", {"epsilon": np.nan}, "finite"),
        ("KernelMRP-v0", {"reward": "sin"}, "abs, cos"),
        ("KernelMRP-v0", {"reward": lambda x: np.where(x > 0.9, np.nan, x)}, "nan"),
        ("KernelMRP-v0", {"reward": lambda x: x[:2]}, "shape"),
        ("KernelMRP-v0", {"reward": lambda x: 1 if x > 0.5 else 0}, "vectorize"),
        ("FiniteMRP-v0", {"transitions": [[0.5, 0.4], [0, 1]]}, "row 0 .* sums to 0.9"),
        ("FiniteMRP-v0", {"rewards": [1, 2, 3]}, "shape"),
        ("FiniteMRP-v0", {"terminal": [1], "start": [0, 1]}, "terminal"),
        ("LinearGaussian-v0", {"dynamics": [[1.0]]}, "spectral radius"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gym.make(name, **arguments)


@pytest.mark.parametrize("name", ["KernelMRP-v0", "FiniteMRP-v0", "LinearGaussian-v0"])
def test_an_endless_env_refuses_gamma_one(name):
    env = gym.make(name).unwrapped
    with pytest.raises(ValueError, match="episodes that end"):
        env.true_value([env.reset()[0]], 1)
