import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from off_policy_cases import Steer, covers, doubts, episodes_of, half_width

import kerneltd as ktd
from kerneltd.agents.verdict.covariates import Covariates
from kerneltd.agents.verdict.screening import Evidence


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
    assert "previous action" in " ".join(value.warnings)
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


@pytest.mark.parametrize("effects", [{2: -1}, {1: 1, 2: 1, 3: 1}, {5: 1}])
def test_effects_some_steps_later_whether_or_not_the_nearer_ones_matter(effects):
    ranking = ktd.compare_policies(delayed(effects, "counts"), {"all": lambda _: 1}, 1, 10, 0.99)
    truth = sum(effect * (10 - lag) for lag, effect in effects.items())
    assert ranking["all"].reliable
    assert covers(ranking.gain("all"), truth / 2)
    assert not covers(ranking.gain("all"), 0)
    assert f"the previous {max(effects)} actions" in ranking["all"].allowed_for[0]


def test_an_effect_of_an_earlier_observation_that_the_policy_acts_on():
    """Acting pays two steps later if the reading was high, and costs as much if it was low."""
    rng = np.random.default_rng(0)
    high, arms = rng.integers(2, size=(800, 7)), rng.integers(2, size=(800, 6))
    rewards = rng.normal(0, 0.5, (800, 6))
    rewards[:, 2:] += (arms * (2 * high[:, :6] - 1))[:, :4]
    value = ktd.policy_value(episodes_of(high, arms, rewards, "truncated"), lambda x: x, 1, 6, 0.99)
    assert covers(value, 2)
    assert half_width(value) < 0.6


def test_an_effect_as_late_as_any_that_is_looked_for_is_not_trusted():
    assert "still moves" in doubts(delayed({8: 2}, "counts", 300), lambda _: 1, 1, 10)


def rollout(share, level, days=28, count=4000, **options):
    """An offer that does nothing, whose share and whose sales are functions of the day."""
    rng = np.random.default_rng(0)
    day = rng.integers(days, size=count)
    table = pd.DataFrame({"date": pd.Timestamp("2025-01-06") + pd.to_timedelta(day, "D")})
    table["obs"], table["action"] = rng.integers(2, size=count), rng.random(count) < share(day)
    table["reward"] = rng.normal(level(day))
    return ktd.load_dataset(table.sort_values("date"), max_episode_steps=1, **options)


@pytest.mark.parametrize(
    ("share", "level", "words"),
    [
        (lambda day: 0.1 + day / 35, lambda day: day / 20, "the calendar time"),
        (lambda day: 0.2 + 0.6 * (day % 7 > 4), lambda day: day % 7 > 4, "the day of the week"),
    ],
)
def test_an_offer_that_does_nothing_and_was_given_when_sales_were_high(
    share, level, words, tmp_path
):
    ranking = ktd.compare_policies(rollout(share, level), {"all": lambda _: 1}, confidence=0.99)
    assert ranking["all"].reliable
    assert covers(ranking.gain("all"), 0)
    assert half_width(ranking.gain("all")) < 0.2
    page = ranking.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("What was allowed for") < page.index(words) < page.index("logged period")
    blind = rollout(share, level, columns={"time": None})
    assert ktd.compare_policies(blind, {"all": lambda _: 1}).gain("all").low > 0.1


def test_a_trend_too_faint_to_show_is_used_if_the_actions_follow_it():
    value = ktd.policy_value(
        rollout(lambda day: 0.05 + day / 31, lambda day: day / 300), lambda _: 1
    )
    assert "the calendar time" in value.allowed_for[0]


def test_a_trend_that_the_actions_do_not_follow_is_only_told():
    value = ktd.policy_value(rollout(lambda _: 0.5, lambda day: day / 50), lambda _: 1)
    assert ["logged period" in text for text in value.warnings] == [True]
    assert ktd.policy_value(rollout(lambda _: 0.5, lambda day: 0 * day), lambda _: 1).warnings == []


def test_an_offer_that_replaced_the_old_one_overnight_cannot_be_told_from_a_trend():
    assert "poor overlap" in doubts(
        rollout(lambda day: day > 13, lambda day: day / 20), lambda _: 1
    )


def test_a_long_run_mean_of_a_process_that_drifts_is_not_trusted():
    rng, day = np.random.default_rng(0), np.arange(3000)
    table = pd.DataFrame({"date": pd.Timestamp("2015-01-01") + pd.to_timedelta(day, "D")})
    table["obs"], table["action"] = rng.integers(2, size=3000), rng.random(3000) < 0.1 + day / 4000
    table["reward"] = rng.normal(day / 2000)
    log = ktd.load_dataset(table, ends="truncated")
    assert "no steady long-run mean" in doubts(log, lambda _: 1, per_step=True)


def test_censored_records_whose_churn_falls_with_tenure_against_the_closed_form():
    rng = np.random.default_rng(0)
    lives = rng.geometric(rng.choice([0.03, 0.4], 3000))
    months = np.minimum(lives, rng.integers(1, 19, 3000))
    table = pd.DataFrame({"episode": np.arange(3000).repeat(months), "obs": 1, "reward": 1.0})
    table["terminated"] = table.groupby("episode").cumcount() + 1 == lives[table.episode]
    value = ktd.policy_value(ktd.load_dataset(table), None, 1, 12, 0.99)
    assert value.reliable
    assert covers(value, np.mean([(1 - (1 - x) ** 12) / x for x in (0.03, 0.4)]))
    assert half_width(value) < 0.35


@pytest.mark.parametrize(
    ("covariates", "is_significant", "explained", "effect", "effect_error", "matters"),
    [
        (Covariates(actions=1), True, 0.01, 0.6, 1, True),
        (Covariates(actions=1), True, 0.01, 0.4, 1, False),
        (Covariates(actions=1), True, 0.06, 0.0, 1, True),
        (Covariates(actions=1), False, 0, 3.4, 1, True),
        (Covariates(actions=1), False, 0, 3.2, 1, False),
        (Covariates(step=True), False, 0, 2.5, 1, True),
        (Covariates(step=True), False, 0, 2.3, 1, False),
        (Covariates(time=True), False, 0, 0.0, 0.6, True),
        (Covariates(time=True), False, 0, 0.0, 0.4, False),
    ],
)
def test_what_matters_to_an_error_of_one(
    covariates, is_significant, explained, effect, effect_error, matters
):
    assert (
        Evidence(covariates, is_significant, explained, effect, effect_error).matters(1) == matters
    )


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
