"""What the user says of a log is done, and what the rows contradict is named."""

import json
import shlex

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from layouts import episodes, frame_of

import kerneltd as ktd
from kerneltd.scripts.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CHART = """patient,visit,lactate,ward,treatment,outcome
a,1,,icu,none,
a,2,3.5,,high,
a,3,NA,general,low,Recovered
b,1,1.0,NULL,none,
b,2,,icu,high,lost
c,1,2.0,icu,low,died
"""
SAID = {
    "columns": {"episode": "patient", "time": "visit", "observations": ["lactate", "ward"]}
    | {"actions": "treatment", "rewards": "outcome"},
    "ends": "terminated",
    "missing": "carry",
    "outcomes": {"recovered": 1, "died": -1, "lost": None},
    "action_space": ["none", "low", "high", "surgery"],
}


@pytest.fixture
def load(tmp_path):
    def loading(text=CHART, **changes):
        (tmp_path / "chart.csv").write_text(text)
        return ktd.load_dataset(tmp_path / "chart.csv", **SAID | changes)

    return loading


def test_a_chart_by_hand(load, tmp_path):
    load().save(tmp_path / "chart.npz")
    for log in (load(), ktd.load_dataset(tmp_path / "chart.npz")):
        assert log.schema.categories == {"ward": ("general", "icu")}
        assert log.observations.tolist() == [[2, 1], [3.5, 1], [3.5, 0], [1, 1], [2, 1]]
        assert log.next_observations[3].tolist() == [1, 1]
        assert (log.action_space, log.actions.tolist()) == (SAID["action_space"], [0, 2, 1, 0, 1])
        assert log.episode_returns().tolist() == [1, 0, -1]
        assert log.terminated[log.ends()].tolist() == [True, False, True]
        assert "3 in lactate, 2 in ward" in log.summary()
        assert "3: 2 terminated, 1 cut" in log.summary()


def test_the_same_chart_on_the_command_line(load, tmp_path, capsys):
    load()
    flags = "--column episode=patient --column time=visit --column observations=lactate,ward "
    flags += (
        "--column actions=treatment --column rewards=outcome --ends terminated --missing carry "
    )
    flags += "--outcomes recovered=1,died=-1,lost=None --action-space none,low,high,surgery "
    flags += "--decimal . --stored-on-arrival none"
    command = ["value", f"--dataset={tmp_path}/chart.csv", f"--logdir={tmp_path}", *flags.split()]
    main(command)
    assert load().summary() in capsys.readouterr().out
    main([*command, "--json"])
    assert json.loads(capsys.readouterr().out)["dataset"]["filled"] == {"lactate": 3, "ward": 2}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("'Discrete(4, start=1)'", spaces.Discrete(4, start=1)),
        ("'Box(0, inf, (1,), float64)'", spaces.Box(0, np.inf, (1,), np.float64)),
        ("'MultiDiscrete([5])'", spaces.MultiDiscrete([5])),
        ("1,2,4", [1, 2, 4]),
    ],
)
def test_spaces_on_the_command_line(text, expected, tmp_path, capsys):
    (tmp_path / "log.csv").write_text("action,reward\n1,0\n2,1\n4,1\n")
    flags = f"--dataset {tmp_path}/log.csv --logdir {tmp_path} --max-episode-steps 1 --json"
    main(shlex.split(f"value {flags} --action-space {text}"))
    found = json.loads(capsys.readouterr().out)["dataset"]["action_space"]
    assert found == (expected if isinstance(expected, list) else str(expected))


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (
            CHART.replace("NULL", "icu"),
            {"missing": None},
            "row 2, column 'lactate'.*missing='carry'",
        ),
        (CHART, {"missing": "mean"}, "choose from carry"),
        (CHART, {"outcomes": None}, "row 4, column 'outcome'.*outcomes="),
        (CHART.replace("died", "dead"), {}, "row 7, column 'outcome': 'dead' is not among.*add it"),
        (CHART.replace("a,2,3.5,,high,", "a,2,3.5,,high,lost"), {}, "row 3.*has later rows"),
        (
            CHART.replace("b,1,1.0,NULL,none", "b,1,1.0,NULL,"),
            {},
            "row 5, column 'treatment'.*missing",
        ),
        (CHART.replace("3.5", "inf"), {}, "row 3, column 'lactate': it is infinite"),
        (CHART, {"action_space": ["none", "low"]}, "row 3, column 'treatment': 'high' is not in"),
        (
            CHART,
            {"action_space": spaces.Discrete(3)},
            "row 2, column 'treatment': 'none' is not in",
        ),
        (CHART, {"action_space": ["low", "Low"]}, "twice"),
        (CHART, {"stored_on_arrival": ["reward"]}, "choose from rewards, actions"),
        (CHART, {"scaled_actions": True}, "is for replay buffers"),
    ],
)
def test_what_the_rows_contradict_is_named(load, text, changes, message):
    with pytest.raises(ValueError, match=message):
        load(text, **changes)


@pytest.mark.parametrize("missing", [None, "carry"])
@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_column_with_no_value_at_all(load, missing, blank):
    text = CHART.replace("NULL", "icu")
    for value in ("3.5", "1.0", "2.0", "NA"):
        text = text.replace(value, blank)
    with pytest.raises(ValueError, match="row 2, column 'lactate': the column has no value at all"):
        load(text, missing=missing)


def test_an_outcome_on_every_row_of_its_patient_is_not_added_up(load):
    text = CHART.replace("lost", "died").splitlines()
    text[1:5] = [
        f"{line.rpartition(',')[0]},{x}"
        for line, x in zip(text[1:5], ["Recovered"] * 3 + ["died"], strict=True)
    ]
    with pytest.raises(ValueError, match="same outcome on all its rows"):
        load("\n".join(text))


@pytest.mark.parametrize("successors", [False, True])
def test_carrying_against_pandas(successors):
    rng, table = np.random.default_rng(0), frame_of(episodes(200, ending=0.5))
    table = table[table.groupby("episode").terminated.transform("any")].drop(columns="next_pulse")
    table["pulse"] = np.where(rng.random(len(table)) < 0.3, np.nan, rng.normal(size=len(table)))
    expected = table.groupby("episode").pulse.ffill().fillna(table.pulse.median())
    if successors:
        table["next_pulse"] = table.groupby("episode").pulse.shift(-1)
    before, seen = table.copy(), set()
    log = ktd.load_dataset(table, columns={"observations": "pulse"}, missing="carry")
    assert log.observations.tolist() == expected.tolist()
    assert not log.breaks().any()
    assert f"{table.pulse.isna().sum()} in pulse" in log.summary()
    ktd.policy_value(log, lambda x: seen.add(float(x)) or 0)
    assert seen == set(expected)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("space", "actions", "expected"),
    [
        (spaces.Discrete(4, start=1), [1.0, 4.0], [1, 4]),
        (spaces.Discrete(3, start=1), [[0, 0, 1], [1, 0, 0]], [3, 1]),
        (spaces.Box(0, 0.1, (2,)), [[0, 0.1], [0, 0]], [[0, 0.1], [0, 0]]),
        (spaces.MultiDiscrete([2, 3]), [[1, 2], [0, 0]], [[1, 2], [0, 0]]),
        ([10, 5, 0], [5, 10], [5, 10]),
        (["z", "a"], ["A", "z"], [1, 0]),
        (["z", "a"], [1, 0], [1, 0]),
        (["20", "10"], [10, 20], [1, 0]),
    ],
)
def test_a_declared_space_is_kept_and_checked(space, actions, expected, tmp_path):
    arrays = {"observations": [0, 1], "rewards": [1, 2], "next_observations": [1, 2]}
    by_hand = ktd.Transitions(**arrays, actions=actions, action_space=space)
    by_hand.save(tmp_path / "log.npz")
    for log in (
        by_hand,
        by_hand[:2],
        ktd.Transitions.concatenate([by_hand[:1], by_hand[1:]]),
        ktd.load_dataset(tmp_path / "log.npz"),
        ktd.load_dataset(arrays | {"actions": actions}, action_space=space),
        ktd.load_dataset(ktd.Transitions(**arrays, actions=actions), action_space=space),
    ):
        assert (log.action_space, log.actions.tolist()) == (space, expected)
    wrong = [
        actions[0],
        "q" if isinstance(actions[0], str) else (np.array(actions[1]) + 7).tolist(),
    ]
    with pytest.raises(ValueError, match=r"row \d.*action_space.*correct either"):
        ktd.Transitions(**arrays, actions=wrong, action_space=space)


@pytest.mark.parametrize("name", ["Pendulum-v1", "Blackjack-v1", "KernelMRP-v0"])
def test_collect_fills_in_the_space_and_the_episodes(name):
    env = gym.make_vec(name, 3, "sync", max_episode_steps=8)
    for source in (env, gym.make(name, max_episode_steps=8)):
        log = ktd.collect(source, 1100)
        assert log.action_space == env.single_action_space
        assert (log.step[log.truncated] == 7).all()
        assert len(log.episode_returns()) == log.episode.max() + 1 == log.ends().sum()
        assert log[3:].step.tolist() == log.step[3:].tolist()


def test_a_flag_that_is_set_afterwards_ends_an_episode(circle):
    log = ktd.collect(circle, 6)
    log.terminated[2] = True
    assert (log.step.tolist(), log.episode.tolist()) == ([0, 1, 2] * 2, [0, 0, 0, 1, 1, 1])


def decisions():
    rng = np.random.default_rng(0)
    arms = rng.integers(3, size=900)
    return pd.DataFrame({"action": arms, "reward": rng.normal(arms, 0.1)})


def test_each_row_as_its_own_decision():
    table = decisions()
    for extra in ({}, {"obs": np.arange(900) % 2, "episode": 0, "date": "2024-01-01"}):
        log = ktd.load_dataset(table.assign(**extra), max_episode_steps=1)
        assert log.terminated.sum() == 900
        assert ktd.policy_value(log, lambda _: 2).estimate == pytest.approx(2, abs=0.02)
    with pytest.raises(ValueError, match="max_episode_steps=1"):
        ktd.load_dataset(table.assign(obs=0))
    with pytest.raises(ValueError, match=r"no column of observations.*max_episode_steps=1"):
        ktd.load_dataset(table, ends="terminated")
    with pytest.warns(UserWarning, match="900 rows are taken as one.*max_episode_steps=1"):
        ktd.load_dataset(table.assign(obs=0), ends="terminated")
    with pytest.warns(UserWarning, match="'age' are not used"):
        ktd.load_dataset(table.assign(age=40), max_episode_steps=1)


def test_decisions_with_no_known_outcome_are_counted_and_left_out():
    table = pd.DataFrame({"action": 0, "reward": ["won", "open", "", "won"]})
    with pytest.warns(UserWarning, match="1 decisions, from row 1"):
        log = ktd.load_dataset(table, max_episode_steps=1, outcomes={"won": 1, "open": None})
    assert log.rewards.tolist() == [1, 0, 1]
    assert "1 with no outcome" in log.summary()


def test_a_limit_of_one_keeps_real_successors(circle):
    log = ktd.collect(gym.make("KernelMRP-v0", max_episode_steps=1), 50)
    table = {"obs": log.observations, "next_obs": log.next_observations, "rew": log.rewards}
    assert ktd.load_dataset(table | {"done": log.truncated}, max_episode_steps=1).truncated.all()
    with pytest.raises(ValueError, match="ends='terminated'"):
        ktd.load_dataset(table, max_episode_steps=1)


def test_a_limit_that_splits_named_episodes_says_so():
    table = pd.DataFrame({"episode": 0, "obs": np.arange(9.0), "reward": 1})
    with pytest.warns(UserWarning, match="beyond max_episode_steps 2 times, from row 2"):
        log = ktd.load_dataset(table, max_episode_steps=3, ends="truncated")
    assert (log.episode_returns().tolist(), len(log)) == ([3, 3, 3], 8)


@pytest.mark.parametrize("late", [["rewards"], ["rewards", "actions"]])
def test_episodes_that_all_open_with_a_filler_are_not_trusted(late):
    table, said = frame_of(episodes(60), late), {"columns": {"observations": "pulse"}}
    if "actions" in late:
        table["actions"] = (table.actions + 0.5) * (table.t > 0)
    with pytest.warns(
        UserWarning, match=rf"all 60 episodes.*stored_on_arrival=\{str(late)[:-1]}\]"
    ):
        value = ktd.policy_value(ktd.load_dataset(table, **said))
    assert not value.reliable
    assert "stored_on_arrival" in value.warnings[0]
    assert ktd.policy_value(ktd.load_dataset(table, **said, stored_on_arrival=[])).reliable
    table["rewards"] = table.rewards.where(table.t > 0)
    with pytest.raises(ValueError, match=r"row 0, column 'rewards'.*stored_on_arrival"):
        ktd.load_dataset(table, **said)


def test_a_first_state_that_always_pays_nothing_is_no_filler():
    wear = np.tile(np.r_[0:9, 0:9], 40)
    table = {"episode": np.arange(720) // 18, "obs": wear, "reward": -wear}
    assert ktd.policy_value(ktd.load_dataset(table, ends="terminated")).reliable


@pytest.mark.parametrize("marks", [{}, {"t": [0, 1, 2] * 9}, {"episode": np.arange(27) // 3}])
def test_a_fixed_length_that_is_said_to_terminate_does(marks):
    table = pd.DataFrame({"obs": np.arange(27.0), "reward": 1, **marks})
    assert ktd.load_dataset(table, ends="terminated", max_episode_steps=3).terminated.sum() == 9


def test_decisions_that_are_flagged_as_terminated_stay_so():
    table = decisions().assign(obs=0, next_obs=1, terminated=True)
    assert ktd.load_dataset(table, max_episode_steps=1).terminated.all()


def test_sorted_decisions_and_rows_with_text_are_not_unfilled():
    table = pd.DataFrame({"obs": [1] * 40 + [0] * 40, "action": 0, "reward": [1] * 40 + [0] * 40})
    assert len(ktd.load_dataset(table, max_episode_steps=1)) == 80
    assert len(ktd.load_dataset(table.assign(episode="a"), ends="terminated")) == 80


def test_rewards_that_a_late_layout_leaves_to_no_step_are_counted():
    table = {"episode": [0, 0, 0], "obs": [0, 1, 2], "action": [0, 1, 1], "reward": [0, 0, 9]}
    with pytest.warns(UserWarning, match="1 rewards, from row 2, .* belong to no step"):
        ktd.load_dataset(table, ends="terminated", stored_on_arrival=["actions"])


@pytest.mark.parametrize(
    ("rewards", "late"), [([0, 1, 2, 3], "rewards"), ([1, 2, 3, np.nan], None)]
)
def test_final_states_that_follow_the_flagged_step(rewards, late):
    table = {"obs": np.arange(12), "reward": rewards * 3, "terminated": [0, 0, 1, 0] * 3}
    assert ktd.load_dataset(table, stored_on_arrival=late).episode_returns().tolist() == [6] * 3


@pytest.mark.parametrize(
    ("cells", "labels", "expected"),
    [
        ("1 2 1", ["1", "2", "3+"], [0, 1, 0]),
        ("1 3+ 1", ["1", "2", "3+"], [0, 2, 0]),
        ("true false true", ["true", "false"], [0, 1, 0]),
        ("none 10 5", ["none", "5", "10"], [0, 2, 1]),
        ("2 0 1", ["none", "low", "high"], [2, 0, 1]),
    ],
)
def test_declared_labels_that_look_like_numbers(cells, labels, expected, tmp_path):
    pd.DataFrame({"action": cells.split(), "reward": 1}).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    for source in (path, pd.read_csv(path, keep_default_na=False)):
        log = ktd.load_dataset(source, max_episode_steps=1, action_space=labels)
        assert log.actions.tolist() == expected


def test_outcomes_that_are_codes_or_are_repeated_between_flags():
    table = pd.DataFrame({"obs": range(4), "reward": [np.nan, 1, np.nan, 2], "done": [0, 1] * 2})
    assert ktd.load_dataset(table, outcomes={1: 5, 2: -5}).rewards.tolist() == [0, 5, 0, -5]
    with pytest.raises(ValueError, match="same outcome on all its rows"):
        ktd.load_dataset(table.bfill(), outcomes={1: 5, 2: -5})


def test_each_actions_probability_beside_one_hot_actions():
    table = {"obs": [0, 1], "reward": [1, 1], "action": np.eye(2), "pscore": [[0.2, 0.8]] * 2}
    assert ktd.load_dataset(table, ends="terminated").action_probabilities.tolist() == [0.2, 0.8]


def test_a_cut_log_whose_observations_were_replaced_still_saves(tmp_path):
    log = ktd.load_dataset(
        {"episode": [0, 0, 0], "obs": [0, 1, 2], "rew": [1, 2, 4]}, ends="truncated"
    )
    log.observations, log.next_observations = (np.c_[x, x] for x in log.points())
    log.save(tmp_path / "log.npz")
    for source in (log, tmp_path / "log.npz"):
        assert ktd.load_dataset(source).episode_returns().tolist() == [7]
