import json
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from support import Recorder, assert_same_transitions

import kerneltd as ktd
from kerneltd.scripts.cli import main

SHORT = {"n_steps": 64, "n_epochs": 2, "seed": 0}


def small(gamma):
    return ktd.KernelLSTD(gamma, rank=30)


@pytest.fixture(scope="module")
def normalised():
    env = VecNormalize(make_vec_env("CartPole-v1", 2, seed=0))
    return PPO("MlpPolicy", env, gamma=0.9, **SHORT).learn(512)


def test_a_models_statistics_are_used_and_left_frozen(normalised):
    statistics, env = normalised.get_vec_normalize_env(), gym.make("CartPole-v1")
    count, outside = statistics.obs_rms.count, torch.get_rng_state()

    def by_hand(observation):
        return normalised.predict(statistics.normalize_obs(observation), deterministic=True)[0]

    greedy = ktd.ModelPolicy(normalised, deterministic=True)
    assert_same_transitions(ktd.collect(env, 100, greedy), ktd.collect(env, 100, by_hand))
    assert_same_transitions(ktd.collect(env, 100, normalised), ktd.collect(env, 100, normalised))
    assert set(ktd.collect(statistics, 100, normalised).rewards) == {1}
    assert statistics.obs_rms.count == count
    assert torch.equal(torch.get_rng_state(), outside)


@pytest.mark.usefixtures("undrawn")
def test_a_model_saved_with_vec_normalize_from_the_command_line(normalised, tmp_path, capsys):
    normalised.save(tmp_path / "ppo.zip")
    normalised.get_vec_normalize_env().save(tmp_path / "stats.pkl")
    command = f"train --env CartPole-v1 --steps 400 --rank 30 --json --logdir {tmp_path}".split()
    command += ["--policy", str(tmp_path / "ppo.zip")]
    with pytest.raises(SystemExit):
        main(command)
    assert "--vec-normalize" in capsys.readouterr().err
    main([*command, "--vec-normalize", str(tmp_path / "stats.pkl")])
    direct = ktd.evaluate(small(0.9), gym.make("CartPole-v1"), 400, normalised)
    assert json.loads(capsys.readouterr().out)["held_out_error"] == direct.held_out_error


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_model_has_exact_values_on_toy_text(algorithm):
    env = gym.make("FrozenLake-v1", is_slippery=False)
    model = algorithm("MlpPolicy", env, seed=0)
    model.exploration_rate = 0.6 * (algorithm is DQN)
    yardstick = ktd.evaluate(Recorder(), env, 1, model).yardstick
    log = ktd.collect(gym.make_vec("FrozenLake-v1", 10, is_slippery=False), 5000, model)
    visits = np.bincount(log.observations, minlength=16) / 5000
    np.testing.assert_allclose(yardstick.weights, visits[yardstick.observations], atol=0.03)


def test_bad_models(normalised, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"observation space.*does not match"):
        ktd.collect(gym.make("MountainCar-v0"), 5, normalised)
    (tmp_path / "model.zip").write_text("not a model")
    with pytest.raises(ValueError, match="is not a model"):
        ktd.load_policy(tmp_path / "model.zip")
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match=r'pip install -e "\.\[sb3\]"'):
        ktd.CriticAuditCallback()


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1"])
def test_a_plain_model_used_wrongly(name):
    model = PPO("MlpPolicy", name, **SHORT).learn(64)
    with pytest.warns(UserWarning, match="trained without VecNormalize"):
        ktd.collect(VecNormalize(make_vec_env(name)), 5, model)
    with pytest.raises(ValueError, match="pass a model itself"):
        ktd.collect(gym.make(name), 5, model.predict)
