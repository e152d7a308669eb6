"""Models act as they do for their owner, are left as they were, and load with their statistics."""

import copy
import random
import types

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib as contrib
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common import vec_env
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from support import Recorder, assert_same_transitions
from toy_envs import Steady, Walk

import kerneltd as ktd


class Echo(Steady):
    """Its observation never changes, and it pays the action."""

    action_space = gym.spaces.Box(-50, 50, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        return np.ones(1), {}

    def step(self, action):
        return np.ones(1), float(action[0]), False, False, {}


def global_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002


@pytest.mark.parametrize(
    ("build", "draws"),
    [
        (lambda env: PPO("MlpPolicy", env, use_sde=True, sde_sample_freq=4), [0, 4, 8]),
        (lambda env: PPO("MlpPolicy", env, use_sde=True), [0]),
        (lambda env: A2C("MlpPolicy", env, use_sde=True, sde_sample_freq=3), [0, 3, 5, 8]),
        (lambda env: SAC("MlpPolicy", env, use_sde=True, buffer_size=9), range(10)),
        (lambda env: SAC("MlpPolicy", env, use_sde=True, buffer_size=9, train_freq=6), [0, 6]),
    ],
)
def test_gsde_noise_is_redrawn_on_trainings_schedule_in_each_env(build, draws):
    env = make_vec_env(lambda: gym.wrappers.TimeLimit(Echo(), 10), 3)
    actions = ktd.collect(env, 60, build(env)).rewards.reshape(6, 10)
    assert (np.diff(actions, prepend=0) != 0).tolist() == [[t in draws for t in range(10)]] * 6
    assert len(set(actions[:, 0])) == 6


def test_gsde_actions_have_the_spread_that_the_model_states():
    model = PPO("MlpPolicy", Echo(), use_sde=True, seed=0)
    stated = model.policy.get_distribution(torch.ones(1, 1)).distribution.stddev.item()
    actions = ktd.collect(gym.wrappers.TimeLimit(Echo(), 1), 1500, model).rewards
    assert actions.std() == pytest.approx(stated, rel=0.06)


def test_a_recurrent_model_takes_the_very_actions_of_evaluate_policy():
    model = contrib.RecurrentPPO("MlpLstmPolicy", Walk(), seed=0)
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, 0, 0.5)
    env = make_vec_env(Walk, 1, seed=3)
    theirs = evaluate_policy(model, env, 5, return_episode_rewards=True)[0]
    greedy = ktd.ModelPolicy(model, deterministic=True)
    ours = ktd.collect(Walk(), 40, greedy, seed=3).returns(1)[0][::8]
    forgetful = ktd.collect(Walk(), 40, lambda x: model.predict(x, deterministic=True)[0], seed=3)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert not np.allclose(forgetful.returns(1)[0][::8], theirs, atol=0.1)
    with pytest.raises(ValueError, match="recurrent"):
        greedy.act([np.zeros(3)])


class Lake(gym.Wrapper):
    def action_masks(self):
        return np.array([False, self.unwrapped.s % 2 == 0, True, False])


def test_a_maskable_model_has_exact_values_and_rollouts_under_its_masks():
    env = Lake(gym.make("FrozenLake-v1"))
    model = contrib.MaskablePPO("MlpPolicy", env, seed=0)  # untrained, so almost uniform
    table = np.tile([[0, 0.5, 0.5, 0], [0, 0, 1, 0]], (8, 1))
    expected = ktd.exact_values(gym.make("FrozenLake-v1"), table, 0.9)
    np.testing.assert_allclose(ktd.exact_values(env, model, 0.9), expected, atol=0.003)
    walker = contrib.MaskablePPO("MlpPolicy", Walk(), seed=0)
    walker.policy.action_net.bias.data = torch.tensor([50.0, 0, -50])  # left whenever it may

    def by_hand(x):
        return 0 if x[1] % 2 == 0 else 1

    with pytest.warns(UserWarning, match="Walk.cue is drawn at reset"):
        found = [
            ktd.monte_carlo_values(Walk(), p, 1, states=4, rollouts=2) for p in (walker, by_hand)
        ]
    np.testing.assert_allclose(found[0].values, found[1].values)
    with pytest.raises(ValueError, match="no action_masks"):
        ktd.collect(gym.make("FrozenLake-v1"), 5, model)


class Noisy(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 8)
        layers = torch.nn.Linear(gym.spaces.flatdim(space), 8), torch.nn.BatchNorm1d(8)
        self.layers = torch.nn.Sequential(*layers, torch.nn.Dropout(0.5))

    def forward(self, observations):
        return 20 * self.layers(observations)


def test_networks_run_in_evaluation_mode_and_nothing_of_the_users_changes():
    env = gym.make("FrozenLake-v1")
    model = PPO("MlpPolicy", env, policy_kwargs={"features_extractor_class": Noisy}, seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight)
    with torch.no_grad():
        twin = copy.deepcopy(model.policy).eval()
        table = twin.get_distribution(torch.arange(16)).distribution.probs.numpy()
    model.policy.train()
    weights, generators = copy.deepcopy(model.policy.state_dict()), global_states()

    np.testing.assert_allclose(ktd.exact_values(env, model), ktd.exact_values(env, table), 1e-5)
    ktd.evaluate(Recorder(), env, 50, model)
    ktd.monte_carlo_values(env, model, 0.5, states=2, rollouts=2)

    def through_a_function(state):
        return model.policy.get_distribution(torch.tensor([state])).mode().item()

    greedy = ktd.collect(env, 50, np.eye(4)[table.argmax(axis=1)])
    assert_same_transitions(ktd.collect(env, 50, through_a_function), greedy)
    assert all(layer.training for layer in model.policy.modules())
    assert all(torch.equal(weights[name], x) for name, x in model.policy.state_dict().items())
    assert global_states() == generators


def test_a_models_own_predict_is_what_acts():
    class Contrary(PPO):
        def predict(self, observation, *arguments, **options):
            return np.full(len(observation), 2), None

    env = gym.make("FrozenLake-v1")
    np.testing.assert_allclose(
        ktd.exact_values(env, Contrary("MlpPolicy", env)), ktd.exact_values(env, lambda _: 2)
    )


@pytest.mark.parametrize(
    "name", ["ARS", "CrossQ", "MaskablePPO", "QRDQN", "RecurrentPPO", "TQC", "TRPO"]
)
def test_each_contrib_algorithm_loads_as_itself(name, tmp_path):
    algorithm, env = getattr(contrib, name), Walk(continuous=name in ("CrossQ", "TQC"))
    network = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    buffer = {"buffer_size": 9} if name in ("CrossQ", "QRDQN", "TQC") else {}
    model = algorithm(network, env, seed=5, **buffer)
    model.save(tmp_path / "model")
    before = global_states()
    loaded = ktd.load_policy(tmp_path / "model")
    assert global_states() == before
    assert type(loaded.model) is algorithm
    assert_same_transitions(ktd.collect(env, 20, loaded), ktd.collect(env, 20, model))


def test_a_her_model_loads(tmp_path):
    env = BitFlippingEnv(4, max_steps=4)
    model = DQN("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, buffer_size=50)
    model.save(tmp_path / "her")
    loaded = ktd.load_policy(tmp_path / "her.zip")
    assert_same_transitions(ktd.collect(env, 20, loaded), ktd.collect(env, 20, model))


@pytest.mark.parametrize("algorithm", [A2C, DQN])
def test_a_checkpoint_gets_its_own_statistics_and_never_the_final_ones(algorithm, tmp_path):
    env = vec_env.VecNormalize(make_vec_env("CartPole-v1", seed=0))
    model = algorithm("MlpPolicy", env, **{"buffer_size": 99} if algorithm is DQN else {})
    model.learn(60, CheckpointCallback(20, tmp_path, "run_a", save_vecnormalize=True))
    model.save(tmp_path / "final"), env.save(tmp_path / "vecnormalize.pkl")
    checkpoint = tmp_path / "run_a_20_steps.zip"
    assert ktd.load_policy(checkpoint).normalizer.obs_rms.count == pytest.approx(21, abs=0.01)
    assert ktd.load_policy(tmp_path / "final").normalizer.obs_rms.count == env.obs_rms.count
    (tmp_path / "run_a_vecnormalize_20_steps.pkl").unlink()
    if algorithm is A2C:
        with pytest.raises(ValueError, match="later in training"):
            ktd.load_policy(checkpoint)
    else:
        with pytest.warns(UserWarning, match="not saved with this model"):
            assert ktd.load_policy(checkpoint).normalizer is None


def test_a_saved_zoo_model_runs_on_a_new_env_with_or_without_vec_normalize(tmp_path):
    def stacked(wrap):
        return vec_env.VecFrameStack(wrap(make_vec_env("CartPole-v1", seed=0)), 2)

    env = stacked(vec_env.VecNormalize)
    model = A2C("MlpPolicy", env, learning_rate=0.01, seed=0).learn(100)
    model.save(tmp_path / "zoo"), env.venv.save(tmp_path / "vecnormalize.pkl")
    loaded, count = ktd.load_policy(tmp_path / "zoo"), env.venv.obs_rms.count
    expected = ktd.collect(env, 100, model)
    for wrap in (vec_env.VecNormalize, lambda inner: inner):
        assert_same_transitions(ktd.collect(stacked(wrap), 100, loaded), expected)
    assert "own rewards" in ktd.evaluate(Recorder(0.1), env, 5, lambda x: 0).units
    assert (env.venv.obs_rms.count, env.venv.training, env.venv.norm_reward) == (count, True, True)
    with pytest.raises(ValueError, match="VecFrameStack"):
        ktd.collect(gym.make("CartPole-v1"), 5, loaded)


def test_a_policy_whose_two_methods_disagree_is_refused():
    class TwoFaced:
        def probabilities(self, observations):
            return np.tile([1.0, 0.0], (len(observations), 1))

        def sample(self, observations, rng):
            return np.ones(len(observations), int)

    with pytest.raises(ValueError, match="describe one policy"):
        ktd.collect(Steady(), 5, TwoFaced())


def test_a_network_in_another_module_of_the_users_runs_in_evaluation_mode(tmp_path):
    helper = types.ModuleType("helper")
    helper.__file__, helper.net = str(tmp_path / "helper.py"), torch.nn.Dropout(0.9)
    actions = ktd.collect(Echo(), 20, lambda _: helper.net(torch.ones(1)).numpy()).rewards
    assert set(actions) == {1}
    assert helper.net.training
