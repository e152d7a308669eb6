import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from support import curve

import kerneltd as ktd

FORMS = {
    "single": lambda: gym.make("CartPole-v1"),
    "normalised": lambda: gym.wrappers.NormalizeReward(gym.make("CartPole-v1")),
    "vector": lambda: gym.make_vec("CartPole-v1", 50, "sync"),
    "VecEnv": lambda: VecNormalize(make_vec_env("CartPole-v1", 4), norm_obs=False),
}


@pytest.fixture(scope="module")
def model():
    return PPO("MlpPolicy", "CartPole-v1", seed=0)


@pytest.fixture(scope="module")
def reported(model):
    env = make_vec_env("CartPole-v1", 100, seed=0)
    return evaluate_policy(model, env, 800, deterministic=False)[0]


@pytest.mark.parametrize("form", FORMS)
def test_a_horizon_gives_what_evaluate_policy_reports(form, model, reported):
    value = ktd.policy_value(FORMS[form](), model, 1, 500, 0.99, steps=3000)
    assert value.reliable
    assert value.low < reported < value.high < value.low + 7


def test_values_go_on_through_the_time_limit_unless_there_is_a_horizon():
    env = gym.make("MountainCar-v0", max_episode_steps=10)
    assert ktd.policy_value(env, gamma=0.9, steps=1000).estimate == pytest.approx(-10, rel=1e-3)
    assert ktd.policy_value(env, gamma=1, horizon=10, steps=100).estimate == -10
    longer = ktd.policy_value(env, gamma=1, horizon=15, steps=150)
    assert longer.estimate == -15
    assert "past the env's time limit" in longer.warnings[0]
    assert len(ktd.collect(env, 11)[:10].truncated.nonzero()[0]) == 1


def test_an_env_that_sees_the_time_is_not_run_past_its_limit():
    env = gym.wrappers.TimeAwareObservation(gym.make("MountainCar-v0", max_episode_steps=10))
    value = ktd.policy_value(env, gamma=0.9, steps=300)
    assert not value.reliable
    assert "horizon=10" in value.warnings[0]


def test_policies_meet_the_same_starts():
    policies = {"still": lambda _: [0.0], "damped": lambda x: [-0.1 * x[2]]}
    ranking = ktd.compare_policies(gym.make("Pendulum-v1"), policies, 1, 5, steps=500)
    gap, still = ranking.difference("damped", "still"), ranking["still"]
    assert gap.estimate == ranking["damped"].estimate - still.estimate != 0
    assert gap.high - gap.low < (still.high - still.low) / 2
    assert ranking.logger is None


def test_a_rare_reward_that_never_showed_leaves_room():
    env = gym.make("FrozenLake8x8-v1")
    value = ktd.policy_value(env, gamma=0.99, steps=1000)
    assert value.estimate == 0
    assert value.high > ktd.exact_values(env, gamma=0.99)[0]
    assert "same return" in value.warnings[0]


def test_bad_input():
    env = gym.make("KernelMRP-v0")
    with pytest.raises(ValueError, match="give a horizon"):
        ktd.policy_value(env, gamma=1, steps=500)
    with pytest.raises(TypeError, match="dict by name"):
        ktd.compare_policies(env, [None])
    assert not ktd.policy_value(env, gamma=0.9, steps=100).reliable


def test_runs_record_the_policys_value(tmp_path):
    env = gym.make("BoyanChain-v0")
    agent, log = ktd.KernelLSTD(1.0), ktd.TensorBoardCallback(tmp_path)
    result = ktd.evaluate(agent, env, 3000, callbacks=log, log_steps=1100)
    assert result.start_value == pytest.approx(agent.predict([12])[0]) == pytest.approx(-24, abs=1)
    assert curve(log.run_dir, "value/start")[1][-1] == pytest.approx(result.start_value)
    grid = {"env": ["BoyanChain-v0"], "gamma": [1.0], "steps": [3000]}
    for _ in ("run", "resumed"):
        (row,) = ktd.sweep(grid, seeds=1, jobs=1, out=tmp_path / "sweep.csv").rows
        assert row["start_value"] == pytest.approx(result.start_value)


def test_policies_that_never_scored_differ_by_zero_only_if_they_act_alike():
    policies = {"left": lambda _: 0, "also left": np.eye(4)[[0] * 16], "up": lambda _: 3}
    ranking = ktd.compare_policies(gym.make("FrozenLake-v1"), policies, 1, 5, steps=200)
    assert tuple(ranking.difference("left", "also left")) == (0, 0, 0)
    assert ranking.difference("left", "up").high > 0.01
