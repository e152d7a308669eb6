"""Each rule of the verdict, on a log that breaks that rule."""

import numpy as np
import pandas as pd
import pytest
from off_policy_cases import Process, Steer, bandit, changed, covers, doubts, episodes_of
from scipy.special import expit

import kerneltd as ktd
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.agents.verdict.assessment import within
from kerneltd.agents.verdict.checks import check_behavior_value, check_precision
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.experience.steps import Steps

PROCESS = Process.random(0)
POLICY = PROCESS.policy(1)


def test_every_check_gives_its_figure():
    value = ktd.policy_value(PROCESS.log(3000), POLICY)
    assert set(value.diagnostics) == {"overlap", "effective steps", "logger", "history"}
    assert all(check["passed"] for check in value.diagnostics.values())
    assert value.diagnostics["effective steps"]["figure"] == value.effective_sample_size
    assert "0% a guess" in str(value)


@pytest.mark.parametrize(("share", "reliable"), [(0.06, True), (0.3, False)])
def test_a_region_in_which_the_logger_never_takes_the_action(share, reliable):
    rng = np.random.default_rng(0)
    x = rng.random((3000, 2))
    arms = rng.integers(2, size=3000) * (x[:, 0] > share)
    value = ktd.policy_value(bandit(x, arms, rng.normal(arms)), lambda _: 1)
    assert value.diagnostics["overlap"]["figure"] == pytest.approx(share, abs=0.03)
    assert value.reliable == value.diagnostics["overlap"]["passed"] == reliable
    assert "a guess" in value.warnings[0]


@pytest.mark.parametrize(("count", "reliable"), [(40, False), (60, True)])
def test_an_estimate_that_rests_on_few_steps(count, reliable):
    arms = np.arange(1000) < count
    log = bandit(np.zeros(1000, int), arms, np.random.default_rng(0).normal(arms))
    value = ktd.policy_value(log, lambda _: 1)
    assert (value.effective_sample_size, value.reliable) == (pytest.approx(count), reliable)


def test_an_action_that_is_barred_is_told_from_one_that_is_only_rare():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3))
    arms = rng.random(2000) < expit(x[:, 1] + x[:, 2])
    log = bandit(x, arms, rng.normal(arms))
    assert ktd.policy_value(log, lambda _: 1).coverage > 0.98
    arms = rng.integers(3, size=2000)
    arms[is_barred := x[:, 0] > 1] %= 2
    value = ktd.policy_value(bandit(x, arms, rng.normal(arms)), lambda _: 2)
    assert (1 - value.coverage, value.reliable) == (
        pytest.approx(is_barred.mean(), abs=0.03),
        False,
    )


def test_weights_that_average_less_than_one_show_a_gap():
    """For a third of the rows the arm was not on offer, and only the probabilities say so."""
    rng = np.random.default_rng(0)
    chances = rng.choice([0, 0.5, 0.5], 3000)
    arms = rng.random(3000) < chances
    logged = np.where(arms, chances, 1 - chances)
    log = bandit(np.zeros(3000, int), arms, rng.normal(arms), action_probabilities=logged)
    value = ktd.policy_value(log, lambda _: 1)
    assert (value.coverage, value.reliable) == (pytest.approx(2 / 3, abs=0.03), False)
    assert "no chance of being logged" in value.warnings[0]
    assert ktd.policy_value(log, lambda _: 0).coverage == pytest.approx(1)


def test_states_in_the_logs_tail_are_no_guess_if_it_has_plenty_there():
    """The policy goes to the one state in two hundred that has a reading."""
    rng = np.random.default_rng(0)
    arms = np.c_[rng.random(20_000) < 0.01, np.zeros(20_000)]
    states = np.c_[np.zeros(20_000), arms[:, 0] * rng.uniform(1, 2, 20_000), np.ones(20_000)]
    log = episodes_of(states, arms, rng.normal(states[:, :2]), "truncated")
    value = ktd.policy_value(log, lambda x: int(x == 0), 1, 2, estimator="kernel")
    assert value.coverage > 0.98


@pytest.mark.filterwarnings("ignore:.*may be a time limit")
def test_a_model_that_misses_the_loggers_return_where_most_records_are_cut():
    """Only the fourth step pays, and four in five records stop before it."""
    months = np.resize([1, 2, 3, 3, 4], 1000)
    table = pd.DataFrame({"episode": np.arange(1000).repeat(months), "obs": 1})
    table["terminated"] = table.groupby("episode").cumcount() == 3
    table["reward"] = 1 + 9.0 * table.terminated
    problem, verdict = Problem(Steps.of(ktd.load_dataset(table)), 1, 4), Verdict()
    check_behavior_value(verdict, problem, Estimate(0, np.resize([0.001, -0.001], 1000)))
    miss = problem.behavior_fit.estimate.value - 13
    assert verdict.diagnostics["logger"]["figure"] == pytest.approx(miss, rel=0.01)
    assert miss < -5
    assert "misses the logging policy's own mean return" in verdict.doubts[0]


def test_doses_in_the_logged_range_but_never_in_these_states():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 2000)
    log = bandit(x, x + rng.normal(0, 0.05, 2000), rng.normal(size=2000))
    assert "unlike any" in doubts(log, lambda s: -s)
    assert ktd.policy_value(log, lambda s: s).reliable


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (-1, 0), (1, -1), (1000, 1e4)])
def test_no_verdict_changes_when_rewards_are_shifted_or_negated(scale, shift):
    rng = np.random.default_rng(0)
    x, arms, rare = rng.normal(size=600), rng.integers(2, size=600), np.arange(600) < 3
    assert "only 3 of" in doubts(bandit(x, arms, scale * rare + shift), lambda _: 1)
    log, policy = Steer(0, 0.6).log(30), Steer(0.5, 0.2)
    plain, moved = (
        ktd.policy_value(changed(log, rewards=k * log.rewards + c), policy, 0.8)
        for k, c in ((1, 0), (scale, shift))
    )
    assert (moved.reliable, moved.warnings) == (True, plain.warnings)
    assert (moved.estimate - 5 * shift) / scale == pytest.approx(plain.estimate, rel=0.005)
    assert (moved.high - moved.low) / abs(scale) == pytest.approx(plain.high - plain.low, rel=0.05)


def test_a_few_runs_must_be_long_beside_the_discount():
    assert ktd.policy_value(Steer(0, 0.6).log(3, 600), Steer(0.5, 0.2), 0.8).reliable
    assert "too few episodes" in doubts(Steer(0, 0.6).log(3, 60), Steer(0.2, 0.4), 0.96)


@pytest.mark.parametrize(
    ("gamma", "share", "reliable"), [(0.6, "", True), (0.8, "33%", True), (0.9, "59%", False)]
)
def test_a_value_that_lies_beyond_the_longest_episode(gamma, share, reliable):
    """Episodes are cut after five steps, so that γ⁵ of the value comes later."""
    value = ktd.policy_value(Steer(0, 0.6).log(200, 5), Steer(0.2, 0.5), gamma)
    said = [x.partition(" ")[0] for x in value.warnings if "comes after step 5" in x]
    assert ("".join(said), value.reliable) == (share, reliable)


@pytest.mark.parametrize(
    ("miss", "error", "is_wrong"), [(0.1, 0.01, True), (0.1, 0.1, False), (2e-5, 0, False)]
)
def test_a_miss_of_the_loggers_return_counts_beyond_the_error_and_rounding(miss, error, is_wrong):
    rewards = np.arange(100) % 2 - 0.5
    problem, verdict = (
        Problem(Steps.of(bandit(np.arange(100) % 2, np.zeros(100), rewards)), 1, None),
        Verdict(),
    )
    problem.behavior_fit.timed_td_errors = np.full(100, miss)
    check_behavior_value(verdict, problem, Estimate(0, np.resize([error, -error], 100) / 10))
    assert bool(verdict.doubts) == is_wrong


def test_a_model_that_misses_the_loggers_own_return():
    """Each episode pays 1, but looks as if it could end and pay at every step."""
    rng = np.random.default_rng(0)
    log = episodes_of(
        np.zeros((200, 5), int), np.zeros((200, 4)), rng.normal([0, 0, 0, 1], 0.1, (200, 4))
    )
    verdict, estimate = Verdict(), Estimate(0, np.resize([0.001, -0.001], 200))
    check_behavior_value(verdict, Problem(Steps.of(log), 0.5, None), estimate)
    assert verdict.diagnostics["logger"]["figure"] == pytest.approx(
        0.25 / (1 - 0.375) - 0.125, abs=0.02
    )
    assert "misses the logging policy's own mean return" in verdict.doubts[0]


@pytest.mark.parametrize(
    ("value", "error", "reason"),
    [(0.5, 0.01, ""), (1.3, 0.01, "unstable"), (0.5, 5, "says nothing")],
)
def test_a_fit_that_the_rewards_rule_out_or_that_says_nothing(value, error, reason):
    log, verdict = bandit(np.zeros(100), np.zeros(100), np.arange(100) % 2), Verdict()
    estimate = Estimate(value, np.resize([error, -error], 100) / 10)
    check_precision(verdict, Problem(Steps.of(log), 1, None), estimate, estimate)
    assert [reason in doubt for doubt in verdict.doubts] == [True] * bool(reason)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ((0.9, 0.7, 1.1), (0.9, 0.7, 1)),
        ((1.05, 0.95, 1.15), (1, 0.9, 1)),
        ((1.3, 1.29, 1.31), (1, 0.7, 1)),
        ((-50, -51, -49), (0, 0, 1)),
    ],
)
def test_an_estimate_beyond_what_the_rewards_allow_does_not_become_certain(found, expected):
    log = bandit(np.zeros(100), np.zeros(100), np.arange(100) % 2)
    assert within(ktd.Interval(*found), Problem(Steps.of(log), 1, None)) == pytest.approx(expected)


def test_an_action_that_was_often_logged_and_never_ended_an_episode():
    """The counts say that it goes on for ever, so the value could be anything."""
    rng = np.random.default_rng(0)
    stays, state = rng.random(2000) < 0.3, np.zeros(2000, int)
    rewards = ~stays * rng.integers(2, size=2000) - 0.1 * stays
    log = ktd.Transitions(state, rewards, state, ~stays, actions=stays)
    assert "says nothing" in doubts(log, lambda _: 1, 1)


def test_a_table_with_many_columns_is_not_refused():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 12))
    arms = rng.normal(size=1500) < 0.5 * x[:, 0]
    value = ktd.policy_value(bandit(x, arms, rng.normal(x[:, :3].sum(axis=1) + arms)), lambda _: 1)
    assert (value.reliable, value.warnings) == (True, [])
    assert covers(value, 1)
    assert value.high - value.low < 0.25
