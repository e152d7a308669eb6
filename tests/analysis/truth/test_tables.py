"""An env's own true values are used only if they describe it as wrapped and subclassed."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from support import Recorder
from toy_envs import Bonus, Ending

import kerneltd as ktd
from kerneltd.envs.circle import CircleChain


def lake(**arguments):
    return gym.make("FrozenLake8x8-v1", **arguments)


class Costly(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward - 5 * (state == 14), *rest


class Firm(FrozenLakeEnv):
    """Every outcome is in the table, but not with the table's chances."""

    def step(self, action):
        chances = [0.25, 0.5, 0.25] if len(self.P[self.s][action]) == 3 else [1]
        _, self.s, reward, done = self.P[self.s][action][
            self.np_random.choice(len(chances), p=chances)
        ]
        return self.s, reward, done, False, {}


class Rewritten(FrozenLakeEnv):
    def step(self, action):
        outcomes = self.P[self.s][action]
        _, self.s, reward, done = outcomes[self.np_random.integers(len(outcomes))]
        return self.s, reward, done, False, {}


class Lottery(gym.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def reward(self, reward):
        return reward + 1e6 * (self.rng.random() < 1e-7)


class Sticky(gym.Wrapper):
    def reset(self, **options):
        self.last = None
        return self.env.reset(**options)

    def step(self, action):
        action, self.last = action if self.last is None else self.last, action
        return self.env.step(action)


class Key(gym.Wrapper):
    """The goal pays more after a visit to a far corner."""

    def reset(self, **options):
        self.has_key = False
        return self.env.reset(**options)

    def step(self, action):
        state, reward, *rest = self.env.step(action)
        self.has_key |= state == 56
        return state, reward * (10 if self.has_key else 1), *rest


class Counting(gym.Wrapper):
    steps, total = 0, 0.0

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.steps += 1
        self.total += reward
        info["total"] = self.total
        return observation, reward, terminated, truncated, info


class Teleporting(gym.Wrapper):
    def step(self, action):
        self.unwrapped._position = np.zeros(1)
        return self.env.step(action)


class Doubled(CircleChain):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 2 * reward, *rest


class Drifting(CircleChain):
    def step(self, action):
        self.epsilon *= 0.999
        return super().step(action)


class Logging(CircleChain):
    def step(self, action):
        self.last_action = action
        return super().step(action)


def patched_step():
    env = gym.make("KernelMRP-v0")
    env.unwrapped.step = lambda action: (np.zeros(1), 1.0, False, False, {})
    return env


ALTERED = {
    "rare_goal": lambda: gym.wrappers.TransformReward(lake(), lambda r: 100 * r),
    "rare_state": lambda: Bonus(lake(), lambda state: state == 62),
    "rare_outcome": lambda: Bonus(gym.make("RandomWalk1000-v0"), lambda state: state == 3),
    "rare_on_the_circle": lambda: Bonus(gym.make("KernelMRP-v0"), lambda x: x[0] < 1e-9, 1e12),
    "subclass": Costly,
    "other_chances": Firm,
    "private_luck": lambda: Lottery(lake()),
    "history": lambda: Sticky(lake()),
    "rare_history": lambda: Key(lake()),
    "limit_ends": lambda: Ending(gym.make("FrozenLake-v1")),
    "teleport": lambda: Teleporting(gym.make("KernelMRP-v0")),
    "circle_subclass": Doubled,
    "changing_state": Drifting,
    "patched": patched_step,
    "one_member": lambda: gym.vector.SyncVectorEnv([CircleChain, lambda: CircleChain(epsilon=0.1)]),
    "member_tables": lambda: gym.vector.SyncVectorEnv([lake, lambda: lake(is_slippery=False)]),
    "vector_wrapper": lambda: gym.wrappers.vector.ClipReward(gym.make_vec("KernelMRP-v0", 2), 0.2),
}


@pytest.mark.parametrize("make", ALTERED.values(), ids=ALTERED)
def test_an_altered_env_does_not_get_the_originals_values(make):
    env = make()
    result = ktd.evaluate(Recorder(0.9), env, 5)
    assert result.squared_error is None
    assert "own true values are not used, because" in str(result)
    if isinstance(env, gym.Env):
        with pytest.raises(ValueError, match="monte_carlo_values"):
            ktd.exact_values(env)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Counting(gym.make("KernelMRP-v0")), "KernelMRP-v0"),
        (lambda: gym.wrappers.FlattenObservation(gym.make("KernelMRP-v0")), "KernelMRP-v0"),
        (Logging, "KernelMRP-v0"),
        (lambda: Counting(lake()), "FrozenLake8x8-v1"),
        (lambda: gym.wrappers.ClipReward(lake(), -1, 1), "FrozenLake8x8-v1"),
        (lambda: Bonus(gym.make("BoyanChain-v0"), lambda _: False), "BoyanChain-v0"),
        (Rewritten, "FrozenLake-v1"),
        (lambda: gym.make_vec("FrozenLake-v1", 2, "async"), "FrozenLake-v1"),
    ],
)
def test_what_changes_nothing_keeps_the_truth(make, name):
    env, plain = make(), gym.make(name)
    yardstick = ktd.evaluate(Recorder(0.9), env, 200).yardstick
    env.close()
    if "Lake" in name:
        expected = ktd.exact_values(plain, gamma=0.9)[yardstick.observations]
    else:
        expected = plain.unwrapped.true_value(yardstick.observations, 0.9)
    assert yardstick.is_truth
    np.testing.assert_allclose(yardstick.targets, expected)


def test_a_policy_may_read_what_never_changes_in_its_env():
    env = gym.make("FrozenLake-v1")
    found = ktd.exact_values(env, lambda s: 1 + (s % env.unwrapped.ncol < 3) % env.action_space.n)
    np.testing.assert_array_equal(found, ktd.exact_values(env, lambda s: 1 + (s % 4 < 3)))
    with pytest.raises(ValueError, match="may read the env"):
        ktd.exact_values(env, lambda _: 1 + (env.unwrapped.s % 4 < 3))


def test_an_edited_table_is_the_envs_own():
    env = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    env.unwrapped.P[1][2] = [(1.0, 2, 7.0, True)]
    np.testing.assert_allclose(ktd.exact_values(env, lambda _: 2, 0.5), [3.5, 7, 0])


def test_a_table_is_withdrawn_when_the_run_contradicts_it():
    calls = [0]

    def late_bonus(reward):  # after more steps than any check takes, and in no attribute
        calls[0] += 1
        return reward + (calls[0] > 20_000)

    env = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), late_bonus)
    with pytest.warns(UserWarning, match="table rules out"):
        result = ktd.evaluate(Recorder(0.5), env, 25_000, log_steps=5000)
    assert result.squared_error is None
    assert "error/l2_squared" not in result.history
    assert result.held_out_error > 2
    calls[0] = 0
    assert ktd.compare({"zero": Recorder}, env, 12_000, seeds=2).tag == "held_out/return_mse"
