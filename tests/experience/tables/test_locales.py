"""Numbers and dates in any locale are read rightly, or asked about."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def load(tmp_path):
    def loading(rows, separator, **options):
        lines = [separator.join(f'"{x}"' if separator in x else x for x in row) for row in rows]
        (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
        return ktd.load_dataset(tmp_path / "log.csv", **options)

    return loading


def table(rewards, states=("1",), notes=("",)):
    columns = (np.resize(x, len(rewards)) for x in (states, rewards, notes, ["1"]))
    return [("obs", "reward", "notes", "done"), *zip(*columns, strict=True)]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("zeros", [0, 300])
def test_a_column_that_shows_its_mark_is_read_by_it(load, separator, zeros):
    for rewards, states, notes, expected in [
        (["0.567", "1.234"], ["1"], ["3,7"], [0.567, 1.234]),
        (["0.567", "1.234"], ["3,7"], [""], [0.567, 1.234]),
        (["0,567", "1,234"], ["3.7"], ["0.5"], [0.567, 1.234]),
        (["2,5", "1.234"], ["1"], ["0.5"], [2.5, 1234]),
        (["1.234.567", "1.234"], ["1"], [""], [1234567, 1234]),
        (["2.500", "1.234"], ["0.5"], ["3,7"], [2.5, 1.234]),
    ]:
        log = load(table(["0"] * zeros + rewards, states, notes), separator)
        assert log.rewards[-2:].tolist() == expected


@pytest.mark.parametrize(
    ("separator", "rewards", "notes"),
    [
        (";", ["1.234", "7"], [""]),
        ("\t", ["1.234", "7"], ["3,7"]),
        (";", ["0"] * 300 + ["1.234", "7"], [""]),
        (",", ["0.5", "2,5", "1.234", "7"], [""]),
    ],
)
def test_a_number_with_two_readings_is_asked_about(load, separator, rewards, notes):
    with pytest.raises(ValueError, match=r"column 'reward': the point in '1.234'.*decimal="):
        load(table(rewards, notes=notes), separator)
    rows = table(rewards[-2:], notes=notes)
    assert [load(rows, separator, decimal=x).rewards[0] for x in ".,"] == [1.234, 1234]


@given(
    st.lists(st.integers(-(10**7), 10**7), min_size=1, max_size=5),
    st.integers(0, 3),
    st.sampled_from([",.", ".,", " ,", "'.", "_.", "_,"]),
    st.sampled_from(",;\t"),
    st.sampled_from(["3,7", "0.5", ""]),
)
def test_no_locale_is_silently_misread(load, digits, places, marks, separator, note):
    numbers, local = [x / 10**places for x in digits], str.maketrans(",.", marks)
    cells = [f"{x:,.{places}f}".translate(local).replace("_", "") for x in numbers]
    rows = table(cells, ["0.5".translate(local)], [note])
    try:
        outcome = load(rows, separator).rewards.tolist()
    except ValueError as error:
        outcome = "decimal=" in str(error)
    assert outcome in (True, numbers)
    assert load(rows, separator, decimal=marks[1]).rewards.tolist() == numbers


def dated(texts):
    rows = [("1", text, str(place), "1") for place, text in enumerate(texts)]
    return [("episode", "when", "obs", "reward"), *rows[1::2], *rows[::2]]


SAID = {"columns": {"time": "when"}, "ends": "terminated"}
TIMES = pd.date_range("2023-12-20 09:00", periods=40, freq="31h")
CLEAR = [
    *("%a %d/%m/%Y", "%H:%M %d/%m/%Y", "%d. %m. %Y", "%A, %d.%m.%Y", "%m/%d/%y %I:%M %p"),
    *("%d/%m/%y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d %I:%M %p", "%Y年%m月%d日", "%Y%m%d"),
    "%a, %d %b %Y %H:%M:%S +0100",
]


@pytest.mark.parametrize("form", [*CLEAR, "%y/%m/%d", "%y.%m.%d", "%d%m%Y", "%j-%Y"])
def test_a_date_column_has_one_format_and_a_given_one_wins(load, form):
    rows = dated(TIMES.strftime(form))
    assert load(rows, ",", date_format=form, **SAID).observations.tolist() == list(range(40))
    if form in CLEAR:
        assert load(rows, ",", **SAID).observations.tolist() == list(range(40))
    elif form != "%d%m%Y":  # which is a number like any other
        with pytest.raises(ValueError, match=r"column 'when'.*date_format"):
            load(rows, ",", **SAID)


@pytest.mark.parametrize("form", ["%d%m%Y", "%m.%Y"])
def test_a_format_wins_over_a_frames_numbers(form):
    months = pd.date_range("2019-06-01", periods=20, freq="MS").strftime(form).astype(float)
    frame = pd.DataFrame({"episode": 1, "t": 0, "date": months, "obs": range(20), "reward": 1})
    log = ktd.load_dataset(frame[::-1], ends="terminated", date_format=form)
    assert log.observations.tolist() == list(range(20))


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["2024-01-02", "13/01/2024", "2024-01-14"], {}, "one format"),
        (["13/01/2024", "01/14/2024"], {}, "no date in the format"),
        (["2024-01-02", "13/01/2024"], {"date_format": "%d/%m/%Y"}, "row 3.*does not fit"),
    ],
)
def test_mixed_formats_are_refused(load, texts, options, message):
    with pytest.raises(ValueError, match=message):
        load(dated(texts), ",", **SAID, **options)


def test_a_stated_mark_that_a_column_contradicts_is_refused(load):
    with pytest.raises(ValueError, match=r"column 'obs': '36\.5' is not a number"):
        load(table(["1,5", "2,5"], ["36.5"]), ";", decimal=",")


def test_a_step_number_orders_the_rows_of_one_date():
    frame = pd.DataFrame({"episode": 1, "t": [1, 0], "date": "01/02/2024", "obs": [1, 0], "rew": 1})
    log = ktd.load_dataset(frame, ends="terminated", date_format="%d/%m/%Y")
    assert log.observations.tolist() == [0, 1]
