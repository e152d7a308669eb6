"""Tables as other tools hold and write them go in unchanged, and `predict` hands them back."""

import csv
import io
import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from gymnasium import spaces
from layouts import episodes, frame_of
from support import assert_same_transitions

import kerneltd as ktd
from kerneltd.scripts.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FOUND = episodes(14)
TABLE = frame_of(FOUND).drop(columns="next_pulse").rename(columns={"pulse": "obs"})
TEXT = TABLE.assign(actions=TABLE.actions.map({0: "no dose", 1: "full dose"}))


def assert_same_log(found, table=TEXT):
    expected = ktd.load_dataset(table)
    assert_same_transitions(found, expected)
    assert found.actions.ravel().tolist() == expected.actions.tolist()
    assert found.episode_returns().tolist() == [x.rewards.sum() for x in FOUND]


def test_arrow_backed_frames():
    assert_same_log(ktd.load_dataset(TEXT.convert_dtypes(dtype_backend="pyarrow")))
    columns = {name: pa.array(cells) for name, cells in TEXT.items()}
    columns["actions"] = columns["actions"].dictionary_encode()
    columns["t"] = pa.array(pd.Timestamp("2024-01-01") + pd.to_timedelta(TEXT.t, "D"), pa.date32())
    for states in ([[x] for x in TEXT.obs], [{"pulse": x} for x in TEXT.obs]):
        table = pa.table(columns | {"obs": pa.array(states)})
        assert_same_log(ktd.load_dataset(table.to_pandas(types_mapper=pd.ArrowDtype)))


@pytest.mark.parametrize("by", [["episode"], ["actions"], ["obs", "episode"]])
def test_partitioned_parquet(by, tmp_path):
    TEXT.to_parquet(tmp_path / "log", partition_cols=by)
    (tmp_path / "log" / "_SUCCESS").touch()
    assert_same_log(ktd.collect(str(tmp_path / "log")))


def test_parts_that_scatter_an_episodes_rows_need_a_time(tmp_path):
    TEXT[["episode", "obs", "actions", "rewards"]].to_parquet(tmp_path, partition_cols=["actions"])
    with pytest.warns(UserWarning, match="run across its folders"):
        ktd.load_dataset(tmp_path, ends="terminated")


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("names", ["rows", "none", "padded"])
def test_rs_write_table(separator, names, tmp_path):
    def cell(x):
        return f'"{x}"' if isinstance(x, str) else str(x).upper()

    lines = [[""] * (names == "padded") + list(TEXT)]
    lines += [[str(k + 1)] * (names != "none") + row for k, row in enumerate(TEXT.values.tolist())]
    (tmp_path / "log.txt").write_text("\n".join(separator.join(map(cell, x)) for x in lines))
    assert_same_log(ktd.load_dataset(tmp_path / "log.txt"))


@pytest.mark.parametrize("separator", [" ", "\t"])
def test_rs_row_names_before_an_empty_last_column(separator, tmp_path):
    lines = ['"episode" "obs" "reward" "note"', '"1" 1 0.5 1 ""', '"2" 1 2 2 ""', '"3" 2 1.5 3 ""']
    (tmp_path / "log.txt").write_text("\n".join(lines).replace(" ", separator))
    assert ktd.load_dataset(tmp_path / "log.txt", ends="terminated").episode_returns().tolist() == [
        3,
        3,
    ]


def test_parts_with_random_names_need_a_time_if_episodes_cross_them(tmp_path):
    table = TEXT[["episode", "obs", "rewards"]].assign(site="a")
    for start in range(0, len(table), 7):
        table[start : start + 7].to_parquet(tmp_path, partition_cols=["site"])
    with pytest.warns(UserWarning, match="run across its folders or files"):
        ktd.load_dataset(tmp_path, ends="terminated")


def test_a_workbooks_error_cell_is_no_blank(tmp_path):
    pd.DataFrame({"reward": ["won", "#VALUE!"]}).to_excel(tmp_path / "log.xlsx", index=False)
    with pytest.raises(ValueError, match="row 3, column 'reward': '#VALUE!' is not among"):
        ktd.load_dataset(tmp_path / "log.xlsx", max_episode_steps=1, outcomes={"won": 1})


def test_decimal_commas_on_every_row_are_not_taken_for_row_names(tmp_path):
    (tmp_path / "log.csv").write_text("t,obs,reward,done\n1,0,5,1,0\n2,1,5,1,1\n")
    with pytest.raises(ValueError, match="more cells than the header"):
        ktd.load_dataset(tmp_path / "log.csv")


def test_a_workbook(tmp_path):
    dated = TEXT.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(TEXT.t, "D"))
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Exported on Monday"]}).to_excel(book, sheet_name="notes")
        dated.sample(frac=1, random_state=0).to_excel(book, sheet_name="ward", startrow=2)
    assert_same_log(ktd.load_dataset(path))
    with pd.ExcelWriter(path, mode="a") as book:
        dated.to_excel(book, sheet_name="copy")
    with pytest.raises(ValueError, match="any of the sheets 'ward', 'copy'"):
        ktd.load_dataset(path)
    TEXT.assign(obs=["tall", *TEXT.obs[1:]]).to_excel(path, index=False)
    with pytest.raises(ValueError, match="row 2, column 'obs': 'tall' is not a number"):
        ktd.load_dataset(path)


@pytest.mark.parametrize("part", ["", "_0"])
def test_d3rlpys_dump(part, tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["columns"] = ["observations", "actions", "rewards", "terminated"]
        file["version"] = "2.1"
        file["num_episodes"] = len(FOUND)
        for i, x in enumerate(FOUND):
            file[f"observations_{i}{part}"] = x.states[:-1, None]
            file[f"terminated_{i}"] = x.terminated
            file[f"actions_{i}"], file[f"rewards_{i}"] = x.actions[:, None], x.rewards[:, None]
    assert_same_log(ktd.load_dataset(tmp_path / "log.h5"), TABLE)
    with h5py.File(tmp_path / "log.h5", "a") as file:
        del file["rewards_3"]
    with pytest.raises(ValueError, match=r"damaged.*rewards_3"):
        ktd.load_dataset(tmp_path / "log.h5")


def test_open_bandits_feedback():
    rng = np.random.default_rng(0)
    context, action = rng.integers(2, size=(600, 2)), rng.integers(3, size=600)
    feedback = {"n_rounds": 600, "n_actions": 4, "context": context, "action": action}
    feedback |= {"reward": action * context[:, 0], "pscore": np.full(600, 1 / 3), "position": None}
    feedback |= {"action_context": np.eye(4), "pi_b": np.full((600, 4, 1), 0.25)}
    log = ktd.load_dataset(feedback)
    assert (log.action_space, log.terminated.sum()) == (spaces.Discrete(4), 600)
    assert ktd.policy_value(log, lambda _: 2).estimate == pytest.approx(
        2 * context[:, 0].mean(), 1e-4
    )


def test_rllibs_batch_of_one_policy_and_scope_rls_densities(tmp_path):
    batch = TABLE.to_dict("list")
    line = {"type": "MultiAgentBatch", "policy_batches": {"mine": batch}}
    (tmp_path / "log.json").write_text(json.dumps(line))
    assert_same_log(ktd.load_dataset(tmp_path / "log.json"), TABLE)
    line["policy_batches"]["theirs"] = batch
    (tmp_path / "log.json").write_text(json.dumps(line))
    with pytest.raises(ValueError, match="several policies, 'mine', 'theirs'"):
        ktd.load_dataset(tmp_path / "log.json")
    log = {"state": [0], "action": [[0.5, 0.1]], "pscore": [[3, 0.5]], "reward": [1], "done": [1]}
    assert ktd.load_dataset(log).action_probabilities.tolist() == [1.5]


def test_a_successor_named_with_a_prime(tmp_path):
    (tmp_path / "log.csv").write_text("s,reward,s',truncated\n0,1,1,0\n1,2,5,1\n")
    log = ktd.load_dataset(
        tmp_path / "log.csv", columns={"observations": "s", "next_observations": "s'"}
    )
    assert log.next_observations.tolist() == [1, 5]


@pytest.fixture
def predict(tmp_path, capsys):
    """The value is x + 2y. It gives the rows of the output, and what was said beside them."""
    states = pd.DataFrame({"x": [1.0, 0, 2] * 9, "y": [0, 1.0, 3] * 9})

    def run(name, content, *flags, named=True):
        agent = ktd.KernelLSTD(0.5, ktd.LinearKernel(), regularization=0, trace_decay=0)
        seen = states if named else states.to_numpy()
        agent.update_batch(ktd.Transitions(seen, states.x + 2 * states.y, seen, True))
        agent.save(tmp_path / "agent.npz")
        path = tmp_path / name
        content(path) if callable(content) else path.write_bytes(content)
        try:
            main(["predict", str(tmp_path / "agent.npz"), str(path), *flags])
        except SystemExit:
            return None, capsys.readouterr().err
        said = capsys.readouterr()
        header, *rows = (row[:-2] for row in csv.reader(io.StringIO(said.out)))
        return [header[:-1], *([*row[:-1], round(float(row[-1]), 2)] for row in rows)], said.err

    return run


IDS = pd.DataFrame({"id": pd.array([2**53 + 1, None]), "x": [1, 2], "y": 3})
LINES = b'{"id": 9007199254740993, "x": 1, "y": 3}\n{"id": null, "x": 2, "y": 3}'
WITH_IDS = [["id", "x", "y"], ["9007199254740993", "1", "3", 7], ["", "2", "3", 8]]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.csv", b",x,y\n007,1.50,3\n", [["", "x", "y"], ["007", "1.50", "3", 7.5]]),
        ("a.txt", b'"x" "y"\n"P 17" 1 3\n', [["", "x", "y"], ["P 17", "1", "3", 7]]),
        ("a.csv", b"n,y,n,x\nNA,1, b,0\n", [["n", "y", "n", "x"], ["NA", "1", " b", "0", 2]]),
        ("a.csv", b"x;y\n0,5;1,000\n", [["x", "y"], ["0,5", "1,000", 2.5]]),
        ("a.jsonl", LINES, WITH_IDS),
        ("a.parquet", IDS.to_parquet, WITH_IDS),
        (
            "a.xlsx",
            IDS.assign(id=["007", None]).to_excel,
            [["", *IDS], ["0", "007", "1", "3", 7], ["1", "", "2", "3", 8]],
        ),
    ],
)
def test_predict_hands_back_every_row_and_cell(predict, name, content, expected):
    assert predict(name, content) == (expected, "")


@pytest.mark.parametrize("content", [b"0.5,1\n2,3\n", b"0.5 1\n2 3\n", b"0,1\n0.5,1\n2,3\n"])
def test_predict_keeps_the_first_row_of_a_file_with_no_header(predict, content):
    assert predict("a.txt", content, named=False)[0][1:] == [["0.5", "1", 2.5], ["2", "3", 8]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x,y\n", "has no rows"),
        (b"0,1\n2,3\n", "could be a header or a row"),
        (b"1,2\n2,3\n", "has no header"),
        (b"x;y\n1.234;2\n", "--decimal"),
        ("name,x,y\nИванов,1,3\n".encode("cp1251"), "encoding"),
    ],
)
def test_predict_says_what_it_cannot_know(predict, content, message):
    with warnings.catch_warnings(action="default"):
        assert message in predict("a.csv", content)[1]
