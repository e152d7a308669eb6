"""CSV and its kin, in any of the ways in which programs and spreadsheets save them."""

import contextlib
import csv
import itertools
import re
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kerneltd.core.compression import is_compressed
from kerneltd.core.files import encoding_of
from kerneltd.experience.tables.decoding import opened_text, text_check
from kerneltd.experience.tables.headers import find_header, lacks_header
from kerneltd.experience.tables.numerals import MISSING, UNCLEAR, decimal_mark_in, looks_numeric
from kerneltd.experience.tables.table import Columns, Table, unique_name

_HEAD_LINES = 200  # lines in which to find the separator and the decimal mark
_WHOLE = re.compile(r"0|[1-9]\d{0,14}|")
_WORD = re.compile(r"(?i)(?!(true|false|inf|infinity)$)[^\W\d].*")
# Before 3.1, pandas' fast parser may get a float's last bit wrong, so small files use the slow one.
_EXACT_PARSE_BYTES = 2**23 if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else 0


def read_delimited(
    path: Path, encoding: str | None, decimal: str | None, is_known: Callable[[str], bool]
) -> Table:
    """Read delimited text. The header is the row with the most names that ``is_known`` accepts."""
    return _Delimited(path, encoding, decimal, is_known).table


class _Delimited:
    def __init__(
        self, path: Path, encoding: str | None, decimal: str | None, is_known: Callable[[str], bool]
    ) -> None:
        self._path, self._encoding, self._decimal = path, encoding, decimal
        with opened_text(path, encoding) as file:
            head = list(itertools.islice(file, _HEAD_LINES))
        self._separator, rows, header = _layout(head, is_known)
        if not rows:
            raise ValueError(f"{path} is empty: export it again")
        self._spaced = self._separator == " " or any(f"{self._separator} " in x for x in head)
        is_padded = self._separator == " " or f"{self._separator} " in head[header]
        titles, self._skipped_rows = rows[header], header + 1
        if not (has_header := not lacks_header(rows[header:], is_known, str(path))):
            titles, self._skipped_rows = [f"column {k + 1}" for k in range(len(titles))], header
        elif _has_row_names(rows[header:], head[header:], self._separator):
            titles = ["", *titles]
        elif titles[0].startswith("#") and self._separator == " ":  # as numpy.savetxt writes
            titles = [*filter(None, [titles[0][1:]]), *titles[1:]]
        self._title_count = len(titles)
        self._width = max(map(len, [titles, *rows[self._skipped_rows :][:1]]))
        body = [row for row in rows[self._skipped_rows :] if len(row) >= len(titles)]
        self._places: dict[str, int] = {}
        for place, cell in enumerate(titles):
            if cell or len(head) == _HEAD_LINES or any(row[place] for row in body):
                self._places[unique_name(cell, self._places)] = place
        self._heads = {k: [row[place] for row in body] for k, place in self._places.items()}
        self._lines = np.zeros(0, int)
        self.table = Table(
            str(path),
            list(self._places),
            self._read,
            lambda row: f"row {self._lines[row]}",
            is_frame=True,
            is_text=True,
            is_trimmed=self._spaced and not is_padded,
            decimal_mark=decimal,
            check_text=text_check(path, encoding),
            whole_numbers={k for k, cells in self._heads.items() if _all_match(_WHOLE, cells)},
            is_mark_stated=decimal is not None,
            has_header=has_header,
            read_verbatim=lambda: self._columns(self._places, self._places, ".", is_padded),
        )

    def _read(self, wanted: Collection[str], text: Collection[str]) -> Columns:
        """Read columns. pandas parses one only if a guessed decimal mark cannot change it."""
        marks = {name: _mark_of(self._heads[name]) for name in wanted if name not in text}
        votes = list(marks.values())
        mark = self._decimal or ("," if votes.count(",") > votes.count(".") else ".")
        columns = self._columns(wanted, text, "." if self._separator == "," else mark)
        if self._decimal is not None:
            mistaken = [
                k for k in marks if mark == self._separator and columns[k].dtype.kind == "f"
            ]
            return columns | (self._columns(mistaken, mistaken, ".") if mistaken else {})
        unsure = []
        for name, own in marks.items():
            if own is None and (cells := columns[name]).dtype.kind not in "biu":
                if not _may_be_numbers(self._heads[name]):
                    continue
                if cells.dtype.kind != "f":
                    marks[name] = _mark_of([x for x in cells.unique() if isinstance(x, str)])
                if cells.dtype == object or (cells.dtype.kind == "f" and _may_be_grouped(cells)):
                    unsure.append(name)
        if unsure and (self._separator != "," or {*marks.values()} - {None, "."}):
            columns |= self._columns(unsure, unsure, ".")
            marks |= {name: _mark_of(columns[name].dropna().unique().tolist()) for name in unsure}
        self.table.decimal_mark = self._shared_mark(set(marks.values()) - {None})
        return columns

    def _shared_mark(self, used: set[str | None]) -> str | None:
        """The file's decimal mark. Unused columns and semicolons can only make it unclear."""
        if self._separator == ",":  # where a quoted "3,7" says little about the other columns
            return UNCLEAR if used - {"."} else next(iter(used), None)
        if used:
            return used.pop() if len(used) == 1 else UNCLEAR
        others = set(map(_mark_of, self._heads.values()))
        return UNCLEAR if "," in others or (self._separator == ";" and "." not in others) else None

    def _columns(
        self, wanted: Collection[str], text: Collection[str], mark: str, may_trim: bool = True
    ) -> Columns:
        # Asking pandas for text slows it, and a column of words comes as text anyway.
        as_text = {self._places[k]: str for k in text if not _are_words(self._heads[k])}
        options = {
            "sep": self._separator,
            "decimal": mark,
            "skipinitialspace": self._spaced and may_trim,
        }
        options |= {"names": range(self._width + 1), "dtype": as_text}
        frame = _parse(self._path, self._encoding, self._skipped_rows, options)
        self._lines = frame.index.to_numpy() + self._skipped_rows + 1
        for place in range(self._title_count, self._width + 1):
            if (extra := frame[place].notna().to_numpy()).any():
                raise ValueError(
                    f"{self._path}, row {self._lines[extra.argmax()]} has more cells than the "
                    f"header: put quotes around a cell that holds {self._separator!r}"
                )
        return {name: frame[self._places[name]].reset_index(drop=True) for name in wanted}


def _mark_of(cells: list[str]) -> str | None:
    """The decimal mark that a column shows, if it is one of numbers."""
    return decimal_mark_in(cells) if _may_be_numbers(cells) else None


def _may_be_numbers(cells: list[str]) -> bool:
    some = [cell for cell in cells[:_HEAD_LINES] if cell.casefold() not in MISSING]
    return not some or 2 * sum(map(looks_numeric, some)) > len(some)


def _may_be_grouped(numbers: Any) -> bool:
    """Whether they could all have been whole numbers, with thousands taken for decimals."""
    values = np.abs(numbers.dropna().to_numpy())
    return bool(len(values)) and values.max() < 1000 and not ((values > 0) & (values < 1)).any()


def _has_row_names(rows: list[list[str]], lines: list[str], separator: str) -> bool:
    """Whether rows start with a name that has no header cell, as R's ``write.table`` writes."""
    body = [row for row in rows[1:] if any(row)]
    if not body or any(len(row) != len(rows[0]) + 1 for row in body[:-1] or body):
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names):
        return False
    is_trailing = all(line.rstrip("\r\n").endswith(separator) for line in lines[1:] if line.strip())
    are_counted = names == [str(k + 1) for k in range(len(names))]
    if all(line.startswith('"') for line in lines[:2]):
        return not is_trailing or (are_counted and len(names) > 1)
    return separator != "," and not is_trailing and all(map(str.isdigit, names))


def _all_match(pattern: re.Pattern[str], cells: list[str]) -> bool:
    return all(map(pattern.fullmatch, cells))


def _are_words(cells: list[str]) -> bool:
    return bool(cells) and _all_match(_WORD, cells)


def _layout(head: list[str], is_known: Callable[[str], bool]) -> tuple[str, list[list[str]], int]:
    """The separator that fits best, the rows that it gives, and which of them is the header."""
    best: tuple[tuple[int, int], str, list[list[str]], int] = ((-1, 0), ",", [], 0)
    for separator in [x for x in ",;\t|" if x == "," or any(x in line for line in head)] + [" "]:
        if separator == " " and best[0][1] > 1 and best[0][0] > 0:
            break
        try:
            reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
            rows = [[cell.strip() for cell in row] for row in reader]
        except csv.Error:
            continue
        score, header = find_header(rows, is_known)
        # Names and labels may hold spaces, so those separate only where nothing else does.
        if separator == " " and not (
            score[0] > max(best[0][0], 1) or _are_numbers(rows[header + 1 :], best[0])
        ):
            break
        if score > best[0]:
            best = score, separator, rows, header
    return best[1:]


def _are_numbers(rows: list[list[str]], rival: tuple[int, int]) -> bool:
    cells = [cell for row in rows for cell in row if cell]
    is_whole = all(re.fullmatch(r"-?\d{1,3}( \d{3})*([.,]\d+)?", " ".join(row)) for row in rows)
    return rival[1] <= 1 and not is_whole and all(map(looks_numeric, cells))


def _parse(path: Path, encoding: str | None, above: int, options: dict[str, Any]) -> Any:
    """The rows under the header that are not blank, with a column more than there should be."""
    options |= {"header": None, "index_col": False, "skip_blank_lines": False}
    options |= {"keep_default_na": False, "na_values": [""]}
    if path.stat().st_size < _EXACT_PARSE_BYTES:
        options["float_precision"] = "round_trip"
    frame = None
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            if above == 1 and encoding is None and _is_plain(path):  # pandas reads a path faster
                with contextlib.suppress(UnicodeError):
                    frame = pd.read_csv(path, skiprows=1, **options)
            if frame is None:
                with opened_text(path, encoding) as file:
                    rows = csv.reader(file, delimiter=options["sep"], skipinitialspace=True)
                    list(itertools.islice(rows, above))
                    frame = pd.read_csv(file, **options)
    except pd.errors.ParserError as error:
        cause = str(error).strip().rpartition("error: ")[2]
        raise ValueError(
            f"{path} has a row that does not fit its header ({cause}): correct it"
        ) from None
    numeric_first = sorted(frame, key=lambda place: (frame[place].dtype.kind not in "biuf", place))
    blank = np.arange(len(frame))
    for place in numeric_first:
        cells = frame[place] if len(blank) == len(frame) else frame[place].iloc[blank]
        if cells.dtype.kind in "biuf":
            blank = blank[cells.isna()]
        else:
            codes, distinct = pd.factorize(cells)
            is_blank = np.array([*(str(x).strip() in ("", "```") for x in distinct), True])
            blank = blank[is_blank[codes]]
    return frame.drop(frame.index[blank]) if len(blank) else frame


def _is_plain(path: Path) -> bool:
    """Whether a file is uncompressed, is not UTF-16, and has a header of one ordinary line."""
    with path.open("rb") as file:
        first = file.readline(2**16)
    is_one_line = first.endswith(b"\n") and b"\r" not in first[:-2] and first.count(b'"') % 2 == 0
    return is_one_line and not is_compressed(path) and encoding_of(first[:4]) == "utf-8-sig"
