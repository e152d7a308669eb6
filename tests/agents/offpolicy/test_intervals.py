"""Each part of an interval, on a log where that part is nearly all of it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from off_policy_cases import Process, Steer, bandit, covers, episodes_of, half_width
from scipy import stats

import kerneltd as ktd
from kerneltd.agents.offpolicy.doubly_robust import corrected
from kerneltd.agents.offpolicy.estimate import Estimate

RNG = np.random.default_rng(0)
ARMS, NOISE = RNG.integers(2, size=2000), RNG.normal(size=2000)
STATES = {"counts": RNG.integers(4, size=2000), "kernel": RNG.uniform(0, 4, 2000)}


@pytest.mark.parametrize("kind", STATES)
def test_the_noise_of_rewards(kind):
    value = ktd.policy_value(bandit(STATES[kind], ARMS, ARMS + NOISE), lambda _: 1)
    assert half_width(value) == pytest.approx(1.645 / np.sqrt(ARMS.sum()), rel=0.1)


@pytest.mark.parametrize("kind", STATES)
def test_the_variance_of_the_first_states(kind):
    states = STATES[kind]
    value = ktd.policy_value(bandit(states, ARMS, ARMS + states), lambda _: 1)
    assert value.estimate == pytest.approx(1 + states.mean(), abs=0.002)
    assert half_width(value) == pytest.approx(1.645 * states.std() / np.sqrt(2000), rel=0.1)


def test_noise_that_an_episodes_steps_share():
    """Its twenty steps are one draw, and not twenty."""
    rng = np.random.default_rng(0)
    rewards, arms = rng.normal(size=(200, 1)).repeat(20, axis=1), rng.integers(2, size=(200, 20))
    log = episodes_of(np.zeros((200, 21), int), arms, rewards, "truncated")
    value = ktd.policy_value(log, lambda _: 1, 1, 20)
    assert half_width(value) == pytest.approx(1.645 * 20 / np.sqrt(200), rel=0.2)


def test_the_noise_of_successors_that_stand_in_for_missing_ones():
    """Nine in ten records stop after a step. The other hundred show a fair coin for 0 or 1."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(1000):
        rows.append((episode, 3, 0, 2.0, False))
        if episode % 10 == 0:
            rows.append((episode, 1 + (coin := rng.integers(2)), 0, coin, True))
    table = pd.DataFrame(rows, columns=["episode", "state", "action", "reward", "terminated"])
    value = ktd.policy_value(ktd.load_dataset(table), lambda _: 0, 1)
    assert half_width(value) == pytest.approx(1.645 * 0.5 / np.sqrt(100), rel=0.1)


def test_the_spread_of_the_fits():
    """Beyond the logged doses, the answer depends on the regularisation."""
    rng = np.random.default_rng(0)
    doses = rng.random(400)
    log = bandit(rng.normal(size=400), doses, np.sin(6 * doses) + rng.normal(0, 0.01, 400))
    ranking = ktd.compare_policies(log, {"inside": lambda _: 0.5, "beyond": lambda _: 1.04})
    inside, beyond = (ranking._found[name].appraisal for name in ("inside", "beyond"))
    assert beyond.disagreement > 5 * inside.disagreement > 0
    spread = Estimate(0, np.zeros(1000), stats.norm(0, 2).ppf(np.linspace(0.005, 0.995, 100)))
    assert spread.interval(0.9).high == pytest.approx(2 * 1.645, rel=0.02)


def test_steps_that_are_a_guess():
    """In one state of twelve the arm was never taken, and it may pay like any logged step."""
    states = np.arange(2000) % 12
    rewards = 3.0 * ARMS * (states > 0) + 0.1 * NOISE
    value = ktd.policy_value(bandit(states, ARMS * (states > 0), rewards), lambda _: 1)
    assert value.coverage == pytest.approx(11 / 12, abs=0.002)
    assert half_width(value) >= 1.645 * rewards.std() / 12
    assert "8% of the policy's steps" in value.warnings[0]
    assert value.error_parts["guessed steps"] == pytest.approx(rewards.std() / 12, rel=0.03)
    assert 1.645 * np.hypot.reduce([*value.error_parts.values()]) == pytest.approx(
        half_width(value), rel=0.01
    )
    assert "guessed steps 0.1" in str(value)


def test_an_arm_whose_few_outcomes_were_all_alike():
    """By the rule of three, sixty failures leave a chance of a few percent."""
    arms = np.arange(2000) < 60
    value = ktd.policy_value(bandit(np.zeros(2000, int), arms, ~arms * (NOISE > 0)), lambda _: 1)
    assert 0.01 < value.high < 0.05


def test_a_log_with_no_noise_leaves_room_for_one_more_episode():
    value = ktd.policy_value(bandit(np.zeros(100, int), ARMS[:100], ARMS[:100]), lambda _: 1)
    assert 1 - value.low == pytest.approx(1.66 * ARMS[:100].std() / 100, rel=0.1)


def test_guessed_steps_in_one_long_run():
    """It has one return, so their spread cannot say how far off a guess may be."""
    states = np.random.default_rng(1).integers(12, size=2001)
    arms = ARMS * (states[:-1] > 0)
    log = ktd.Transitions(states[:-1], 3.0 * arms + 0.1 * NOISE, states[1:], actions=arms)
    assert covers(ktd.policy_value(log, lambda _: 1, 0.9), 30 * 11 / 12 + 10 * 1.5 / 12)


def test_a_policy_that_is_known_only_from_draws():
    class Coin:
        def sample(self, x, rng):
            return rng.integers(2, size=len(x))

    log = bandit(np.zeros(100, int), ARMS[:100], ARMS[:100] * 1.0)
    values = [ktd.policy_value(log, Coin(), seed=seed) for seed in range(30)]
    error = np.sqrt(np.mean([(value.estimate - 0.5) ** 2 for value in values]))
    assert half_width(values[0]) > 1.3 * error > 0


def test_an_interval_stays_within_what_the_rewards_allow():
    rewards = np.where(ARMS == 1, NOISE > -3, NOISE > 0)
    value = ktd.policy_value(bandit(STATES["kernel"], ARMS, rewards), lambda _: 1, confidence=0.999)
    assert 0.98 < value.low < value.estimate < value.high == 1


def test_a_variance_that_a_few_episodes_make_is_itself_uncertain():
    even, uneven = np.resize([0.1, -0.1], 100), np.r_[0.5**0.5, -(0.5**0.5), np.zeros(98)]
    highs = [Estimate(0, x).interval(0.9).high / np.sqrt(100 / 99) for x in (even, uneven)]
    assert highs == pytest.approx([stats.t(99).ppf(0.95), stats.t(2 / 0.48).ppf(0.95)], rel=0.01)


@given(st.floats(-10, 10), st.booleans())
@example(1.7, False)
def test_a_gap_is_either_corrected_or_in_the_interval(gap, is_unbiased):
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 100))
    fitted, robust = Estimate(0, 0.1 * noise[0]), Estimate(gap, 0.1 * noise[0] + noise[1])
    found = corrected(fitted, robust, is_unbiased)
    assert min(gap, 0) <= found.value <= max(gap, 0)
    assert abs(gap) < 1.5 or covers(found.interval(0.9), gap)
    assert abs(gap) < 6 or abs(found.value) > 0.85 * abs(gap)


def test_equal_policies_do_not_differ():
    policies = {"one": lambda x: -0.5 * x, "other": lambda x: -x / 2}
    ranking = ktd.compare_policies(Steer(0, 0.6).log(20), policies, 0.8)
    assert tuple(ranking.difference("one", "other")) == (0, 0, 0)


@pytest.mark.parametrize("kind", STATES)
def test_two_arms_that_never_paid_may_still_differ(kind):
    arms = np.arange(180) % 3
    log = bandit(STATES[kind][:180], arms, (arms == 2) & (NOISE[:180] > 0))
    ranking = ktd.compare_policies(log, {"a": lambda _: 0, "b": lambda _: 1, "c": lambda _: 0})
    assert 0.01 < half_width(ranking.difference("a", "b")) < 0.15
    assert tuple(ranking.difference("a", "c")) == (0, 0, 0)


def test_a_gain_is_the_printed_value_less_the_logging_policys():
    rng = np.random.default_rng(1)
    x, arms = rng.normal(size=(1500, 4)), rng.integers(2, size=1500)
    log = bandit(x, arms, arms == (x[:, 0] * x[:, 1] > 0))
    ranking = ktd.compare_policies(log, {"rule": lambda row: int(row[0] * row[1] > 0)})
    assert ranking._found["rule"].appraisal.value > ranking["rule"].estimate == 1
    assert ranking.gain("rule").estimate == pytest.approx(1 - log.rewards.mean())


def test_a_few_long_runs_give_intervals_that_cover():
    process = Process.random(0)
    process.moves[:, :, 0] += process.moves[:, :, -1]
    process.moves[:, :, -1] = 0
    policy, logs = process.policy(1), [process.log(3000, seed) for seed in range(20)]
    values = [ktd.policy_value(log, policy, 0.8) for log in logs]
    error = np.sqrt(np.mean([(x.estimate - process.value(policy, 0.8)) ** 2 for x in values]))
    assert all(value.reliable and value.episodes == 1 for value in values)
    assert np.mean([half_width(value) for value in values]) == pytest.approx(1.7 * error, rel=0.3)
