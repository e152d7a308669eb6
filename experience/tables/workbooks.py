"""Excel's workbooks. Only the cells that hold something are kept, however far apart they lie."""

import contextlib
import re
import warnings
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from kerneltd.core.extras import import_extra
from kerneltd.core.files import check_size
from kerneltd.core.printing import listed
from kerneltd.experience.tables.binary_files import readable
from kerneltd.experience.tables.headers import HEADER_SEARCH_ROWS, find_header, lacks_header
from kerneltd.experience.tables.table import Columns, Table, exact_column, unique_name

_HEAD_ROWS = 5 * HEADER_SEARCH_ROWS
_CELL_BYTES = 100  # of a cell in memory, with its place in a dict
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(1|true)"')  # Excel drops this when it saves.


@dataclass
class _Sheet:
    """Rows and columns count from 1, as the sheet shows them."""

    cells: dict[int, dict[int, Any]] = field(default_factory=dict)
    """By column, and then by row."""
    merges: list[tuple[int, int, int, int]] = field(default_factory=list)
    """The first column and row of each merged range, and then its last column and row."""
    formulas: dict[int, dict[int, str | None]] = field(default_factory=dict)
    """The stored result of each, by column and then by row."""

    @property
    def rows(self) -> list[int]:
        return sorted({row for column in self.cells.values() for row in column})

    def head(self) -> list[list[str]]:
        columns = [self.cells[place] for place in sorted(self.cells)]
        return [[str(x.get(row, "")).strip() for x in columns] for row in self.rows[:_HEAD_ROWS]]


def read_workbook(
    path: Path, is_known: Callable[[str], bool], name: str | None, fits: Callable[[list[str]], bool]
) -> Table:
    """The sheet of this name, or the one whose header ``fits``, or else has most known names."""
    sheets, recalculates = _sheets(path, name)
    heads = {title: sheet.head() for title, sheet in sheets.items()}
    found = {title: find_header(rows, is_known) for title, rows in heads.items() if rows}
    if not found:
        raise ValueError(f"{path} is empty: export it again")
    most = max(score[0] for score, _ in found.values())
    fitting = [
        title for title, (_, row) in found.items() if fits([*filter(None, heads[title][row])])
    ]
    title, *rivals = fitting or [title for title, (score, _) in found.items() if score[0] == most]
    if rivals:
        raise ValueError(
            f"the table in {path} could be on any of the sheets {listed([title, *rivals])}: give "
            "sheet=NAME (--sheet), or read each and join them with pandas.concat"
        )
    sheet, head, header = sheets[title], heads[title], found[title][1]
    has_header = not lacks_header(head[header:], is_known, str(path))
    body, places = np.array(sheet.rows[header + has_header :], int), dict[str, int]()
    for place, text in zip(sorted(sheet.cells), head[header], strict=True):
        if text or (len(body) and max(sheet.cells[place]) >= body[0]):
            places[unique_name(text if has_header else f"column {place}", places)] = place
    merged = _merged_cells(sheet, body, places.values())

    def read(names: Collection[str], _: Collection[str]) -> Columns:
        check_size(path, _CELL_BYTES * len(body) * len(names))
        columns = {}
        for name in names:
            where = f"{path}, sheet {title!r}, column {name!r}"
            _require_results(sheet.formulas.get(places[name], {}), recalculates, where)
            cells = list(map(sheet.cells[places[name]].get, body.tolist()))
            for row, value in merged[places[name]].items():
                cells[row] = value
            columns[name] = exact_column(cells)
        return columns

    table = Table(str(path), list(places), read, lambda row: f"row {body[row]}", is_frame=True)
    table.merged = {name: sorted(merged[x]) for name, x in places.items() if merged[x]}
    table.has_header = has_header
    return table


def _merged_cells(
    sheet: _Sheet, body: np.ndarray, places: Collection[int]
) -> dict[int, dict[int, Any]]:
    """By column and by place among the ``body``'s rows, the value that a merged cell shows."""
    found: dict[int, dict[int, Any]] = {place: {} for place in places}
    for left, top, right, bottom in sheet.merges:
        if (
            len(body)
            and top >= body[0]
            and (value := sheet.cells.get(left, {}).get(top)) is not None
        ):
            rows = range(body.searchsorted(top), body.searchsorted(bottom, "right"))
            for place in (x for x in places if left <= x <= right):
                found[place] |= dict.fromkeys(rows[1:] if place == left else rows, value)
    return found


def _require_results(results: dict[int, str | None], recalculates: bool, where: str) -> None:
    """A program that writes a formula stores no result for it, or 0."""
    are_placeholders = recalculates and set(results.values()) == {"0"}
    if rows := [row for row, result in results.items() if result is None or are_placeholders]:
        raise ValueError(
            f"{where}: the formula in row {rows[0]} has never been calculated: open the workbook "
            "in Excel and save it, or write values in place of formulas"
        )


def _sheets(path: Path, name: str | None) -> tuple[dict[str, _Sheet], bool]:
    """The sheets, or the one of this name, and whether the workbook asks to be recalculated."""
    openpyxl = import_extra("openpyxl", "formats")
    with readable(path, "an Excel workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_size(path, size)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        with readable(path, "an Excel workbook"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            books = (archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml"))
            recalculates = any(map(_RECALCULATES.search, books))
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        stack.callback(book.close)
        if name is not None and name not in book.sheetnames:
            raise ValueError(f"{path} has no sheet {name!r}: choose from {listed(book.sheetnames)}")
        sheets, count = {}, 0
        for source in (x for x in book.worksheets if name in (None, x.title)):
            sheets[source.title] = sheet = _Sheet()
            with readable(path, "an Excel workbook"), archive.open(source._worksheet_path) as xml:
                count += _read_layout(xml, sheet, openpyxl.utils.cell)
            check_size(path, _CELL_BYTES * count)
            with readable(path, "an Excel workbook"):
                _read_cells(source, sheet)
    return sheets, recalculates


def _read_layout(xml: IO[bytes], sheet: _Sheet, names: Any) -> int:
    """Note the merged ranges and the formulas, which openpyxl's fast mode does not tell.

    Returns the number of cells that openpyxl will make, as it pads each row up to its last.
    """
    count = width = 0
    for _, element in ElementTree.iterparse(xml):
        tag = element.tag.rpartition("}")[2]
        if tag == "c":
            row, width = names.coordinate_to_tuple(x) if (x := element.get("r")) else (0, width + 1)
            if element.find("{*}f") is not None:
                result = element.findtext("{*}v") or ("" if element.get("t") == "str" else None)
                sheet.formulas.setdefault(width, {})[row] = result
        elif tag == "row":
            count, width = count + width, 0
            element.clear()
        elif tag == "mergeCell":
            sheet.merges.append(names.range_boundaries(element.get("ref")))
    return count


def _read_cells(source: Any, sheet: _Sheet) -> None:
    """They keep errors such as #VALUE!, which pandas drops."""
    source.reset_dimensions()
    for row, values in enumerate(source.values, 1):
        for place, value in enumerate(values, 1):
            if value is not None and not (isinstance(value, str) and not value.strip()):
                sheet.cells.setdefault(place, {})[row] = value
