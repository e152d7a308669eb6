"""Each branch starts from the state that it claims, and has randomness of its own."""

import random

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import vec_env
from stable_baselines3.common.env_util import make_vec_env
from toy_envs import Steady, plain_returns

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error:rollouts from one state")


def returns_along_a_plain_loop(env, policy, found, gamma):
    """For a deterministic env and policy, each claimed state is on the one trajectory."""
    states, returns = plain_returns(env, policy, gamma, 1)
    return returns[[np.flatnonzero((states == x).all(axis=1))[0] for x in found.observations]]


def test_mujoco_branches_start_mid_episode_and_keep_the_models_edits():
    env = gym.make("Hopper-v5", reset_noise_scale=0)
    env.unwrapped.model.opt.gravity[2] = -4

    def policy(_):
        return np.full(3, 0.125)

    found = ktd.monte_carlo_values(env, policy, 0.95, states=6, rollouts=2)
    np.testing.assert_allclose(found.values, returns_along_a_plain_loop(env, policy, found, 0.95))
    assert np.ptp(found.values) > 1


def test_box2d_branches_start_mid_episode_and_differ_where_the_engine_fires():
    class OneStart(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=7)

    env = OneStart(gym.make("LunarLander-v3"))
    found = ktd.monte_carlo_values(env, lambda _: 0, 0.99, states=5, rollouts=2)
    expected = returns_along_a_plain_loop(env, lambda _: 0, found, 0.99)
    np.testing.assert_allclose(found.values, expected)
    fired = ktd.monte_carlo_values(
        gym.make("LunarLander-v3"), lambda _: 2, 0.5, states=3, rollouts=2
    )
    assert fired.variances.max() > 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make_vec("CartPole-v1", 3),
        lambda: gym.make_vec("CartPole-v1", 2, "async"),
        lambda: vec_env.VecFrameStack(make_vec_env("CartPole-v1", 2), 2),
    ],
    ids=["native", "async", "frames"],
)
def test_vector_envs_branch_too(make):
    env, plain = make(), gym.make("CartPole-v1").unwrapped
    found = ktd.monte_carlo_values(env, lambda _: 0, 1, states=8, rollouts=2)
    env.close()
    for observation, value in zip(found.observations, found.values, strict=True):
        plain.reset()
        plain.state, steps = observation[-4:].astype(float), 1
        while not plain.step(0)[2]:
            steps += 1
        assert value == steps


SHARED = np.random.default_rng(0)


class Noise(Steady):
    """Rewards are independent N(0, 1), from a generator that Gymnasium does not know of."""

    def __init__(self, kind, copyable):
        self.kind, self.lock = kind, None if copyable else (x for x in ())
        self.own = {"numpy": np.random.default_rng(0), "legacy": np.random.RandomState(0)}
        self.python = random.Random(0)

    def step(self, action):
        sources = self.own | {"module": SHARED, "global": np.random}
        reward = self.python.gauss() if self.kind == "python" else sources[self.kind].normal()
        return self.np_random.random(1), reward, False, False, {}


@pytest.mark.parametrize("copyable", [True, False], ids=["copied", "replayed"])
@pytest.mark.parametrize("kind", ["numpy", "legacy", "python", "module", "global"])
def test_branches_have_their_own_randomness_and_leave_the_envs_alone(kind, copyable):
    env = Noise(kind, copyable)
    before = env.own["numpy"].bit_generator.state, env.python.getstate(), SHARED.bit_generator.state
    found = ktd.monte_carlo_values(gym.wrappers.TimeLimit(env, 9), gamma=0.1, states=30, rollouts=8)
    assert found.noise == pytest.approx(1 / 8 / 0.99, rel=0.35)
    assert np.mean(found.values**2) < 2.5 * found.noise
    assert before == (
        env.own["numpy"].bit_generator.state,
        env.python.getstate(),
        SHARED.bit_generator.state,
    )


def test_an_env_that_can_be_neither_copied_nor_replayed_is_refused():
    class Wild(Steady):
        def __init__(self):
            self.source = (x for x in range(10**9))

        def step(self, action):
            return np.array([next(self.source) / 1e9]), 1.0, False, False, {}

    with pytest.raises(ValueError, match="cannot return to a state"):
        ktd.monte_carlo_values(Wild(), gamma=0.5, states=2)


def test_members_that_differ_are_refused():
    env = gym.make_vec("CartPole-v1", 2, "sync")
    env.set_attr("gravity", [9.8, 1.0])
    with pytest.raises(ValueError, match="behave differently"):
        ktd.monte_carlo_values(env, states=2)


def test_blackjacks_hidden_card_does_not_pass_as_error():
    env, totals = gym.make("Blackjack-v1"), {}

    def policy(observation):
        return int(observation[0] < 20)

    data = ktd.collect(env, 30_000, policy, seed=9)
    for observation, value in zip(data.observations, data.returns(1)[0], strict=True):
        totals.setdefault(observation, []).append(value)
    found = ktd.monte_carlo_values(env, policy, 1, states=50, rollouts=24)
    means = np.array([np.mean(totals[observation]) for observation in found.observations])
    # The plain means have a variance of about 0.006. One shared hidden card adds about 0.1.
    assert np.mean((found.values - means) ** 2) == pytest.approx(found.noise + 0.006, abs=0.015)


class Coin(Steady):
    """The reward is a coin that is tossed at reset. With ``shown`` the observation holds it."""

    def __init__(self, shown):
        self.shown = shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin, self.colour = self.np_random.integers(2), self.np_random.random()
        return self.step(0)[0], {}

    def step(self, action):
        observation = np.array([self.np_random.random() / 100 + self.shown * self.coin / 2])
        return observation, float(self.coin), self.np_random.random() < 0.1, False, {}


def test_hidden_state_behind_observations_that_never_recur_draws_a_warning():
    ktd.monte_carlo_values(Coin(shown=True), states=2, rollouts=2)
    with pytest.warns(UserWarning, match=r"Coin\.coin is drawn at reset and not observed"):
        ktd.monte_carlo_values(Coin(shown=False), states=2, rollouts=2)
    space = gym.spaces.Box(-5, 5, (2,))
    blind = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda x: x[::2], space)
    with pytest.warns(UserWarning, match="drops part"):
        ktd.monte_carlo_values(blind, states=2, rollouts=2)


def test_a_deck_that_is_shuffled_at_reset_is_hidden_state():
    class Deck(Steady):
        def reset(self, **options):
            start = super().reset(**options)
            self.deck = self.np_random.normal(size=8).tolist()
            return start

        def step(self, action):
            return self.np_random.random(1), self.deck.pop(), not self.deck, False, {}

    with pytest.warns(UserWarning, match=r"Deck\.deck is drawn at reset"):
        ktd.monte_carlo_values(Deck(), states=2, rollouts=2)
