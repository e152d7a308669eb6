import gymnasium as gym
import numpy as np
import pytest
from off_policy_cases import Steer, covers, doubts, episodes_of, half_width

import kerneltd as ktd


def delayed(effects, kind, episodes=500, width=1, noise=1.0):
    """Ten steps, each of which pays for the actions so many steps before it."""
    rng = np.random.default_rng(0)
    arms, rewards = rng.integers(2, size=(episodes, 10)), rng.normal(0, noise, (episodes, 10))
    for lag, effect in effects.items():
        rewards[:, lag:] += effect * arms[:, :-lag]
    states = rng.normal(size=(episodes, 11, width))
    return episodes_of(states if kind == "kernel" else states > 0, arms, rewards, "truncated")


@pytest.mark.parametrize("kind", ["counts", "kernel"])
def test_a_faint_delayed_effect_is_taken_into_account(kind):
    """It is 2% of the rewards' variance, and half of the value."""
    value = ktd.policy_value(delayed({1: 0.3}, kind), lambda _: 1, 1, 10, 0.99)
    assert value.reliable
    assert covers(value, 9 * 0.3)
    assert not covers(value, 9 * 0.15)
    assert "previous observation and action" in " ".join(value.warnings)
    assert value.diagnostics["history"]["figure"] == pytest.approx(9 * 0.15, abs=0.5)


def test_history_that_does_not_move_the_answer_is_left_out():
    value = ktd.policy_value(delayed({1: 1}, "counts"), np.full((2, 2), 0.5), 1, 10, 0.99)
    assert (value.reliable, value.warnings) == (True, [])
    assert covers(value, 9 * 0.5)


def test_a_move_that_might_be_noise_goes_into_the_interval():
    policies = {str(p): np.tile([1 - p, p], (2, 1)) for p in np.linspace(0.47, 0.53, 13)}
    ranking = ktd.compare_policies(delayed({1: 1}, "counts"), policies, 1, 10)
    kept = [name for name in ranking if not ranking[name].warnings]
    name = max(kept, key=lambda name: abs(ranking[name].diagnostics["history"]["figure"]))
    move = abs(ranking[name].diagnostics["history"]["figure"])
    assert 0.6 * move < ranking._found[name].appraisal.bias < move


@pytest.mark.filterwarnings("ignore:.*may be a time limit")
def test_episodes_of_a_fixed_length_get_their_step_number_though_noise_hides_it():
    rng = np.random.default_rng(0)
    rewards = rng.normal(size=(50, 3))
    log = episodes_of(
        np.zeros((50, 4), int), rng.integers(2, size=(50, 3)), rewards - rewards.mean()
    )
    assert "the step number" in ktd.policy_value(log, lambda _: 1, 1).warnings[0]


def test_an_estimate_that_keeps_moving_is_not_trusted():
    assert "still moves" in doubts(delayed({1: 1, 2: 1, 3: 1}, "counts"), lambda _: 1, 1, 10)


def test_history_that_is_too_wide_to_add_is_not_trusted():
    log = delayed({1: 2}, "kernel", 100, width=70, noise=0.1)
    assert "too many numbers to add" in doubts(log, lambda _: 1, 1, 10)


def test_filled_gaps_whose_previous_step_is_too_wide_to_add_are_not_trusted():
    rng = np.random.default_rng(0)
    log = {"obs": rng.normal(size=(300, 70)), "action": rng.integers(2, size=300)}
    log |= {"reward": rng.normal(size=300), "done": rng.random(300) < 0.3}
    log["obs"][::3, 0] = np.nan
    assert "gaps were filled" in doubts(ktd.load_dataset(log, missing="carry"), lambda _: 1, 0.9)


@pytest.mark.filterwarnings("ignore:.*may be a time limit")
@pytest.mark.parametrize("kind", [int, float])
def test_episodes_of_a_fixed_length_with_an_outcome_at_the_end(kind):
    rng = np.random.default_rng(0)
    states, arms = (3 * rng.random((800, 4))).astype(kind), rng.integers(2, size=(800, 3))
    rewards = np.c_[np.zeros((800, 2)), rng.normal(arms[:, 2], 0.2)]
    value = ktd.policy_value(episodes_of(states, arms, rewards), lambda _: 1, 0.5, confidence=0.99)
    assert value.reliable
    assert covers(value, 0.25)
    assert half_width(value) < 0.02


def test_rewards_that_drift_with_the_step_number():
    rng = np.random.default_rng(0)
    arms = rng.integers(2, size=(300, 20))
    rewards = rng.normal(arms + 0.03 * np.arange(20))
    log = episodes_of(np.zeros((300, 21), int), arms, rewards, "truncated")
    value = ktd.policy_value(log, lambda _: 1, 0.5, 20, 0.99)
    assert covers(value, 0.5 ** np.arange(20) @ (1 + 0.03 * np.arange(20)))
    assert half_width(value) < 0.3
    assert "the step number" in value.warnings[0]


def test_a_markov_log_is_left_as_it_is():
    value = ktd.policy_value(Steer(0, 0.6).log(), Steer(0.5), 0.8)
    assert (value.diagnostics["history"]["figure"], value.warnings) == (0, [])


def test_rounding_errors_on_a_task_with_no_noise_cause_no_refit():
    log = ktd.collect(gym.make("FrozenLake-v1", is_slippery=False), steps=20_000)
    route = {0: 1, 4: 1, 8: 2, 9: 1, 13: 2, 14: 2}
    value = ktd.policy_value(log, lambda state: route.get(state, 0), gamma=0.9)
    assert value.estimate == pytest.approx(0.9**5, abs=1e-3)
    assert value.diagnostics["history"]["figure"] == 0
