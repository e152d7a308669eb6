"""Programs and files from the first release keep working. Never record its fixtures again."""

import csv
import json
import pickle
import shlex
import shutil
import sys

import numpy as np
import pytest
import released
from reference import assert_close
from support import FIXTURES, SUPPLIED

import kerneltd as ktd
from kerneltd.scripts.cli import main

OBSERVED = json.loads((FIXTURES / "observed.json").read_text())


def test_every_name_takes_the_arguments_that_it_took():
    names = released.public_names()
    assert set(OBSERVED["names"]) <= set(names)
    for name, before in OBSERVED["names"].items():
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


def test_every_flag_is_still_there():
    flags = released.flags()
    for command, before in OBSERVED["flags"].items():
        assert set(before) <= set(flags[command])


@pytest.mark.parametrize("name", OBSERVED["files"])
def test_saved_evaluators_predict_what_they_did_and_carry_on(name):
    agent = ktd.load(FIXTURES / f"{name}.npz", **SUPPLIED.get(name, {}))
    found, expected = released.predictions(agent), OBSERVED["files"][name]
    assert_close(found[0], expected[0])
    # Ties between Cholesky pivots may fall differently on another processor.
    assert_close(found[1], expected[1], 0.05 if name == "cholesky" else 1e-8)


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
def test_the_same_flags_and_seed_give_the_same_error(flags, tmp_path, capsys):
    main(["train", "--json", "--logdir", str(tmp_path), *shlex.split(flags)])
    summary = json.loads(capsys.readouterr().out)
    assert set(OBSERVED["summary"]) <= set(summary)
    assert summary["squared_error"] == pytest.approx(OBSERVED["runs"][flags], rel=1e-7)
