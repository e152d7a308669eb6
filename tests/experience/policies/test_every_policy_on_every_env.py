"""Each kind of policy on each kind of env, against a loop that steps the env as its owner would."""

import copy
import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor
from toy_envs import Walk

import kerneltd as ktd

EPISODES = 96


def trained_statistics(wrapper):
    wrapper.obs_rms.mean, wrapper.obs_rms.var = np.float32([4, 3, 0]), np.float32([2, 4, 0.25])
    return wrapper


def dummy(make, count=16):
    return vec_env.DummyVecEnv([lambda: Monitor(make())] * count)


def normalised(make):
    return trained_statistics(vec_env.VecNormalize(dummy(make)))


def gym_normalised(make):
    return trained_statistics(gym.wrappers.NormalizeObservation(make()))


def frozen(env):
    env.update_running_mean = False
    return env


def sync(mode, *wrappers):
    def build(make):
        env = SyncVectorEnv([make] * 16, autoreset_mode=mode)
        for wrapper in wrappers:
            env = wrapper(env)
        return env

    return build


def as_owner(env):
    """A training env's twin, with fixed statistics and raw rewards."""
    vec_env.unwrap_vec_normalize(env).__dict__.update(training=False, norm_reward=False)
    return env


def zoo(make):
    return vec_env.VecFrameStack(normalised(make), 2)


def stack_first(make):
    env = vec_env.VecNormalize(vec_env.VecFrameStack(dummy(make), 2))
    env.obs_rms.mean[:] = 3
    return env


def frozen_dummy(make):
    return dummy(lambda: frozen(gym_normalised(make)))


# How to build the env that we are given, and the VecEnv on which the policy's owner would run it.
ENVS = {
    "single": (lambda make: make(), dummy),
    "next_step": (sync(AutoresetMode.NEXT_STEP), dummy),
    "same_step_listed": (sync(AutoresetMode.SAME_STEP, vector.DictInfoToList), dummy),
    "no_autoreset": (sync(AutoresetMode.DISABLED), dummy),
    "async_normalised": (
        lambda make: AsyncVectorEnv([lambda: gym_normalised(make)] * 2),
        frozen_dummy,
    ),
    "normalise_observation": (gym_normalised, frozen_dummy),
    "vector_normalise_observation": (
        sync(
            AutoresetMode.NEXT_STEP,
            vector.NormalizeObservation,
            trained_statistics,
            vector.RecordEpisodeStatistics,
        ),
        frozen_dummy,
    ),
    "subprocess": (lambda make: vec_env.SubprocVecEnv([make] * 2, "fork"), dummy),
    "vec_normalize": (normalised, lambda make: as_owner(normalised(make))),
    "zoo": (zoo, lambda make: as_owner(zoo(make))),
    "stack_then_normalise": (stack_first, lambda make: as_owner(stack_first(make))),
}


def rule(observation):
    return 2 * int(observation[-3] < 1.5) if observation[-2] > -1 else 1


class Probabilities:
    def probabilities(self, observations):
        return 0.1 + 0.7 * np.eye(3)[[rule(x) for x in observations]]

    def own_action(self, observation, rng):
        return rng.choice(3, p=self.probabilities([observation])[0])


class Sampler:
    def sample(self, observations, rng):
        return np.tanh(1 - observations[:, -3:-2]) + rng.normal(0, 0.2, (len(observations), 1))

    def own_action(self, observation, rng):
        return self.sample(observation[None], rng)[0]


class Alternating:
    """It has Stable-Baselines3's ``predict``, with a state."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        count = 0 if state is None else state + 1
        return (2 if count < 4 else 0), count


def model(algorithm, network="MlpPolicy", **settings):
    def build(env):
        small = {"net_arch": [8]} | settings.get("policy_kwargs", {})
        buffer = {"buffer_size": 32} if algorithm in (DQN, QRDQN, SAC, TD3) else {}
        made = algorithm(network, env, seed=1, **settings | buffer | {"policy_kwargs": small})
        with torch.no_grad():  # an untrained network would act alike whatever it saw
            for name, weights in made.policy.named_parameters():
                if "log_std" not in name:
                    weights.normal_(0, 0.5)
        if hasattr(made, "exploration_rate"):
            made.exploration_rate = 0.3
        return made

    return build


def counting(env):
    """A recurrent model that goes left until its memory has filled, and then right."""
    made = RecurrentPPO(
        "MlpLstmPolicy", env, seed=1, policy_kwargs={"lstm_hidden_size": 1, "net_arch": []}
    )
    made.policy.lstm_actor.weight_ih_l0.data *= 0.05
    made.policy.lstm_actor.bias_ih_l0.data = torch.tensor([-1.0, 9, 1, 9])
    made.policy.action_net.weight.data = torch.tensor([[-20.0], [0], [20]])
    made.policy.action_net.bias.data = torch.tensor([8.0, 0, -8])
    return made


# How to build each policy on its owner's env, and whether its actions are continuous.
POLICIES = {
    "uniform": (lambda env: None, False),
    "function": (lambda env: rule, False),
    "table": (lambda env: np.full((4, 3), 1 / 3), False),
    "probabilities": (lambda env: Probabilities(), False),
    "sampler": (lambda env: Sampler(), True),
    "stateful_predict": (lambda env: Alternating(), False),
    "ppo": (model(PPO), False),
    "ppo_gsde": (
        model(PPO, use_sde=True, sde_sample_freq=4, policy_kwargs={"log_std_init": -1}),
        True,
    ),
    "maskable": (model(MaskablePPO), False),
    "recurrent": (counting, False),
    "dqn": (model(DQN), False),
    "qrdqn": (model(QRDQN, policy_kwargs={"n_quantiles": 3}), False),
    "sac": (model(SAC), True),
    "td3": (model(TD3), True),
}


def owners_returns(policy, env):
    """All episodes last eight steps, so the members stay in step."""
    rng, returns = np.random.default_rng(0), []
    env.seed(10**6)
    env.action_space.seed(0)
    here = env.reset()
    for _ in range(2 * EPISODES // env.num_envs):
        total, state, states = 0, None, [None] * env.num_envs
        for step in range(8):
            if isinstance(policy, Alternating):
                actions, states = zip(*map(policy.predict, here, states), strict=True)
            elif hasattr(policy, "predict"):
                if policy.use_sde and step % policy.sde_sample_freq == 0:
                    policy.policy.reset_noise(env.num_envs)
                masks = {"action_masks": np.array(env.env_method("action_masks"))}
                if isinstance(policy, DQN | QRDQN):  # one call for each env, for a coin each
                    actions = [policy.predict(x)[0] for x in here]
                else:
                    options = masks if isinstance(policy, MaskablePPO) else {}
                    actions, state = policy.predict(here, state, **options)
            elif policy is None:
                actions = [env.action_space.sample() for _ in here]
            else:
                actions = [
                    policy(x) if callable(policy) else policy.own_action(x, rng) for x in here
                ]
            here, rewards, _, _ = env.step(np.array(actions))
            total = total + rewards
        returns += list(total)
    return np.array(returns)


def walk_for(kind):
    return lambda: Walk(POLICIES[kind][1], fine=20 * (kind == "maskable"))


@functools.cache
def owners_run(kind, build_owners):
    """The policy, and its returns on its owner's env, which several settings share."""
    policy = POLICIES[kind][0](owners := build_owners(walk_for(kind)))
    return policy, None if kind == "table" else owners_returns(copy.copy(policy), owners)


# These models meet an env just as "ppo" does, so they run on one env of each library.
CASES = [
    (setting, kind)
    for setting in ENVS
    for kind in POLICIES
    if kind not in ("dqn", "qrdqn", "sac", "td3") or setting in ("next_step", "zoo")
]


@pytest.mark.filterwarnings("ignore:this model was trained without", "ignore:.*fork")
@pytest.mark.parametrize(("setting", "kind"), CASES)
def test_the_mean_return_is_the_owners(setting, kind):
    build_env, build_owners = ENVS[setting]
    env, (policy, theirs) = build_env(walk_for(kind)), owners_run(kind, build_owners)
    try:
        if kind == "table":
            with pytest.raises(ValueError, match="a policy table needs Discrete observations"):
                ktd.collect(env, 8, policy)
            return
        data = ktd.collect(env, 8 * EPISODES + 16, policy)
    finally:
        env.close()
    last = np.flatnonzero(data.terminated)
    ours = data.returns(1)[0][last - 7]
    assert len(ours) >= EPISODES - 16
    assert (np.diff(last) == 8).all()
    for a, b in ((ours, theirs), (np.abs(ours), np.abs(theirs))):
        error = np.sqrt(a.var() / len(a) + b.var() / len(b))
        assert a.mean() == pytest.approx(b.mean(), abs=3.5 * error)
