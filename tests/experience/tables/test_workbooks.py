"""What only workbooks and Parquet files can hold: merges, formulas, sheets, and vast repeats."""

import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import kerneltd as ktd
from kerneltd.scripts.cli import main

CHART = pd.DataFrame({"episode": np.arange(12) // 3, "t": np.arange(12) % 3, "obs": np.arange(12)})
CHART["reward"] = np.arange(12) % 3 // 2


@pytest.fixture
def path(tmp_path):
    return tmp_path / "chart.xlsx"


def load(path, **options):
    return ktd.load_dataset(path, ends="terminated", **options)


def edited(path, edit):
    CHART.to_excel(path, index=False)
    edit((book := openpyxl.load_workbook(path)).active)
    book.save(path)
    return path


def test_an_index_that_pandas_merged(path):
    CHART.set_index(["episode", "t"]).to_excel(path)
    assert load(path).episode.tolist() == CHART.episode.tolist()


def test_a_merged_reward_belongs_to_no_one_step(path):
    with pytest.raises(ValueError, match=r"row 6, column 'reward': this cell is merged.*unmerge"):
        load(edited(path, lambda sheet: sheet.merge_cells("D5:D7")))


def test_a_function_of_the_table_meets_a_merged_payment_once(path):
    edited(path, lambda sheet: (sheet.cell(5, 4, 7), sheet.merge_cells("D5:D7")))
    log = load(path, columns={"rewards": lambda table: table.reward.fillna(0)})
    assert log.episode_returns().tolist() == [1, 7, 1, 1]


def test_cells_that_are_merged_across_columns(path):
    edited(path, lambda sheet: sheet.merge_cells("B6:C6"))
    assert load(path, missing="carry").observations[3:6].tolist() == [3, 1, 5]


def with_result(path, result):
    """As a program that stores a result would have written it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            xml = xml.replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            archive.writestr(name, xml.replace(b"<v></v>", b"<v>%d</v>" % result))
    return path


def test_a_formula_is_used_only_if_it_has_been_calculated(path):
    def formula(sheet):
        sheet["C4"] = "=1+1"

    message = "sheet 'Sheet1', column 'obs': the formula in row 4 has never been calculated"
    with pytest.raises(ValueError, match=message):
        load(edited(path, formula), missing="carry")
    with pytest.raises(ValueError, match=message):
        load(with_result(edited(path, formula), 0))
    assert load(with_result(edited(path, formula), 2)).observations.tolist() == list(range(12))
    assert len(load(edited(path, formula), columns={"observations": "t"})) == 12


def test_sheets_that_could_each_be_the_log(path, capsys):
    with pd.ExcelWriter(path) as book:
        CHART[:3].to_excel(book, sheet_name="2023", index=False)
        CHART[3:].assign(date="2024-01-01").to_excel(book, sheet_name="2024", index=False)
    with pytest.raises(ValueError, match="sheets '2023', '2024': give sheet="):
        load(path)
    assert (len(load(path, sheet="2023")), len(load(path, sheet=2024))) == (3, 9)
    for source, message in (
        (path, "no sheet '2025': choose from '2023'"),
        (CHART, "for workbooks"),
    ):
        with pytest.raises(ValueError, match=message):
            load(source, sheet="2025")
    flags = "--sheet 2024 --ends terminated --json --logdir"
    main(["value", "--dataset", str(path), *flags.split(), str(path.parent)])
    assert '"steps": 9' in capsys.readouterr().out


def test_a_stray_cell_far_away_takes_no_memory(path):
    def stray(sheet):
        sheet["XFD20000"] = " "

    edited(path, stray)
    tracemalloc.start()
    try:
        assert len(load(path)) == 12
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_long_text_that_repeats_in_parquet_is_held_once_or_refused(tmp_path):
    text = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["x" * 10**6])
    table, path = {"reward": np.arange(10_000) % 3}, tmp_path / "log.parquet"
    options = {"max_episode_steps": 1, "columns": {"observations": None}}
    kinds = {"a.b": text, "struct": pa.StructArray.from_arrays([text], ["prompt"])}
    pq.write_table(
        pa.table(table | kinds), path, store_schema=False, dictionary_pagesize_limit=2**24
    )
    assert len(ktd.load_dataset(path, **options)) == 10_000
    lists = {"notes": pa.ListArray.from_arrays(np.arange(10_001), text)}
    pq.write_table(
        pa.table(table | lists), path, store_schema=False, dictionary_pagesize_limit=2**24
    )
    with pytest.raises(ValueError, match="GiB"):
        ktd.load_dataset(path, **options)
