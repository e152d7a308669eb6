"""The critic audit measures the policy that is training, on an env like the one it trains on."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from support import Recorder, curve
from toy_envs import Steady, Walk

import kerneltd as ktd
from kerneltd.experience.stand_in import stand_in

SHORT = {"n_steps": 64, "n_epochs": 2, "seed": 0}


def small(gamma):
    return ktd.KernelLSTD(gamma, rank=30)


@pytest.mark.parametrize("zoo", [False, True], ids=["plain", "zoo_with_gsde"])
def test_ppo_ends_with_the_same_weights_and_its_run_holds_the_audit(zoo, tmp_path):
    def train(callback):
        env = VecNormalize(make_vec_env("InvertedPendulum-v5" if zoo else "CartPole-v1", 2, seed=0))
        model = PPO(
            "MlpPolicy",
            VecFrameStack(env, 2) if zoo else env,
            use_sde=zoo,
            tensorboard_log=str(tmp_path),
            **SHORT,
        )
        return model.learn(384, callback).policy.state_dict()

    audit = ktd.CriticAuditCallback(200, 300, small)
    audited, plain = train(audit), train(None)
    assert all(torch.equal(audited[name], plain[name]) for name in plain)
    steps, errors = curve(tmp_path / "PPO_1", "audit/critic_return_mse")
    assert steps == [200, 384]
    np.testing.assert_allclose(
        errors, [row["audit/critic_return_mse"] for row in audit.history], rtol=1e-6
    )
    assert curve(tmp_path / "PPO_1", "audit/estimate_return_mse")[1][-1] < errors[-1]


def test_the_critic_is_audited_in_the_envs_reward_units():
    env = make_vec_env("FiniteMRP-v0", 4, env_kwargs={"rewards": [500, 1000]})
    model = A2C("MlpPolicy", VecNormalize(env, norm_obs=False, gamma=0.5), gamma=0.5, seed=0)
    audit = ktd.CriticAuditCallback(10**6, 2000, small)
    model.learn(6000, audit)
    (row,) = audit.history
    for name in ("critic", "estimate"):
        assert row[f"audit/{name}_mean"] == pytest.approx(4000 / 3, rel=0.12)
        assert row[f"audit/{name}_l2_squared"] < 200**2


@pytest.mark.parametrize(
    ("algorithm", "name", "tags"),
    [
        (DQN, "KernelMRP-v0", {"estimate_mean", "estimate_l2_squared", "critic_l2_squared"}),
        (SAC, "Pendulum-v1", {"estimate_mean", "estimate_return_mse"}),
    ],
)
def test_off_policy_algorithms_log_even_before_an_episode_ends(algorithm, name, tags, tmp_path):
    model = algorithm("MlpPolicy", name, gamma=0.5, buffer_size=200, tensorboard_log=str(tmp_path))
    audit = ktd.CriticAuditCallback(100, 100, small)
    model.learn(60, audit)
    for tag in tags:
        assert curve(next(tmp_path.iterdir()), f"audit/{tag}")[0] == [60]
    assert any("critic" in tag for tag in audit.history[0]) == (algorithm is DQN)
    model.save(tmp_path / "model")
    assert type(ktd.load_policy(tmp_path / "model").model) is algorithm


def cleanrl():
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(Steady()), gamma=0.5)
    return wrappers.TransformReward(env, lambda r: np.clip(r, -10, 10))


@pytest.mark.parametrize("given", [False, True])
def test_under_gymnasiums_normalisers_values_are_in_the_envs_units(given):
    env = cleanrl()
    env.env.return_rms.var, env.env.return_rms.count = np.float64(4), 1e9
    audit = ktd.CriticAuditCallback(10**6, 100, small, env=cleanrl() if given else None)
    model = A2C("MlpPolicy", env, gamma=0.5, seed=0).learn(1000, audit)
    critic = model.policy.predict_values(torch.zeros(1, 1)).item()
    assert critic == pytest.approx(1, rel=0.1)  # rewards of 1/2
    assert audit.history[0]["audit/estimate_mean"] == pytest.approx(2, rel=1e-3)
    assert audit.history[0]["audit/critic_mean"] == pytest.approx(2 * critic, rel=0.05)


def on_the_moon():
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -1.62
    return wrappers.TransformReward(env, lambda r: 2 * r)


def windy():
    env = gym.make("LunarLander-v3")
    env.unwrapped.enable_wind = True
    return env


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("workers", [False, True])
@pytest.mark.parametrize("make", [on_the_moon, windy])
def test_the_audits_copy_has_every_edit(make, workers):
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    training = make_vec_env(make, **options if workers else {})
    training.reset()
    with stand_in(training, None) as env:
        copied = ktd.collect(env, 100)
    training.close()
    np.testing.assert_array_equal(copied.observations, ktd.collect(make(), 100).observations)
    np.testing.assert_array_equal(copied.rewards, ktd.collect(make(), 100).rewards)


def closure():
    inner = gym.make("CartPole-v1")
    return wrappers.TransformReward(inner, lambda _: inner.unwrapped.state[0])


def edited_world():
    env = gym.make("BipedalWalker-v3")
    env.unwrapped.world.gravity = (0, -2)
    return env


@pytest.mark.parametrize("make", [closure, edited_world])
def test_where_no_faithful_copy_can_be_made_the_audit_asks_for_an_env(make):
    with pytest.raises(ValueError, match=r"cannot be copied faithfully.*pass env="):
        A2C("MlpPolicy", make()).learn(5, ktd.CriticAuditCallback())


@pytest.mark.parametrize("algorithm", [MaskablePPO, RecurrentPPO, QRDQN])
def test_contrib_models_are_audited(algorithm):
    network = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    options = {"buffer_size": 99} if algorithm is QRDQN else {"n_steps": 16, "batch_size": 16}
    seen = Recorder(0.99)
    audit = ktd.CriticAuditCallback(99, 64, lambda gamma: seen, truth=lambda x: x[:, 0])
    algorithm(network, Walk(), seed=0, **options).learn(16, audit)
    assert ("audit/critic_mean" in audit.history[0]) == (algorithm is not RecurrentPPO)
    illegal = [there[0] < here[0] and here[1] % 2 for here, _, there, *_ in seen.seen]
    assert len(illegal) == 64
    assert not (algorithm is MaskablePPO and any(illegal))


class Shaped(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, 2 * reward, *rest


def test_a_global_named_env_is_not_taken_for_a_closure(monkeypatch):
    monkeypatch.setitem(globals(), "env", Shaped(Steady()))
    audit = ktd.CriticAuditCallback(99, 50, small)
    A2C("MlpPolicy", globals()["env"], gamma=0.5).learn(5, audit)
    assert audit.history[0]["audit/estimate_mean"] == pytest.approx(4, rel=1e-3)


def test_each_step_is_audited_once_and_after_the_model_has_learned_from_it(tmp_path):
    audit = ktd.CriticAuditCallback(every=64, evaluator=None)
    model = PPO("MlpPolicy", "KernelMRP-v0", gamma=0.5, tensorboard_log=str(tmp_path), **SHORT)
    model.learn(128, audit)
    half = PPO("MlpPolicy", "KernelMRP-v0", gamma=0.5, **SHORT).learn(64)
    circle = gym.make("KernelMRP-v0").unwrapped
    states, weights = circle.stationary_distribution()
    steps, errors = curve(tmp_path / "PPO_1", "audit/critic_l2_squared")
    assert steps == [row["step"] for row in audit.history] == [64, 128]
    for error, trained in zip(errors, (half, model), strict=True):
        values = trained.policy.predict_values(torch.tensor(states)).detach().numpy()[:, 0]
        assert error == pytest.approx(
            weights @ (values - circle.true_value(states, 0.5)) ** 2, 1e-5
        )
    assert set(audit.history[0]) == {"step", "audit/critic_mean", "audit/critic_l2_squared"}


class Screen(gym.Env):
    """Episodes of one step that pay 3, with a picture to look at."""

    observation_space = gym.spaces.Box(0, 255, (72, 72, 1), np.uint8)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.full((72, 72, 1), 200, np.uint8), {}

    def step(self, action):
        return np.zeros((72, 72, 1), np.uint8), 3.0, True, False, {}


def audit_of_a_screen(audit):
    model = A2C("CnnPolicy", Screen(), seed=0).learn(5, audit)
    critic = model.policy.predict_values(model.policy.obs_to_tensor(Screen().reset()[0])[0]).item()
    expected = {
        "step": 5,
        "audit/critic_mean": critic,
        "audit/critic_return_mse": (3 - critic) ** 2,
    }
    assert audit.history == [pytest.approx(expected, rel=1e-4)]


def test_a_critic_of_images_is_measured_alone():
    audit_of_a_screen(ktd.CriticAuditCallback(steps=50, evaluator=None))


def test_where_the_default_estimate_cannot_be_fitted_the_critic_is_still_measured():
    with pytest.warns(UserWarning, match="only the critic is audited.*5,184 dimensions"):
        audit_of_a_screen(ktd.CriticAuditCallback(steps=50))


def column(gamma):
    agent = Recorder(gamma)
    agent.predict = lambda observations: np.zeros((len(observations), 1))
    return agent


@pytest.mark.parametrize(
    ("algorithm", "env", "options", "message"),
    [
        (A2C, "CartPole-v1", {"evaluator": lambda gamma: Recorder(0.5)}, "the model's gamma"),
        (A2C, "CartPole-v1", {"evaluator": column}, r"shape \(n,\)"),
        (A2C, "CartPole-v1", {"truth": lambda x: x}, "the true values must have shape"),
        (A2C, "CartPole-v1", {"rollouts": 1}, "rollouts must be at least 2"),
        (A2C, Screen(), {"evaluator": small}, "5,184 dimensions"),
        (SAC, "Pendulum-v1", {"evaluator": None}, "nothing to audit"),
    ],
)
def test_what_would_stop_an_audit_is_raised_before_training(algorithm, env, options, message):
    model = algorithm("MlpPolicy", env)
    with pytest.raises(ValueError, match=message):
        model.learn(5, ktd.CriticAuditCallback(steps=50, **options))
    assert model.num_timesteps == 0


def test_an_estimate_that_fails_later_ends_neither_training_nor_the_critics_audit():
    def failing(gamma):
        return ktd.KernelTD(ktd.LinearKernel(), gamma, step_size=1e9)

    audit = ktd.CriticAuditCallback(5, 50, failing)
    with pytest.warns(Warning, match="step (5|10) has no estimate.*blew up|unstable"):
        model = A2C("MlpPolicy", "KernelMRP-v0", gamma=0.5).learn(10, audit)
    assert model.num_timesteps == 10
    tags = {"step", "audit/critic_mean", "audit/critic_l2_squared"}
    assert list(map(set, audit.history)) == [tags, tags]


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: [x]], ids=["alone", "in_a_list"])
def test_a_tensorboard_callback_in_learn_names_the_audit(wrap, tmp_path):
    with pytest.raises(TypeError, match="pass CriticAuditCallback"):
        A2C("MlpPolicy", "KernelMRP-v0").learn(5, wrap(ktd.TensorBoardCallback(tmp_path)))
