"""Excel's workbooks."""

import contextlib
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from kerneltd.core.extras import import_extra
from kerneltd.core.files import check_size
from kerneltd.core.printing import listed
from kerneltd.experience.tables.binary_files import readable
from kerneltd.experience.tables.headers import HEADER_SEARCH_ROWS, find_header, lacks_header
from kerneltd.experience.tables.table import Columns, Table, exact_column, picker, unique_name


def read_workbook(path: Path, is_known: Callable[[str], bool]) -> Table:
    """The sheet whose header has the most names that ``is_known`` accepts."""
    openpyxl = import_extra("openpyxl", "formats")
    with readable(path, "an Excel workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_size(path, size)
    with readable(path, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        with contextlib.closing(book):  # Its cells keep errors such as #VALUE!, which pandas drops.
            for sheet in book:
                sheet.reset_dimensions()
            sheets = {x.title: pd.DataFrame(list(x.values), dtype=object) for x in book}
    heads = {name: _texts(sheet.head(5 * HEADER_SEARCH_ROWS)) for name, sheet in sheets.items()}
    found = {name: find_header(rows, is_known) for name, rows in heads.items()}
    if (most := max(score[0] for score, _ in found.values())) < 0:
        raise ValueError(f"{path} is empty: export it again")
    name, *rivals = (name for name, (score, _) in found.items() if score[0] == most)
    if rivals:
        raise ValueError(
            f"the table in {path} could be on any of the sheets {listed([name, *rivals])}: keep "
            "one, or pass pandas.read_excel(path, sheet_name=...)"
        )
    rows, header = heads[name], found[name][1]
    has_header = not lacks_header(rows[header:], is_known, str(path))
    body = sheets[name].iloc[header + has_header :].dropna(how="all")
    columns: Columns = {}
    for place, title in enumerate(rows[header]):
        if (cells := body.iloc[:, place]).notna().any() or title:
            title = title if has_header else f"column {place + 1}"
            columns[unique_name(title, columns)] = exact_column(cells.tolist())
    table = Table(str(path), list(columns), picker(columns), is_frame=True, has_header=has_header)
    table.row_name = lambda row: f"row {body.index[row] + 1}"
    return table


def _texts(sheet: Any) -> list[list[str]]:
    return [["" if pd.isna(x) else str(x).strip() for x in row] for row in sheet.to_numpy()]
