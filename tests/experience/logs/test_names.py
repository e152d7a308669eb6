"""Column names and categories reach the evaluator, its file, and the commands."""

import csv
import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest

import kerneltd as ktd
from kerneltd.scripts.cli import main

BONUS = {"=ward": 0.0, "icu": 9.0, "théâtre": 2.0}
ROLES = {"episode": "id", "observations": ["pulse", "pressure", "ward"], "rewards": "outcome"}


def one_step_log(count, seed=0):
    """The value is pulse − 2·pressure, plus the ward's bonus."""
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(
        {"id": [f"{n:03}" for n in range(count)], "ward": rng.choice(list(BONUS), count)}
    )
    log[["pulse", "pressure"]] = rng.uniform(1, 3, (count, 2))
    return log.assign(outcome=log.pulse - 2 * log.pressure + log.ward.map(BONUS))


def by_loading(agent, log):
    agent.update_batch(ktd.load_dataset(log, columns=ROLES, ends="terminated"))


def by_hand(agent, log):
    states = log[ROLES["observations"]]
    agent.update_batch(ktd.Transitions(states, log.outcome, states.iloc[:, ::-1], True))


def by_wards(agent, log):
    """Each batch has its own order of columns and its own numbers for the categories."""
    for turn, (_, part) in enumerate(log.groupby(log.ward == "icu")):
        states = part[np.roll(ROLES["observations"], turn)]
        agent.update_batch(ktd.Transitions(states, part.outcome, states.add_prefix("next_"), True))


def by_rows(agent, log):
    for _, row in log.iterrows():
        agent.update(row[ROLES["observations"]], row.outcome, row[ROLES["observations"]], True)


@pytest.mark.parametrize("feed", [by_loading, by_hand, by_wards, by_rows])
def test_predict_goes_by_name_also_after_saving(feed, tmp_path):
    agent, fresh = ktd.KernelLSTD(0.9, rank=100), one_step_log(40, seed=1)
    feed(agent, one_step_log(200))
    agent.save(tmp_path / "agent.npz")
    agent = ktd.load(tmp_path / "agent.npz")
    for form in (fresh, fresh.iloc[:, ::-1].rename(columns=str.upper), fresh.to_dict("list")):
        assert (
            np.mean(np.abs(agent.predict(form) - fresh.outcome)) < 0.1
        )  # swapped columns give about 2
    icu = fresh[fresh.ward == "icu"]
    assert np.mean(np.abs(agent.interval(icu).estimate - icu.outcome)) < 0.1
    with pytest.raises(ValueError, match="no column 'pulse'. Its columns are 'id', 'ward'"):  # noqa: RUF043
        agent.predict(fresh.drop(columns="pulse"))
    with pytest.raises(ValueError, match="row 0, column 'ward': 'morgue' was not in the data"):
        agent.predict(fresh.assign(ward="morgue"))


def test_a_second_log_with_another_order_of_columns_is_measured_by_name():
    agent = ktd.KernelLSTD(0.9, rank=100)
    flipped = ROLES | {"observations": ROLES["observations"][::-1]}
    by_loading(agent, one_step_log(200))
    other = ktd.load_dataset(one_step_log(100, seed=1), columns=flipped, ends="terminated")
    assert ktd.evaluate(agent, other, 50).held_out_error < 0.01


def test_names_and_labels_survive_save_and_concatenate(tmp_path):
    first = ktd.Transitions(
        pd.DataFrame({"w": ["b", "c"]}),
        [1, 2],
        pd.DataFrame({"w": ["c", "d"]}),
        actions=["up", "left"],
    )
    second = ktd.Transitions(
        pd.DataFrame({"w": ["a"]}), [3], pd.DataFrame({"w": ["b"]}), actions=["up"]
    )
    ktd.Transitions.concatenate([first, second]).save(tmp_path / "log.npz")
    data = ktd.load_dataset(tmp_path / "log.npz")
    wards = np.array(data.schema.categories["w"])
    assert ["".join(wards[x[:, 0].astype(int)]) for x in data.points()] == ["bca", "cdb"]
    assert [data.schema.actions[action] for action in data.actions] == ["up", "left", "up"]


@pytest.mark.usefixtures("undrawn")
def test_from_a_csv_to_predictions_on_the_command_line(tmp_path, monkeypatch, capsys):
    def run(line):
        main(shlex.split(line))
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    fresh = one_step_log(20, seed=1)
    one_step_log(200).to_csv("log.csv", index=False)
    fresh.iloc[:, ::-1].to_csv("new.csv", sep=";", index=False)
    flags = "--column episode=id --column observations=pulse,pressure,ward --column rewards=outcome"
    said = run(f"train --dataset log.csv {flags} --ends terminated --rank 100")
    assert "200: 200 terminated, 0 cut" in said
    assert "pulse, pressure, ward (=ward, icu, théâtre)" in said
    assert "Wrote 20 values" in run("predict runs new.csv --out values.csv")
    text = (tmp_path / "values.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert text == run("predict runs new.csv")
    assert [row["id"] for row in rows] == fresh.id.tolist()
    assert {row["ward"] for row in rows} == {"'=ward", "icu", "théâtre"}
    values = np.array(
        [[row[name] for name in ("low", "value", "high", "outcome")] for row in rows], float
    )
    assert np.mean(np.abs(values[:, 1] - fresh.outcome)) < 0.1
    assert (np.diff(values[:, :3]) > 0).all()

    run("train --steps 500")
    np.save("points.npy", [0.1, 0.5])
    printed = json.loads(run("predict runs/KernelTD_1 points.npy --json"))
    assert printed == [
        {"value": x} for x in ktd.load("runs/KernelTD_1/checkpoint.npz").predict([0.1, 0.5])
    ]
