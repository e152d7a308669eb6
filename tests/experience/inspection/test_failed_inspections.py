"""Looking into a user's code never stops their run."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.random import randint

import kerneltd as ktd


class Touchy:
    """Like a proxy with nothing behind it yet."""

    def __getattribute__(self, name):
        raise RuntimeError("working outside of a context")


TOUCHY = Touchy()


def right(state):
    return 2 if state >= 0 else TOUCHY


def test_a_function_of_numpys_generator_is_no_obstacle():
    np.random.seed(0)  # noqa: NPY002
    log = ktd.collect(gym.make("CartPole-v1"), 50, lambda _: randint(2))  # noqa: NPY002
    assert set(log.actions) == {0, 1}


def test_a_policy_that_cannot_be_looked_into_runs_and_is_not_taken_for_a_table():
    env = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    assert ktd.policy_value(env, right, 0.5, steps=40).estimate == 0.5
    with pytest.raises(ValueError, match="may read the env"):
        ktd.exact_values(env, right)


def test_an_env_that_cannot_be_looked_into_is_still_evaluated():
    env = gym.make("CartPole-v1")
    env.unwrapped.session = TOUCHY
    result = ktd.evaluate(ktd.KernelLSTD(0.5, rank=10), env, 200, rollouts=2)
    assert result.squared_error < 0.5
