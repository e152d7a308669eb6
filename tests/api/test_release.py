"""Programs and files from earlier releases keep working. Never record their fixtures again."""

import csv
import json
import pickle
import shlex
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
import released
import released_logs
import released_results
from reference import assert_close
from support import EVALUATORS, FIXTURES, SUPPLIED, fixed_walk

import kerneltd as ktd
from kerneltd.scripts.cli import main

OBSERVED = json.loads((FIXTURES / "observed.json").read_text())
V2 = FIXTURES.parent / "v2"
OBSERVED_V2 = json.loads((V2 / "observed.json").read_text())
V3 = FIXTURES.parent / "v3"
OBSERVED_V3 = json.loads((V3 / "observed.json").read_text())
each_release = pytest.mark.parametrize(
    "observed", [OBSERVED, OBSERVED_V2, OBSERVED_V3], ids=["v1", "v2", "v3"]
)


@each_release
def test_every_name_takes_the_arguments_that_it_took(observed):
    names = released.public_names()
    assert set(observed["names"]) <= set(names)
    for name, before in observed["names"].items():
        if before is None:
            continue
        now = names[name]
        # The same calls work, and now keep more of the data.
        before = [[*x[:2], "5000000"] if x[0] == "capacity" else x for x in before]
        positional = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(argument in now for argument in before if "VAR" not in argument[1]), name
        assert {x[1] for x in before} <= {x[1] for x in now}, name
        assert all(x in before or x[2] is not None or "VAR" in x[1] for x in now), name


@each_release
def test_every_flag_is_still_there(observed):
    flags = released.flags()
    for command, before in observed["flags"].items():
        assert set(before) <= set(flags[command])


@pytest.mark.parametrize("name", OBSERVED["files"])
def test_saved_evaluators_predict_what_they_did_and_carry_on(name):
    agent = ktd.load(FIXTURES / f"{name}.npz", **SUPPLIED.get(name, {}))
    found, expected = released.predictions(agent), OBSERVED["files"][name]
    assert_close(found[0], expected[0])
    # Ties between Cholesky pivots may fall differently on another processor.
    assert_close(found[1], expected[1], 0.05 if name == "cholesky" else 1e-8)


@pytest.mark.parametrize("name", OBSERVED_V2["files"])
def test_evaluators_of_version_2_predict_what_they_did_and_carry_on(name):
    agent = ktd.load(V2 / "evaluators" / f"{name}.npz", **SUPPLIED.get(name, {}))
    found, expected = released.predictions(agent), OBSERVED_V2["files"][name]
    if name in released.TD_FILES:
        assert_close(found[0], expected[0])
        assert_close(found[1], expected[1], 0.05 if name == "cholesky" else 1e-8)
    else:  # These hold their transitions, and today's search fits them anew.
        (fresh := EVALUATORS[name]()).update_batch(fixed_walk(0, 100))
        assert_close(found, released.predictions(fresh))


def test_an_lstdq_of_version_2_opens():
    agent = ktd.load(V2 / "evaluators" / "lstdq.npz", policy=released_logs.POLICIES["sick"])
    assert_close(released_logs.see_lstdq(agent), OBSERVED_V2["lstdq"], 1e-6)
    agent = pickle.loads((V2 / "pickles" / "lstdq.pkl").read_bytes())
    assert_close(agent.predict(range(6)), OBSERVED_V2["pickled_lstdq"], 1e-6)


@pytest.mark.parametrize("name", released_logs.LOGS)
def test_logs_of_version_1_open_whole_and_can_be_saved_again(name, tmp_path):
    data = ktd.load_dataset(V2 / "logs" / f"{name}.npz")
    data.save(tmp_path / "again.npz")
    for found in (data, ktd.load_dataset(tmp_path / "again.npz")):
        assert released_logs.see_log(found) == OBSERVED_V2["pickles"][name]


@pytest.mark.parametrize("name", OBSERVED_V2["pickles"])
def test_pickles_of_the_second_release_open_whole(name):
    stored = pickle.loads((V2 / "pickles" / f"{name}.pkl").read_bytes())
    assert str(stored)
    found, expected = released_logs.PICKLES[name][1](stored), OBSERVED_V2["pickles"][name]
    if name == "ranking":  # whose difference is worked out anew
        assert found.pop() == pytest.approx(expected[-1])
        expected = expected[:-1]
    assert found == expected


@pytest.mark.parametrize("name", released_results.LOGS)
def test_logs_of_version_2_open_whole_and_can_be_saved_again(name, tmp_path):
    data = ktd.load_dataset(V3 / f"{name}.npz")
    data.save(tmp_path / "again.npz")
    pickled = pickle.loads((V3 / f"{name}.pkl").read_bytes())
    for found in (data, pickled, ktd.load_dataset(tmp_path / "again.npz")):
        assert released_logs.see_log(found) == OBSERVED_V3["logs"][name]
        assert found.split()[0].summary()
        assert ktd.policy_value(found, lambda _: data.schema.actions[0]).estimate > 0


@pytest.mark.parametrize("name", released_results.RANKINGS)
@pytest.mark.usefixtures("undrawn")
def test_rankings_with_gains_and_reports_open_whole(name, tmp_path):
    stored = pickle.loads((V3 / f"{name}.pkl").read_bytes())
    words, numbers = released_results.see_ranking(stored)
    assert words == OBSERVED_V3["rankings"][name][0]
    assert numbers == pytest.approx(OBSERVED_V3["rankings"][name][1])
    assert all(str(x) for x in (stored, *stored.values(), stored.to_frame()))
    assert "Checks" in stored.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_pickled_result_keeps_the_table_of_its_true_values():
    """It is of 500 steps on FrozenLake at γ = 0.9, from the second release."""
    stored = pickle.loads((V2 / "lake_result.pkl").read_bytes())
    expected = ktd.exact_values(gym.make("FrozenLake-v1"), gamma=0.9)
    assert stored.yardstick._table.chain().values(0.9) == pytest.approx(expected)


@pytest.mark.parametrize("name", OBSERVED["pickles"])
def test_pickles_open_whole(name):
    stored = pickle.loads((FIXTURES / "pickles" / f"{name}.pkl").read_bytes())
    assert str(stored)
    found = np.array(released.PICKLES[name][1](stored), float)
    # LSTD's large products are in single precision.
    assert_close(found, OBSERVED["pickles"][name], 1e-5 if name == "lstd" else 1e-8)


@pytest.mark.parametrize("name", released.SWEEPS)
def test_a_sweep_resumes_from_its_csv_with_nothing_to_run(name, tmp_path, monkeypatch):
    if name == "sweep_of_classes" and sys.version_info[:2] != (3, 11):
        pytest.skip("the file knows these classes by their Python 3.11 bytecode")
    path = shutil.copy(FIXTURES / f"{name}.csv", tmp_path)
    with open(path, encoding="utf-8") as file:
        stored = [(row["cell"], float(row["squared_error"])) for row in csv.DictReader(file)]
    monkeypatch.setattr("kerneltd.analysis.experiments.sweep.workers.run_cell", None)
    rows = ktd.sweep(seeds=2, out=path, jobs=1, **released.SWEEPS[name]).rows
    assert [(row["cell"], row["squared_error"]) for row in rows] == stored


def test_a_checkpoint_resumes_to_the_unbroken_result(tmp_path, capsys):
    shutil.copy(FIXTURES / "checkpoint.npz", tmp_path)
    main(["train", "--resume", str(tmp_path), "--steps", "400", "--json"])
    said = capsys.readouterr()
    assert "at step 150" in said.err
    assert json.loads(said.out)["squared_error"] == pytest.approx(OBSERVED["resumed"], rel=1e-8)


@pytest.mark.parametrize("flags", OBSERVED["runs"])
def test_the_same_flags_and_seed_give_the_same_error(flags, tmp_path, capsys, undrawn):
    main(["train", "--json", "--logdir", str(tmp_path), *shlex.split(flags)])
    summary = json.loads(capsys.readouterr().out)
    assert set(OBSERVED["summary"]) <= set(summary)
    assert summary["squared_error"] == pytest.approx(OBSERVED["runs"][flags], rel=1e-7)
