from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from off_policy_cases import (
    Process,
    Steer,
    bandit,
    changed,
    covers,
    doubts,
    episodes_of,
    half_width,
)
from scipy.special import expit

import kerneltd as ktd
from kerneltd.agents.offpolicy.estimators import Case, by_default
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.experience.observations import layout_of
from kerneltd.experience.steps import Steps

PROCESS = Process.random(0)
POLICY = PROCESS.policy(1)


def confounded(seed=0, count=3000):
    """The logger treats those who would do well anyway. Treating all earns 1.5, and none 1."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-(3**0.5), 3**0.5, (count, 3))
    chance = expit(x[:, 0])
    treated = rng.random(count) < chance
    rewards = x[:, 0] + x[:, 1] ** 2 + 0.5 * treated + rng.normal(size=count)
    return bandit(x, treated, rewards, action_probabilities=np.where(treated, chance, 1 - chance))


@pytest.mark.parametrize("name", ["doubly_robust", "kernel", "counts", "importance"])
def test_each_estimator_by_name_against_an_exact_solve(name):
    log, truth = PROCESS.log(6000), PROCESS.value(POLICY, 0.7)
    value = ktd.policy_value(log, POLICY, 0.7, confidence=0.99, estimator=name)
    assert value.reliable
    assert covers(value, truth)
    assert not covers(value, PROCESS.value(np.full((6, 3), 1 / 3), 0.7))
    assert {"counts": "tabular"}.get(name, name[:6]) in value.method
    assert value.diagnostics == ktd.policy_value(log, POLICY, 0.7).diagnostics


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("counts", "states that recur"),
        ("importance", "continuous actions"),
        ("forest", "doubly_robust"),
        (lambda *_: np.nan, "the result of <lambda>"),
    ],
)
def test_an_estimator_that_cannot_be_used(estimator, message):
    with pytest.raises(ValueError, match=message):
        ktd.policy_value(Steer(0, 0.6).log(12), Steer(0.3), 0.5, estimator=estimator)


@pytest.mark.parametrize("are_logged", [True, False])
def test_doubly_robust_against_aipw_with_the_true_models(are_logged):
    log = confounded()
    x, chance = log.observations, log.action_probabilities
    mean = x[:, 0] + x[:, 1] ** 2 + 0.5
    terms = mean + log.actions / chance * (log.rewards - mean)
    error = terms.std() / np.sqrt(len(log))
    log = log if are_logged else changed(log, action_probabilities=None)
    value = ktd.policy_value(log, lambda _: 1, estimator="doubly_robust")
    assert value.estimate == pytest.approx(terms.mean(), abs=0.6 * error)
    assert half_width(value) == pytest.approx(1.645 * error, rel=0.2)


def test_wrong_probabilities_are_set_aside():
    log = confounded()
    value = ktd.policy_value(
        changed(log, action_probabilities=log.action_probabilities / 3), lambda _: 1
    )
    assert "too small for how often" in " ".join(value.warnings)
    bare = ktd.policy_value(changed(log, action_probabilities=None), lambda _: 1)
    assert value.estimate == bare.estimate


def test_one_step_of_a_tiny_probability_does_not_carry_the_correction():
    """Its ratio of 3,000 counts as √3,000, so an error of 20 there moves the value by 0.37."""
    log = confounded()
    row, values = np.flatnonzero(log.actions)[0], []
    log.action_probabilities[row] = 1 / 3000
    for error in (0, 20):
        log.rewards[row] += error
        values.append(ktd.policy_value(log, lambda _: 1, estimator="doubly_robust").estimate)
    assert values[1] - values[0] == pytest.approx(20 / np.sqrt(3000), rel=0.15)


def test_the_noise_of_splitting_into_folds_is_not_taken_for_bias():
    """The correction sees the gap that the full fit's TD errors leave, whatever the folds do."""
    problem = Problem(Steps.of(confounded(count=600)), 1, None)
    case = Case(problem, problem.target(lambda _: 1, layout_of(np.zeros(3)), 0))
    estimate, held_out = by_default(case)[0], case.fit.cross_fit()
    shifted = replace(
        held_out, first_values=held_out.first_values + 1, split_noise=held_out.split_noise + 1
    )
    case.fit.cross_fit = lambda: shifted
    del vars(case)["doubly_robust"]
    assert case.doubly_robust.value > estimate.value + 0.8
    assert by_default(case)[0].value == pytest.approx(estimate.value)


@pytest.mark.filterwarnings("ignore:.*may be a time limit")
def test_importance_sampling_that_never_met_the_heavy_weights_is_widened():
    """The policy goes where the log seldom does. The few episodes that follow it are all alike."""
    rng = np.random.default_rng(0)
    arms, high = rng.random((300, 4)) < 0.5, rng.random((300, 1)) < 0.5
    arms[arms.all(axis=1) & high[:, 0], 0] = False
    rewards = 3.0 * (high & (np.arange(4) == 3)) + rng.normal(0, 0.01, (300, 4))
    log = episodes_of(high * 5 + np.arange(5), arms, rewards, action_probabilities=[0.5] * 1200)
    value = ktd.policy_value(log, lambda _: 1, 1, estimator="importance")
    assert value.estimate < 0.1
    assert covers(value, 1.5)


def test_logged_probabilities_correct_counts():
    """Simpson's paradox: the arm that adds 0.2 was mostly shown in the poor week."""
    rng = np.random.default_rng(0)
    is_poor = rng.random(8000) < 0.5
    chance = np.where(is_poor, 0.5, 0.1)
    arms, states = rng.random(8000) < chance, rng.integers(2, size=8000)
    logged, rewards = np.where(arms, chance, 1 - chance), rng.normal(0.2 * arms - is_poor)
    value = ktd.policy_value(
        bandit(states, arms, rewards, action_probabilities=logged), lambda _: 1
    )
    weights = arms / logged
    plain = np.average(rewards, weights=weights)
    error = np.linalg.norm(weights * (rewards - plain)) / weights.sum()
    assert value.estimate == pytest.approx(plain, abs=error / 2)
    assert half_width(value) == pytest.approx(1.645 * error, rel=0.1)


@pytest.mark.parametrize("kind", ["counts", "kernel"])
def test_earlier_actions_that_only_tell_what_the_logging_policy_saw(kind):
    """It offers more to those who spend more, and the offer does nothing."""
    rng = np.random.default_rng(0)
    spends = rng.random((2000, 1)) < 0.5
    chance = np.where(spends, 0.75, 0.25)
    arms, states = rng.random((2000, 3)) < chance, rng.random((2000, 4))
    logged = np.where(arms, chance, 1 - chance).ravel()
    states, rewards = (
        states if kind == "kernel" else states > 0.5,
        rng.normal(spends, 0.5, (2000, 3)),
    )
    log = episodes_of(states, arms, rewards, "truncated", action_probabilities=logged)
    value = ktd.policy_value(log, lambda _: 1, 1, 3, 0.99)
    assert "previous" in value.allowed_for[0]
    assert covers(value, 1.5)
    assert not covers(value, 3 * 0.75)  # the mean of those who were given the offer


def test_exact_probabilities_are_not_doubted_for_the_logging_policy():
    log = ktd.collect(gym.make("FrozenLake-v1", max_episode_steps=10), 20_000)
    assert ktd.policy_value(log, gamma=0.9).warnings == []


def test_a_dose_just_below_the_threshold_at_which_it_works():
    rng = np.random.default_rng(0)
    x, doses = rng.normal(size=2000), rng.normal(1, 0.5, 2000)
    log = bandit(x, doses, (doses > 1) + rng.normal(0.5 * x, 0.5))
    value, smooth = (ktd.policy_value(log, lambda _: 0.9, estimator=k) for k in (None, "kernel"))
    assert covers(value, 0)
    assert half_width(value) < 0.12 < smooth.estimate


def stripes(are_logged):
    """The right arm alternates too fast for a kernel to follow. Always taking it earns 1."""
    rng = np.random.default_rng(0)
    x, arms = rng.random(2000), rng.integers(2, size=2000)
    options = {"action_probabilities": np.full(2000, 0.5)} if are_logged else {}
    log = bandit(x, arms, (arms == (x * 400).astype(int) % 2) + rng.normal(0, 0.3, 2000), **options)
    return log, lambda s: int(s * 400) % 2


@pytest.mark.parametrize("are_logged", [True, False])
def test_a_biased_fit_is_corrected(are_logged):
    value = ktd.policy_value(*stripes(are_logged), confidence=0.99)
    assert covers(value, 1)
    assert half_width(value) < 0.1


def test_a_biased_fit_that_is_not_corrected_has_its_bias_in_the_interval():
    value = ktd.policy_value(*stripes(True), estimator="kernel")
    assert value.estimate < 0.7
    assert covers(value, 1)


def test_a_long_horizon_on_a_task_with_no_noise():
    """The fit is then hardly regularised, and its recursion blows up unless it is damped."""

    class Swing:
        def __init__(self, randomness):
            self.randomness = randomness

        def probabilities(self, x):
            return (1 - self.randomness) * np.eye(3)[2 * (x[:, 1] > 0)] + self.randomness / 3

    env = gym.make("MountainCar-v0")
    log = ktd.collect(env, 6000, Swing(0.4))
    run, logged = (ktd.policy_value(x, Swing(0.15), 1, 200, 0.99) for x in (env, log))
    assert logged.reliable
    assert covers(logged, run.estimate)
    assert half_width(logged) < 0.1 * abs(run.estimate)
    assert not covers(logged, log.episode_returns().mean())


def mean_where_it_agrees(log, policy, gamma, horizon):
    return log.rewards[log.actions == [policy(x) for x in log.observations]].mean()


def test_a_users_estimator_gets_a_bootstrap_interval_that_is_paired():
    rng = np.random.default_rng(0)
    states, arms = rng.integers(20, size=2000), rng.integers(2, size=2000)
    log = bandit(states, arms, rng.normal(arms, 2))
    policies = {"all": lambda _: 1, "most": lambda s: int(s > 0), "logger": None}
    ranking = ktd.compare_policies(log, policies, estimator=mean_where_it_agrees)
    rewards, value = log.rewards[arms == 1], ranking["all"]
    assert (value.estimate, value.reliable) == (pytest.approx(rewards.mean()), True)
    assert value.method == "mean_where_it_agrees, with a bootstrap"
    assert half_width(value) == pytest.approx(1.645 * rewards.std() / len(rewards) ** 0.5, rel=0.3)
    assert half_width(ranking.difference("all", "most")) < half_width(value) / 2
    assert half_width(ranking.difference("all", "logger")) < half_width(value)


def test_a_users_estimator_that_ignores_confounding_is_not_trusted():
    reasons = doubts(confounded(), lambda _: 1, estimator=mean_where_it_agrees)
    assert "the default estimator gives 1." in reasons


def test_a_users_estimator_is_given_whole_episodes():
    def mean_return(log, policy, gamma, horizon):
        assert (np.diff(np.flatnonzero(log.ends())) == 30).all()
        return log.episode_returns().mean()

    log = Steer(0, 0.6).log(40)
    value = ktd.policy_value(log, Steer(0, 0.6), 1, 30, estimator=mean_return)
    error = log.episode_returns().std() / np.sqrt(40)
    assert half_width(value) == pytest.approx(1.68 * error, rel=0.35)
