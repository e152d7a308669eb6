"""Clusters, weights, dates and lost outcomes, from a table to a value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from off_policy_cases import covers, doubts, half_width
from scipy.special import expit

import kerneltd as ktd
from kerneltd.experience.logs import repetition
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import details_of

pytestmark = pytest.mark.filterwarnings("ignore:.*outcome that is not known")
OUTCOMES = {"yes": 1, "no": 0, "lost": None}


def one_step(table, outcomes=None, **columns):
    return ktd.load_dataset(table, columns=columns, outcomes=outcomes, max_episode_steps=1)


def customers(count=60, visits=15, kind="counts"):
    """Shuffled visits. A customer has a level of spending that no column shows."""
    rng = np.random.default_rng(0)
    who = rng.permutation(np.arange(count).repeat(visits))
    income = rng.normal(size=count)[who] if kind == "kernel" else who % 2
    table = pd.DataFrame({"customer": [f"c{x}" for x in who], "obs": income})
    table["obs"] += rng.normal(0, 0.01, len(who)) if kind == "kernel" else 0
    table["action"] = rng.integers(2, size=len(who))
    return table.assign(reward=rng.normal(rng.normal(size=count)[who], 0.5))


def mean_reward(log, policy, gamma, horizon):
    return log.rewards.mean()


@pytest.mark.parametrize(
    ("kind", "role", "estimator"),
    [
        ("counts", "cluster", None),
        ("kernel", "episode", None),
        ("counts", "cluster", "importance"),
        ("counts", "cluster", mean_reward),
    ],
)
def test_intervals_go_by_cluster(kind, role, estimator):
    table = customers(kind=kind)
    log = one_step(table, **{role: "customer"})
    ranking = ktd.compare_policies(log, {"all": lambda _: 1}, estimator=estimator)
    by_customer = 1.67 * table.groupby("customer").reward.mean().sem()
    assert half_width(ranking.logger) == pytest.approx(by_customer, rel=0.03)
    assert half_width(ranking["all"]) == pytest.approx(by_customer, rel=0.25)
    assert half_width(ranking.gain("all")) < by_customer / 2
    assert "same 'customer'" in ranking["all"].allowed_for[0]
    assert "clusters      60" in log.summary()


def test_the_intervals_of_state_values_go_by_cluster(tmp_path):
    table, agent = customers(), ktd.KernelLSTD(0.9)
    agent.update_batch(one_step(table, cluster="customer"))
    agent.save(tmp_path / "agent.npz")
    by_customer = 1.67 * table.groupby("customer").reward.mean().sem()
    for found in (agent, ktd.load(tmp_path / "agent.npz")):
        assert half_width(found.start_value()) == pytest.approx(by_customer, rel=0.25)


def test_an_episode_column_is_no_cluster_if_it_has_one_name_or_is_declined():
    table = customers()
    for log in (
        one_step(table, episode="customer", cluster=None),
        one_step(table.assign(episode=0)),
    ):
        assert half_width(ktd.policy_value(log)) == pytest.approx(
            1.645 * table.reward.sem(), rel=0.05
        )


def test_a_name_that_holds_several_episodes_of_several_steps():
    table = customers(visits=12).sort_values("customer")
    table["done"] = np.resize([0, 1, 0, 0, 1, 1], len(table))
    log = ktd.load_dataset(table, columns={"episode": "customer"}, max_episode_steps=4)
    assert (len(log), len(log.episode_returns())) == (720, 360)
    assert "rests on the 60" in ktd.policy_value(log, gamma=1).allowed_for[0]


def test_a_few_clusters_are_not_trusted():
    log = one_step(customers(5, 200), cluster="customer")
    assert all("too few clusters: 5" in doubts(log, x) for x in (None, lambda _: 1))


def test_a_split_keeps_each_cluster_whole_with_its_lost_outcomes():
    table = customers()
    table["obs"] = table.customer.str[1:].astype(int)
    table["reward"] = np.resize(list(OUTCOMES), len(table))
    parts = [Steps.of(x).rows for x in one_step(table, OUTCOMES, cluster="customer").split(0.25)]
    assert [(len(np.unique(x.observations)), len(x)) for x in parts] == [(15, 225), (45, 675)]


def test_a_cluster_is_the_same_in_two_files():
    table = customers()
    halves = [one_step(x, cluster="customer") for x in (table[:100], table[100:])]
    joined, whole = ktd.Transitions.concatenate(halves), one_step(table, cluster="customer")
    assert ktd.policy_value(joined, lambda _: 1) == ktd.policy_value(whole, lambda _: 1)


def test_all_of_it_is_saved_and_pickled(tmp_path):
    table = customers().assign(n=2, reward=np.resize(list(OUTCOMES), 900))
    table["date"] = pd.date_range("2025-01-01", periods=900, freq="h")
    log = one_step(table, OUTCOMES, cluster="customer", weights="n")
    log.save(tmp_path / "log.npz")
    context = details_of(Steps.of(log).rows).context.arrays
    assert context["date"][[0, 2]] == pytest.approx(20_089 + np.array([0, 1 / 24]), abs=1e-9)
    for found in (ktd.load_dataset(tmp_path / "log.npz"), pickle.loads(pickle.dumps(log))):
        np.testing.assert_equal(details_of(Steps.of(found).rows).context.arrays, context)
        assert found.summary() == log.summary()


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(0, 4), st.booleans()), min_size=1))
def test_a_weighted_log_is_the_log_with_its_episodes_repeated(episodes):
    def table(listed):
        rows = [
            (k, source + step / 4, source, count, ends and step == length - 1)
            for k, (source, (length, count, ends)) in enumerate(listed)
            for step in range(length)
        ]
        return pd.DataFrame(rows, columns=["episode", "obs", "reward", "n", "terminated"])

    listed = list(enumerate([(2, 1, True), *episodes], 1))
    weighted = Steps.of(ktd.load_dataset(table(listed), columns={"weights": "n"})).rows
    plain = table([x for x in listed for _ in range(x[1][1])])
    assert weighted.episode.tolist() == plain.episode.tolist()
    assert weighted.observations.tolist() == plain.obs.tolist()
    assert weighted.terminated.tolist() == plain.terminated.tolist()


def visitors(scale):
    rows = [
        (segment, arm, bought, scale * (buyers if bought else 200 - buyers))
        for segment in range(3)
        for arm, buyers in enumerate((8, 12))
        for bought in (0, 1)
    ]
    return pd.DataFrame(rows, columns=["state", "action", "reward", "visitors"])


@pytest.mark.parametrize("scale", [1, 1000])
def test_a_table_of_counts_has_the_binomial_interval_also_if_it_is_thinned(scale, monkeypatch):
    monkeypatch.setattr(repetition, "MOST_STEPS", 60_000)
    log = one_step(visitors(scale), weights="visitors")
    value = ktd.policy_value(log, lambda _: 1)
    assert len(log) == min(1200 * scale, 60_000)
    assert value.estimate == pytest.approx(0.06)
    assert half_width(value) == pytest.approx(1.645 * np.sqrt(0.0564 / 600 / scale), rel=0.05)
    assert f"{1200 * scale:,} episodes" in log.summary()


def test_the_start_of_a_summary_table_is_a_sample_of_it():
    log = one_step(visitors(5).sort_values("reward"), weights="visitors")
    assert log[:3000].rewards.mean() == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("rates", [[0.04, 0.06], np.arange(20, 32) / 500])
def test_rewards_that_may_be_averages_are_not_trusted(rates):
    table = pd.DataFrame({"action": np.arange(len(rates)) % 2, "reward": rates, "visitors": 500})
    assert "look like averages" in doubts(one_step(table, weights="visitors"), lambda _: 1)


def test_a_column_that_is_named_like_weights_is_asked_about():
    table = visitors(1).rename(columns={"visitors": "sample_weight"})
    with pytest.warns(UserWarning, match="'weights': 'sample_weight'"):
        assert len(one_step(table)) == len(one_step(table, weights=None)) == 12


@pytest.mark.parametrize(
    ("role", "cells", "message"),
    [
        ("weights", [1, 1, -2, -2], r"row 2, column 'x': -2 is not a count: give"),
        ("weights", [1, 1, 0.5, 0.5], r"row 2, column 'x': 0.5 is not a count"),
        ("weights", [1, 1, 2, None], r"row 3, column 'x': the value is missing.*: give"),
        ("weights", [1, 1, 2, 3], r"row 3, column 'x': this differs from row 2.*the same weight"),
        ("weights", [0, 0, 0, 0], r"column 'x': every weight is 0: name"),
        ("cluster", ["a", "b", "c", "c"], r"row 1, column 'x'.*in two clusters: correct"),
        ("cluster", ["a", "a", None, "b"], r"row 2, column 'x': the value is missing"),
        ("cluster", ["a"] * 4, r"row 0, column 'x': every row is in this one cluster.*name a"),
    ],
)
def test_bad_weights_and_clusters(role, cells, message):
    table = pd.DataFrame({"episode": [0, 0, 1, 1], "obs": range(4), "reward": 1, "x": cells})
    with pytest.raises(ValueError, match=message):
        ktd.load_dataset(table, columns={role: "x"}, ends="terminated")


@pytest.mark.parametrize(("kind", "stages"), [("counts", 1), ("kernel", 1), ("counts", 2)])
def test_patients_whose_outcome_was_lost_are_still_counted(kind, stages):
    """The sick and the treated are lost more often, and treatment helps only the sick."""
    rng = np.random.default_rng(0)
    sick, treated = rng.integers(2, size=(2, 3000))
    recovers = rng.random(3000) < 0.8 - 0.6 * sick + 0.3 * sick * treated
    is_lost = rng.random(3000) < expit(-2 + 2 * sick + treated)
    table = pd.DataFrame({"episode": range(3000), "obs": sick, "action": treated})
    table["obs"] += rng.normal(0, 0.01, 3000) if kind == "kernel" else 0
    table["reward"] = np.where(is_lost, "lost", np.where(recovers, "yes", "no"))
    if stages == 1:
        log = one_step(table, OUTCOMES)
    else:
        first = table.assign(obs=sick + 2, action=rng.integers(2, size=3000), reward="no")
        table = pd.concat([first, table]).sort_index(kind="stable")
        log = ktd.load_dataset(table, outcomes=OUTCOMES, ends="terminated")
    ranking = ktd.compare_policies(log, {"all": lambda _: 1}, 0.5, confidence=0.99)
    for value, truth in ((ranking["all"], 0.65), (ranking.logger, 0.575)):
        assert value.reliable
        assert covers(value, truth / stages)
        assert half_width(value) < 0.07 / stages
        assert f"{is_lost.sum():,} outcomes were lost" in " ".join(value.allowed_for)
    assert not covers(ranking.logger, recovers[~is_lost].mean() / stages)


def test_a_group_whose_outcomes_were_all_lost_is_a_guess():
    table = pd.DataFrame({"obs": np.arange(900) % 3, "action": np.arange(900) % 2})
    table["reward"] = np.where(table.obs, np.resize(["yes", "no", "no", "yes"], 900), "lost")
    log = one_step(table, OUTCOMES)
    assert all("33% of the policy's steps" in doubts(log, x) for x in (None, lambda _: 1))


def test_selecting_rows_loses_the_lost_cases_and_says_so():
    log = one_step(customers().assign(reward=np.resize(list(OUTCOMES), 900)), OUTCOMES)
    assert "selecting rows dropped" in doubts(log[np.arange(len(log))])
    assert ktd.policy_value(log[:300]).reliable


@pytest.mark.parametrize(("mark", "label"), [("Lost", "lost"), (np.nan, ""), (-999, -999)])
def test_a_lost_outcome_among_amounts(mark, label, tmp_path):
    table = pd.DataFrame({"action": 0, "reward": [1.5, mark, 20, -2] * 10})
    table.to_csv(path := tmp_path / "log.csv", index=False)
    for source in (table, path):
        with pytest.warns(UserWarning, match="10 decisions"):
            log = ktd.load_dataset(source, outcomes={label: None}, max_episode_steps=1)
        assert log.rewards.tolist() == [1.5, 20, -2] * 10
    with pytest.raises(ValueError, match=r"row 2.*'gone' is not a number"):
        ktd.load_dataset(table.replace(20, "gone"), outcomes={label: None}, max_episode_steps=1)


def test_the_start_value_of_kernel_lstd_says_that_it_lacks_the_lost_cases(tmp_path):
    agent = ktd.KernelLSTD(1)
    agent.update_batch(
        one_step(customers().assign(reward=np.resize(list(OUTCOMES), 900)), OUTCOMES)
    )
    agent.save(tmp_path / "agent.npz")
    with pytest.warns(UserWarning, match="leaves out the cases whose first outcome was lost"):
        ktd.load(tmp_path / "agent.npz").start_value()


def test_an_index_of_dates_is_the_time():
    log = one_step(customers().set_index(pd.date_range("2025-01-01", periods=900, freq="h")))
    assert np.diff(details_of(log).context.date) == pytest.approx(1 / 24)


@pytest.mark.parametrize(("name", "in_file"), [("sent", False), ("created_at", True)])
def test_dates_of_an_unusual_name_are_the_time_if_the_episodes_follow_them(name, in_file, tmp_path):
    dates = pd.date_range("2025-01-01", periods=900, freq="h")
    table = customers().assign(
        birth_date=np.random.default_rng(0).permutation(dates), **{name: dates}
    )
    table.to_csv(path := tmp_path / "log.csv", index=False)
    assert details_of(one_step(path if in_file else table)).reading.columns["time"] == [name]


def test_a_column_that_may_be_a_date_is_used_or_told():
    seconds = np.random.default_rng(0).integers(1.7e9, 1.8e9, 900)
    assert details_of(one_step(customers().assign(timestamp=seconds))).context.time is not None
    value = ktd.policy_value(one_step(customers().assign(created_at=seconds)))
    assert "columns={'time': 'created_at'}" in value.warnings[0]


def test_what_loading_left_out_is_in_the_result():
    table = customers().assign(reward=np.resize(list(OUTCOMES), 900))
    table.loc[[2, 5], "obs"] = np.nan
    with pytest.warns(UserWarning, match="2 decisions.*a gap besides"):
        log = one_step(table, OUTCOMES)
    assert all(
        "2 with no outcome" in ktd.policy_value(log, x).warnings[-1] for x in (None, lambda _: 1)
    )


@pytest.mark.parametrize("as_text", [False, True])
def test_a_date_may_be_an_observation(as_text):
    days = pd.date_range("2025-01-01", periods=300)
    table = pd.DataFrame(
        {"day": days.astype(str) if as_text else days, "action": np.arange(300) % 2}
    )
    table["reward"] = np.random.default_rng(0).normal(np.arange(300) / 100 + table.action, 0.1)
    log = one_step(table, observations="day")
    assert log.observations[0] == 20_089
    assert ktd.policy_value(log, lambda _: 1).estimate == pytest.approx(2.495, abs=0.02)


def test_a_date_that_cannot_be_read_is_told_and_a_duration_is_no_calendar():
    table = customers(10, 2).assign(date=["01/02/2025", "02/01/2025"] * 10)
    with pytest.warns(UserWarning, match="ambiguous.*not used to look for a trend"):
        one_step(table)
    assert not details_of(one_step(customers().assign(time=np.arange(900) % 7))).context.arrays
