"""The env that was given is the one that is measured, and it is left as it was."""

import copy
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor
from support import Recorder
from toy_envs import Ending, Steady, plain_returns

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def held_out(env, policy=None, gamma=0.9):
    return ktd.evaluate(Recorder(gamma), env, 1, policy).yardstick


def test_held_out_returns_have_the_edits_to_a_mujoco_model():
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -1.62
    right = plain_returns(env, lambda _: np.zeros(1), 0.99, 60)[1].mean()
    assert held_out(env, lambda _: np.zeros(1), 0.99).targets.mean() == pytest.approx(
        right, rel=0.1
    )


class Paying(Steady):
    pay = 1.0

    def step(self, action):
        return self.np_random.random(1), self.pay, False, False, {}


@pytest.mark.parametrize("kind", [gym.vector.AsyncVectorEnv, vec_env.SubprocVecEnv])
def test_held_out_returns_and_rollouts_have_what_set_attr_did_in_a_worker(kind):
    env = kind([Paying] * 2, **{"start_method": "fork"} if kind is vec_env.SubprocVecEnv else {})
    env.set_attr("pay", 5.0)
    assert held_out(env, gamma=0.5).targets.mean() == pytest.approx(10, rel=0.01)
    found = ktd.monte_carlo_values(env, gamma=0.5, states=2, rollouts=2)
    ask = env.env_method if kind is vec_env.SubprocVecEnv else env.call
    left = {name for names in ask("__dir__") for name in names if "kerneltd" in name}
    env.close()
    np.testing.assert_allclose(found.values, 10, rtol=1e-3)
    assert not left


def test_a_closure_reads_the_env_that_is_stepped():
    inner = gym.make("CartPole-v1")
    env = wrappers.TransformReward(inner, lambda _: abs(inner.unwrapped.state[2]))
    right = plain_returns(env, lambda _: 0, 0.9, 200)[1].mean()
    assert held_out(env, lambda _: 0).targets.mean() == pytest.approx(right, rel=0.03)
    found = ktd.monte_carlo_values(env, lambda _: 0, 0, states=5, rollouts=2)
    angles = found.observations[:, 2] + 0.02 * found.observations[:, 3]
    np.testing.assert_allclose(found.values, np.abs(angles), atol=1e-6)


class Clock(gym.Wrapper):
    """It counts the steps, and ``use`` says what it does with the count."""

    def __init__(self, env, use):
        super().__init__(env)
        self.use = use

    def reset(self, **options):
        self.t = 0
        return self.env.reset(**options)

    def step(self, action):
        self.t += 1
        return self.use(self.t, *self.env.step(action))


class Phase(Steady):
    """Its clock is in no attribute that can be read."""

    def reset(self, *, seed=None, options=None):
        self.ticks = iter(range(1, 10**6))
        return np.zeros(1), {}

    def step(self, action):
        return np.array([next(self.ticks) / 40]), 1.0, False, False, {}


class Nested(Steady):
    """It counts its steps inside another object, and pays only up to the limit."""

    def reset(self, **options):
        self.state = types.SimpleNamespace(t=0)
        return super().reset(**options)

    def step(self, action):
        self.state.t += 1
        return self.np_random.random(1), float(self.state.t <= 40), False, False, {}


class Cooling(Steady):
    """Its state always goes the same way, but is no clock."""

    def reset(self, **options):
        self.heat = np.ones(1)
        return self.heat, {}

    def step(self, action):
        self.heat = 0.9 * self.heat
        return self.heat, 1.0, False, False, {}


def limited(env=None):
    return wrappers.TimeLimit(env or Steady(), 40)


def reading_the_limit():
    inner = limited()
    return wrappers.TransformReward(inner, lambda r: r * (inner._elapsed_steps <= 40))


WATCHERS = {
    "time_aware": lambda: wrappers.TimeAwareObservation(limited()),
    "own_observation": lambda: limited(Phase()),
    "schedule": lambda: Clock(limited(), lambda t, x, r, *rest: (x, np.ones(41)[t], *rest)),
    "end_bonus": lambda: Clock(limited(), lambda t, x, r, a, b, i: (x, r + 1e-9 * b, a, b, i)),
    "nested": lambda: limited(Nested()),
    "closure": reading_the_limit,
    "in_a_vector": lambda: gym.vector.SyncVectorEnv([lambda: limited(Phase())] * 2),
}
BLIND = {
    "own_env": limited,
    "cooling": lambda: limited(Cooling()),
    "idle_counter": lambda: Clock(limited(), lambda t, *outcome: outcome),
    "frames": lambda: vec_env.VecFrameStack(vec_env.DummyVecEnv([lambda: Monitor(limited())]), 2),
    "worker": lambda: gym.vector.AsyncVectorEnv([limited]),
}


@pytest.mark.parametrize("name", [*WATCHERS, *BLIND])
def test_a_time_limit_is_lengthened_only_if_nothing_sees_the_time(name):
    env = (WATCHERS | BLIND)[name]()
    yardstick, steps_left = held_out(env, gamma=0.95), np.arange(1, 41)
    if name in BLIND:
        assert yardstick.targets.mean() == pytest.approx(20, rel=0.01)
        found = ktd.monte_carlo_values(env, gamma=0.95, states=2, rollouts=2)
        np.testing.assert_allclose(found.values, 20, rtol=1e-3)
    else:
        assert yardstick.targets.mean() == pytest.approx(
            np.mean(20 - 20 * 0.95**steps_left), rel=0.02
        )
        assert "cut short" in yardstick.note
        with pytest.raises(ValueError, match="cannot go on past it"):
            ktd.monte_carlo_values(env, gamma=0.95, states=2, rollouts=2)
    assert np.diff(np.flatnonzero(ktd.collect(env, 400).truncated)).tolist() == [40] * 9
    env.close()


def test_a_policy_that_reads_the_envs_clock_never_sees_past_the_limit():
    env, plan = limited(), np.zeros(40, int)
    assert held_out(env, lambda _: plan[env._elapsed_steps], 0.95).targets.max() < 18


@pytest.mark.filterwarnings("ignore:.*may be a time limit")
def test_a_limit_that_ends_the_task_is_kept_although_random_episodes_end_sooner():
    env = Ending(gym.make("InvertedPendulum-v5", max_episode_steps=30))
    assert held_out(env, lambda x: [3 * x[1] + 0.3 * x[3]], 0.99).targets.max() < 30


def test_a_reward_that_reads_mujocos_clock_sees_the_time():
    class Timed(gym.RewardWrapper):
        def reward(self, reward):
            return self.unwrapped.data.time

    assert held_out(Timed(gym.make("Reacher-v5")), gamma=0.5).targets.max() < 2


def test_a_policy_that_only_samples_the_envs_actions_does_not_see_the_time():
    env = limited()
    assert held_out(env, lambda _: env.action_space.sample(), 0.95).targets.min() > 19


def test_monitors_record_the_run_and_nothing_else():
    inner = Monitor(gym.make("CartPole-v1"))
    env = wrappers.RecordEpisodeStatistics(inner, stats_key="outer")
    agent = Recorder()
    ktd.evaluate(agent, env, 300)
    ktd.monte_carlo_values(env, states=2, rollouts=2)
    assert inner.get_total_steps() == 300
    assert env.episode_count == sum(seen[3] for seen in agent.seen)


def cleanrl():
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(Steady()))
    env.return_rms.var, env.env.obs_rms.var = np.float64(16), np.float32([0.25])
    return env


@pytest.mark.parametrize("remote", [False, True])
def test_normalisers_are_frozen_and_the_units_are_stated(remote):
    env = gym.vector.AsyncVectorEnv([cleanrl]) if remote else cleanrl()
    read = (lambda name: env.call(name)[0]) if remote else env.get_wrapper_attr
    before = copy.deepcopy([vars(read(name)) for name in ("obs_rms", "return_rms")])
    agent = Recorder()
    with pytest.warns(UserWarning, match="rewards divided by 4,"):
        result = ktd.evaluate(agent, env, 200)
    assert [vars(read(name)) for name in ("obs_rms", "return_rms")] == before
    assert read("update_running_mean")
    env.close()
    np.testing.assert_allclose([seen[1] for seen in agent.seen], 0.25)
    assert 1.9 < max(seen[0][0] for seen in agent.seen) < 2
    assert "divided by 4" in str(result)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make_vec("KernelMRP-v0", 16, "sync"),
        lambda: vec_env.DummyVecEnv([lambda: gym.make("KernelMRP-v0")] * 16),
    ],
)
def test_neighbouring_seeds_share_no_transitions_on_a_vector_env(make):
    first, second = (ktd.collect(make(), 800, seed=seed).observations for seed in (0, 1))
    assert not np.intersect1d(first, second).size
    assert len(np.unique(first)) > 500
