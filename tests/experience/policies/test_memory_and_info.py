"""Policies that remember or read ``info``, and envs that say more than their observations do."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from off_policy_cases import Process, bandit, covers, doubts
from stable_baselines3.common.atari_wrappers import ClipRewardEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import kerneltd as ktd


class Count(gym.Env):
    """It lasts a few steps, and pays 5 for naming the step's number. Only ``info`` tells that."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tick, self.length = 0, self.np_random.integers(2, 6)
        return 0, {"tick": 0}

    def step(self, action):
        reward, self.tick = 5.0 * (action == self.tick), self.tick + 1
        info = {"tick": self.tick, "is_success": self.tick == self.length == 5}
        return 0, reward, self.tick == self.length, False, info


class Counter:
    def reset(self):
        self.seen = []

    def __call__(self, observation):
        self.seen.append(observation)
        return len(self.seen) - 1


ENVS = {
    "single": Count,
    "VecEnv": lambda: DummyVecEnv([Count] * 3),
    **{x.value: lambda x=x: SyncVectorEnv([Count] * 3, autoreset_mode=x) for x in AutoresetMode},
}
POLICIES = {
    "memory": Counter,
    "method": lambda: Counter().__call__,
    "info": lambda: lambda _, info: info["tick"],
}


@pytest.mark.parametrize("env", ENVS)
@pytest.mark.parametrize("policy", POLICIES)
def test_every_step_of_every_episode_is_named_rightly(policy, env):
    assert set(ktd.collect(ENVS[env](), 100, POLICIES[policy]()).rewards) == {5}


@pytest.mark.parametrize("env", ENVS)
def test_the_success_rate(env):
    value = ktd.policy_value(ENVS[env](), None, 1, confidence=0.99, steps=1500)
    assert covers(value.success_rate, 0.25)
    assert value.success_rate.high - value.success_rate.low < 0.12
    assert "success rate" in str(value)


def test_there_is_no_success_rate_without_the_key_or_the_ends():
    assert ktd.policy_value(gym.make("FrozenLake-v1"), steps=50).success_rate is None
    value = ktd.policy_value(Count(), None, 0.01, steps=50)
    assert (value.success_rate, "no success rate" in value.warnings[0]) == (None, True)


@pytest.mark.filterwarnings("ignore:rollouts from one state share")
@pytest.mark.parametrize("policy", ["memory", "info"])
def test_rollouts_branch_with_the_memory_and_the_info_of_their_state(policy):
    """At γ = 0 a value is the next reward."""
    found = ktd.monte_carlo_values(Count(), POLICIES[policy](), 0, states=6, rollouts=4)
    assert found.values.tolist() == [5] * 6


def test_a_table_cannot_value_a_policy_that_remembers_or_reads_info():
    class Alternating(Counter):
        def __call__(self, observation):
            return super().__call__(observation) % 2

    for policy, message in (
        (Alternating(), "has a memory"),
        (lambda _, info: 0, "may read the env"),
    ):
        with pytest.raises(ValueError, match=message):
            ktd.exact_values(gym.make("FrozenLake-v1"), policy)


def test_a_memory_that_cannot_be_copied_draws_a_warning_in_a_vector_env():
    seen = []

    def policy(observation):
        seen.append(observation)
        return len(seen) - 1

    policy.reset = seen.clear
    assert set(ktd.collect(Count(), 30, policy).rewards) == {5}
    with pytest.warns(UserWarning, match="use a single env"):
        ktd.collect(ENVS["VecEnv"](), 6, policy)


def test_a_memory_in_slots_beside_a_lock():
    class Slotted:
        __slots__ = "lock", "seen"
        reset, __call__ = Counter.reset, Counter.__call__

    (policy := Slotted()).lock = threading.Lock()
    assert set(ktd.collect(ENVS["VecEnv"](), 30, policy).rewards) == {5}


def test_each_single_decision_of_a_log_begins_with_a_reset():
    log = bandit(np.zeros(100, int), np.arange(100) % 2, np.arange(100) % 2)
    assert ktd.policy_value(log, Counter()).actions == {"0": 1}


def test_on_a_log_only_answers_that_depend_on_the_memory_are_doubted():
    class Rule(Counter):
        def __init__(self, remembers):
            self.remembers, self.rng = remembers, np.random.default_rng(0)

        def __call__(self, observation):
            return (self.remembers * super().__call__(observation) + self.rng.integers(2)) % 3

    log = Process.random(0).log(1000)
    assert "Run it on an env, or add what it remembers" in doubts(log, Rule(True))
    assert ktd.policy_value(log, Rule(False)).reliable
    with pytest.raises(ValueError, match="takes info, which a log does not hold"):
        ktd.policy_value(log, lambda _, info: 0)
    assert ktd.policy_value(log, lambda _, info=None: 0).reliable


class ResetsItself(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 9, ()), gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        self.tick = 0
        return np.array(0, np.float32), {}

    def step(self, action):
        self.tick += 1
        state, is_cut = np.array(self.tick, np.float32), self.tick == 3
        return (
            self.reset()[0] if is_cut else state,
            1.0,
            False,
            is_cut,
            {"final_observation": state},
        )


@pytest.mark.parametrize(
    "wrap", [lambda x: x(), lambda x: DummyVecEnv([x]), lambda x: SyncVectorEnv([x])]
)
def test_a_final_observation_in_info_is_the_successor(wrap):
    assert ktd.collect(wrap(ResetsItself), 6).next_observations.tolist() == [1, 2, 3] * 2


def test_a_final_observation_that_a_wrapper_has_not_seen_is_not_used():
    env = gym.wrappers.TransformObservation(ResetsItself(), lambda x: x + 5, None)
    with pytest.warns(UserWarning, match="TransformObservation may not have been applied"):
        assert ktd.collect(env, 3).next_observations.tolist() == [6, 7, 5]


@pytest.mark.parametrize("monitor", [Monitor, gym.wrappers.RecordEpisodeStatistics])
def test_a_score_that_differs_from_the_rewards_is_given_too(monitor):
    value = ktd.policy_value(ClipRewardEnv(monitor(Count())), Counter(), 1, steps=300)
    assert f"score is {5 * value.estimate:.4g}, but" in value.warnings[0]
    assert f"add up to {value.estimate:.4g}" in value.warnings[0]
    assert ktd.policy_value(monitor(Count()), Counter(), 1, steps=300).warnings == []


class Days(Count):
    """Each reset moves on a day, whatever the seed."""

    observation_space, day = gym.spaces.Discrete(1000), 0

    def __init__(self, drifts):
        self.drifts, self.rng = drifts, np.random.default_rng(0)

    def reset(self, *, seed=None, options=None):
        self.day += 1
        return self.day, {}

    def step(self, action):
        return 0, self.drifts * self.day + self.rng.normal(), True, False, {}


@pytest.mark.parametrize("drifts", [True, False])
def test_equal_seeds_that_give_different_starts(drifts):
    ranking = ktd.compare_policies(Days(drifts), {"a": None, "b": None}, steps=60)
    assert "different first states" in ranking["a"].warnings[0]
    assert ranking["a"].reliable != drifts


@pytest.mark.parametrize(
    "wrap", [gym.wrappers.NormalizeObservation, lambda x: VecNormalize(DummyVecEnv([lambda: x]))]
)
def test_a_normaliser_that_has_seen_no_data(wrap):
    env = wrap(gym.make("CartPole-v1"))
    assert "seen no data" in ktd.policy_value(env, lambda _: 0, steps=150).warnings[0]
    env.reset()
    for _ in range(3):
        env.step(0 if isinstance(env, gym.Env) else np.zeros(1, int))
    assert ktd.policy_value(env, lambda _: 0, steps=150).warnings == []


def test_a_vec_env_that_cannot_be_seeded():
    class Unseedable(DummyVecEnv):
        def seed(self, seed=None):
            raise NotImplementedError

    assert set(ktd.collect(Unseedable([Count] * 2), 30, Counter()).rewards) == {5}
