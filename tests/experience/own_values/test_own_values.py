"""The user's code gets the user's own values, also from a log that was saved."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("ignore:.*is taken to be")
ROWS = 90


def picked(*values, dtype=None):
    return lambda codes: pd.Series([values[k] for k in codes], dtype=dtype)


GRADES = pd.CategoricalDtype(["none", "low", "high", "unused"], ordered=True)
COLUMNS = {
    "truth": picked(True, False, True),
    "truth as a category": picked(True, False, False, dtype="category"),
    "nullable truth": picked(True, False, False, dtype="boolean"),
    "small integers": picked(0, 7, -3, dtype="int8"),
    "nullable integers": picked(0, 7, 2, dtype="Int64"),
    "single precision": picked(0.1, 0.2, 7, dtype="float32"),
    "floats as categories": picked(1.0, 2.5, 3.0, dtype="category"),
    "integers as categories": picked(0, 10, 9, dtype="category"),
    "bins": lambda codes: pd.Series(pd.cut(codes, [-1, 0, 1, 2])),
    "ordered": picked("high", "none", "low", dtype=GRADES),
    "padded": picked(" icu", "cardiac ", "general"),
    "non-Latin": picked("内科（集中）", "5 \xb5g", "Ωmega", dtype=object),
    "digits": picked("007", "1", "2.50"),
    "arrow text": picked("a", "b", "c", dtype=pd.ArrowDtype(pa.string())),
    "timestamps": picked(*pd.date_range("2025-03-01 08:30", periods=3, tz="Europe/Paris")),
    "dates": picked(*(datetime.date(2025, 1, k) for k in (1, 2, 9))),
}


def table_of(kinds, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {f"x{k}": COLUMNS[x](rng.integers(3, size=ROWS)) for k, x in enumerate(kinds)}
    )
    return frame, frame.assign(action=np.arange(ROWS) % 2, reward=rng.normal(size=ROWS))


def load(table, names, **options):
    columns = {"observations": list(names)}
    return ktd.load_dataset(table, columns=columns, max_episode_steps=1, **options)


def before_and_after_saving(log, folder):
    log.save(folder / "log.npz")
    return log, ktd.load_dataset(folder / "log.npz"), pickle.loads(pickle.dumps(log))


def seen_by_a_rule(log, names):
    seen = []
    ktd.policy_value(log, lambda row: seen.append([row[x] for x in names]) or 0)
    return sorted(repr([(type(x), x) for x in row]) for row in seen[: len(log)])


def in_frame(frame):
    rows = ([frame[name].iloc[i] for name in frame] for i in range(len(frame)))
    return sorted(repr([(type(x), x) for x in row]) for row in rows)


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_rule_gets_exactly_what_iloc_gives(kind, tmp_path):
    frame, table = table_of([kind], 0)
    for log in before_and_after_saving(load(table, frame), tmp_path):
        assert seen_by_a_rule(log, frame) == in_frame(frame)


@settings(max_examples=8)
@given(st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=3), st.integers(0, 99))
def test_rules_and_pipelines_are_valued_as_they_answer_on_their_own_frame(tmp_path, kinds, seed):
    frame, table = table_of(kinds, seed)
    first, second = frame.x0.iloc[0], frame.x1.iloc[1]

    def rule(row):
        return int((row["x0"] == first) != (row["x1"] in {second}))

    answers = np.array([rule({x: frame[x].iloc[i] for x in frame}) for i in range(ROWS)])
    reversed_frame = frame[frame.columns[::-1]]
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), list(frame)))
    pipeline = make_pipeline(encoder, DecisionTreeClassifier()).fit(reversed_frame, answers)
    for log in before_and_after_saving(load(table, frame), tmp_path)[:2]:
        for policy in (rule, pipeline):
            value = ktd.policy_value(log, policy, estimator="counts")
            assert value.actions.get("1", 0) == pytest.approx(answers.mean())
            assert value.agreement == pytest.approx(np.mean(answers == table.action))


def test_a_model_gets_the_frame_that_was_loaded_in_its_own_order(tmp_path):
    frame, table = table_of(["ordered", "bins", "small integers", "timestamps"], 0)

    class Model:
        feature_names_in_ = np.array(["x3", "x0", "x2", "x1"])

        def predict(self, X):
            assert X.dtypes.to_dict() == frame.dtypes.to_dict()
            assert list(X) == list(self.feature_names_in_)
            return (X.x0 > "none").astype(int)

    for log in before_and_after_saving(load(table, frame), tmp_path):
        value = ktd.policy_value(log, Model())
        assert value.actions["1"] == pytest.approx(np.mean(frame.x0 != "none"))


def test_each_row_keeps_its_own_spelling_of_a_label(tmp_path):
    frame = pd.DataFrame({"ward": np.resize(["icu", "ICU", "icu", " icu", "general"], ROWS)})
    log = load(frame.assign(action=np.arange(ROWS) % 2, reward=np.arange(ROWS)), frame)
    assert log.schema.categories["ward"] == ("general", "icu")
    for found in before_and_after_saving(log, tmp_path):
        assert seen_by_a_rule(found, frame) == in_frame(frame)
    value = ktd.policy_value(log, lambda row: int(row["ward"] == "icu"))
    assert (value.actions["1"], "two spellings" in value.warnings[0]) == (pytest.approx(0.4), True)


def test_joined_logs_keep_the_values_that_only_one_has():
    frames = [pd.DataFrame({"x": pd.Categorical(np.resize(x, 30))}) for x in ([5, 2], [9, 5, 1])]
    logs = [load(x.assign(action=0, reward=np.arange(30)), x) for x in frames]
    assert seen_by_a_rule(ktd.Transitions.concatenate(logs), ["x"]) == in_frame(pd.concat(frames))


def test_categories_of_a_text_file_are_what_pandas_reads_there(tmp_path):
    frame, table = table_of(["truth", "floats as categories", "integers as categories"], 0)
    frame = frame.assign(code=np.resize(["01", "10"], ROWS), ward=np.resize([" a", " b"], ROWS))
    table.assign(**frame).to_csv(path := tmp_path / "log.csv")
    log = load(path, frame, categories=list(frame))
    assert seen_by_a_rule(log, frame) == in_frame(pd.read_csv(path)[list(frame)])


@pytest.mark.parametrize(
    ("kind", "test", "code"),
    [
        ("padded", lambda x: x["x0"] == "icu", 0),
        ("padded", lambda x: {"icu": 1, "cardiac": 0, "general": 0}[x["x0"]], 0),
        ("integers as categories", lambda x: x["x0"].startswith("1"), 1),
        ("bins", lambda x: x["x0"] == "(0, 1]", 1),
        ("digits", lambda x: x["x0"] > 5, 0),
        ("digits", lambda x: x["x0"] == 7, 0),
        ("integers as categories", lambda x: x["x0"] in "9 11".split(), 2),  # noqa: SIM905
        ("integers as categories", lambda x: int("10" if x["x0"] == 10 else "0") > 5, 1),
    ],
)
def test_a_rule_that_was_written_for_the_labels_is_still_right(kind, test, code):
    frame, table = table_of([kind], 0)
    share = np.mean(np.random.default_rng(0).integers(3, size=ROWS) == code)
    value = ktd.policy_value(load(table, frame), lambda x: int(test(x)))
    assert value.actions["1"] == pytest.approx(share)


def test_dicts_come_back_as_dicts_and_can_still_be_read_by_position(tmp_path):
    masks = np.int8(np.random.default_rng(0).random((ROWS, 2)) < 0.5)
    cells = [{"mask": mask, "user": {"tier": "ab"[k % 2]}} for k, mask in enumerate(masks)]
    table = {"observations": cells, "actions": np.arange(ROWS) % 2, "rewards": np.arange(ROWS)}

    def by_key(seen):
        assert (type(seen), seen["mask"].dtype, seen["mask"].shape) == (dict, np.int8, (2,))
        return int(seen["mask"][1] and seen["user"]["tier"] == "a")

    for log in before_and_after_saving(ktd.load_dataset(table, max_episode_steps=1), tmp_path):
        for rule in (
            by_key,
            lambda x: int(x[1] and x[2] == 0),
            lambda x: int(np.array_equal(np.ravel(x)[1:], [1, 0])),
        ):
            assert ktd.policy_value(log, rule).actions["1"] == pytest.approx(
                masks[::2, 1].sum() / ROWS
            )


def test_a_model_with_no_names_is_told_that_it_gets_positions():
    table = pd.DataFrame(
        {"dose": np.arange(ROWS) % 3 * 10, "action": np.arange(ROWS) % 2, "reward": 1}
    )
    model = DecisionTreeClassifier().fit(table[["dose"]].to_numpy(), table.action)
    with pytest.warns(UserWarning, match="gets 'dose' as positions from 0, and not as '0', '10'"):
        ktd.policy_value(load(table, ["dose"], categories=["dose"]), model)


def test_a_slash_in_a_name_makes_no_dict():
    table = pd.DataFrame({"km/h": np.arange(ROWS) % 3, "action": np.arange(ROWS) % 2, "reward": 1})
    value = ktd.policy_value(load(table, ["km/h"]), lambda speed: int(speed == 2))
    assert value.actions["1"] == pytest.approx(1 / 3)


def test_a_frame_of_another_library_is_read_by_name():
    table = {
        "age": np.arange(60) % 5,
        "ward": np.resize(["a", "b"], 60),
        "reward": np.arange(60) % 5,
    }
    (agent := ktd.KernelLSTD(0.9)).update_batch(load(pa.table(table), ["age", "ward"]))
    assert agent.predict(pa.table({"ward": ["b"], "age": [3]})) == pytest.approx([3], abs=0.05)


def test_an_evaluator_reads_dates_that_are_written_as_text():
    days = pd.date_range("2025-01-01", periods=200)
    table = pd.DataFrame({"day": days.astype(str), "reward": np.arange(200.0)})
    (agent := ktd.KernelLSTD(0.9)).update_batch(load(table, ["day"]))
    assert agent.predict(table[50:52]) == pytest.approx([50, 51], abs=0.5)
