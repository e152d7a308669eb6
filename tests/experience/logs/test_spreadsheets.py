"""Tables as people keep them, and what is said of those that cannot be read."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from support import assert_same_transitions

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = """patient,charted,pulse,ward,dose,outcome
p9,2024-03-01,70.5,café,none,0.5
p10,2024-04-01,80.25,café,none,0.25
p9,2024-03-14,72.0,icu,none,1200
p9,2024-03-02,1071.25,icu,high,-1.5
p10,2024-01-04,81.5,NA,high,1
"""
COLUMNS = {
    "episode": "patient",
    "time": "charted",
    "observations": ["pulse", "ward"],
    "actions": "dose",
    "rewards": "outcome",
}


@pytest.fixture
def load(tmp_path):
    def loading(content, **options):
        (path := tmp_path / "log.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return ktd.load_dataset(path, **{"columns": COLUMNS, "ends": "terminated"} | options)

    return loading


def test_a_clean_table_by_hand(load):
    data = load(CLEAN)
    assert data.schema == ktd.Schema(
        ("pulse", "ward"), {"ward": ("café", "icu", "NA")}, ("high", "none")
    )
    assert data.observations.tolist() == [[70.5, 0], [1071.25, 1], [72, 1], [81.5, 2], [80.25, 0]]
    assert data.rewards.tolist() == [0.5, -1.5, 1200, 1, 0.25]
    assert data.actions.tolist() == [1, 0, 1, 0, 1]
    assert np.flatnonzero(data.terminated).tolist() == [2, 4]
    cut = load(CLEAN, ends="truncated")
    assert (len(cut), cut.episode_returns().tolist()) == (3, [1199, 1.25])
    assert cut.episode_returns(0.5).tolist() == [0.5 - 0.75 + 300, 1.125]


def european(text):
    return (
        text.replace(",", ";").replace(".", ",").replace("1071", "1.071").replace("1200", "1.200")
    )


def dates(pattern):
    return lambda text: re.sub(r"(\d{4})-(\d\d)-(\d\d)", pattern, text)


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "unicode_text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old_mac": lambda text: text.replace("\n", "\r"),
    "decomposed": lambda text: text.replace("café", unicodedata.normalize("NFD", "café"), 1),
    "european": lambda text: f"sep=;\n{european(text)}",
    "quoted_commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "thousands": lambda text: text.replace("1071.25", '"1,071.25"').replace("1200", '"1,200"'),
    "accounting": lambda text: text.replace("-1.5", "(1.5)"),
    "capitals": lambda text: text.replace("patient,charted,pulse", " PATIENT , Charted,Pulse "),
    "title": lambda text: f"Ward report,,\nExported by,me\n\n{text}",
    "empty_rows": lambda text: text.replace("\np1", "\n\n,,,,,\n  \np1") + ",,,,,\n\n",
    "trailing_separator": lambda text: text.replace("\n", ",\n"),
    "spaces": lambda text: text.replace(",", " , "),
    "day_first": dates(r"\3/\2/\1"),
    "month_first": dates(r"\2/\3/\1 9:30 AM"),
    "dots": dates(r"\3.\2.\1"),
    "month_names": dates(lambda m: f"{pd.Timestamp(m[0]):%d %b %Y}"),
    "serial": dates(lambda m: str(pd.Timestamp(m[0]).toordinal() - 693594)),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_spreadsheets_file_gives_the_clean_result(save, load):
    data, clean = load(save(CLEAN)), load(CLEAN)
    assert_same_transitions(data, clean)
    assert data.actions.tolist() == clean.actions.tolist()
    assert list(data.schema.categories.values()) == [("café", "icu", "NA")]


def test_guesses_about_text_are_told(load):
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert load(CLEAN.encode("cp1252")).schema == load(CLEAN).schema
    russian = CLEAN.replace("café", "кафе")
    assert load(russian.encode("cp1251"), encoding="cp1251").schema == load(russian).schema
    with pytest.warns(UserWarning, match="row 3, column 'dose': 'None' is taken to be 'none'"):
        assert load(CLEAN.replace("none,0.25", "None,0.25")).schema == load(CLEAN).schema


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pulse", "heart", "no column 'pulse'. Its columns are 'patient', 'charted', 'heart'"),
        ("ward,dose", "ward,ward", "two columns named 'ward'"),
        ("72.0", "", "row 4, column 'pulse': the value is missing"),
        ("72.0", "n/a", "row 4, column 'pulse': the value is missing"),
        ("72.0", "inf", "row 4, column 'pulse': the value is missing or not finite"),
        ("72.0", "about 72", "row 4, column 'pulse': 'about 72' is not a number"),
        ("icu,high", ",high", "row 5, column 'ward': the value is missing"),
        ("p9,2024-03-14", ",2024-03-14", "row 4, column 'patient': the value is missing"),
        ("-1.5", "#DIV/0!", "row 5, column 'outcome'"),
        (
            "03-14",
            "03-01",
            "row 4, column 'charted': this time is repeated in its episode, from row 2",
        ),
        ("2024-03-14", "soon", "row 4, column 'charted': 'soon' is not a number or a date"),
        ("72.0", "72,5", "row 4 has more cells than the header"),
        (CLEAN, "", "is empty"),
        (CLEAN.partition("\n")[2], "", "has no rows"),
    ],
)
def test_bad_cells_are_named(old, new, message, load):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(CLEAN.replace(old, new))


def test_what_cannot_be_known_is_asked_for(load):
    with pytest.raises(ValueError, match=r"ends='terminated'.*ends='truncated'"):
        load(CLEAN, ends=None)
    unclear = SAVED["day_first"](CLEAN.replace("03-14", "03-11"))
    with pytest.raises(ValueError, match="row 2, column 'charted': the date '01/03/2024' is ambig"):
        load(unclear)
    assert_same_transitions(load(unclear, date_format="%d/%m/%Y"), load(CLEAN))
    with pytest.raises(ValueError, match="row 2, column 'obs': the comma in '1,234' may mark"):
        load('obs,reward,done\n"1,234",1,0\n7,1,1\n', columns=None)
    with pytest.raises(ValueError, match="observations could be 'obs' or 'state'"):
        load("obs,state,reward,done\n1,2,1,1\n", columns=None)
    with pytest.raises(ValueError, match="unknown role 'reward'"):
        load(CLEAN, columns={"reward": "outcome"})


def test_rewards_from_a_function_and_numbers_as_categories(load):
    columns = COLUMNS | {
        "rewards": lambda log: log.pulse * (log.dose == "high"),
        "observations": "outcome",
    }
    data = load(CLEAN, columns=columns, categories=["outcome"])
    assert data.rewards.tolist() == [0, 1071.25, 0, 81.5, 0]
    labels = data.schema.categories["outcome"]
    assert [labels[code] for code in data.observations] == ["0.5", "-1.5", "1200", "1", "0.25"]


def test_scope_rls_names_and_its_padding():
    log = {
        "state": [0, 1, 2, 3, 0, 1, 0, 0],
        "action": [1, 1, 1, 1, 1, 0, 0, 0],
        "reward": [1, 1, 1, 1, 1, 5, 0, 0],
        "done": [0, 0, 0, 1, 0, 1, 1, 1],
        "terminal": [0, 0, 0, 1, 0, 0, 0, 1],
        "pscore": [0.5] * 8,
    }
    with pytest.warns(UserWarning, match="2 rows, from row 6, come after the end"):
        data = ktd.load_dataset(log)
    assert data.episode_returns().tolist() == [4, 6]
    assert (data.truncated.tolist(), data.terminated.tolist()) == ([0, 0, 1, 0, 0], [0, 0, 0, 0, 1])


def test_a_missing_row_is_noticed():
    log = pd.DataFrame({"episode": 0, "t": np.arange(30), "obs": np.arange(30), "reward": 1})
    with pytest.warns(UserWarning, match="t skips a step 1 times, from row 8"):
        ktd.load_dataset(log.drop(7), ends="truncated")
