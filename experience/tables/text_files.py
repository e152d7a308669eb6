"""CSV, TSV and JSON Lines, in any of the ways in which programs and spreadsheets save them."""

import codecs
import contextlib
import csv
import functools
import io
import itertools
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from kerneltd.core.compression import is_compressed, opened
from kerneltd.core.files import encoding_of
from kerneltd.experience.tables.cells import decimal_mark_in, looks_numeric
from kerneltd.experience.tables.table import Columns, Table, from_frame, unique_name

_HEAD = 200  # lines in which to find the separator and the decimal mark
_WHOLE = re.compile(r"0|[1-9]\d{0,14}|")
_WORD = re.compile(r"(?i)(?!(true|false|inf|infinity)$)[^\W\d].*")
_TITLE = 40  # lines in which to find the header
# Before 3.1, pandas may get a number's last bit wrong unless it parses slowly, as it may up to this
# size.
_SLOWLY_BELOW = 2**23 if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else 0


def _as_windows_text(error: Any) -> tuple[str, int]:
    """A byte that is not UTF-8 is read as Western Windows text, which keeps labels distinct."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "backslashreplace"), error.start + 1


codecs.register_error("kerneltd_cp1252", _as_windows_text)


def read_delimited(path: Path, encoding: str | None, is_known: Callable[[str], bool]) -> Table:
    """The header is the row with the most names that ``is_known`` accepts."""
    with _text(path, encoding) as file:
        head = list(itertools.islice(file, _HEAD))
    separators = [separator for separator in ",;\t|" if any(separator in line for line in head)]
    separator, rows, header = max(
        (_layout(head, separator, is_known) for separator in separators or ","), key=lambda x: x[0]
    )[1:]
    if not rows:
        raise ValueError(f"{path} is empty: export it again")
    names: dict[str, int] = {}
    for place, cell in enumerate(rows[header]):
        if cell:
            names[unique_name(cell, names)] = place
    mark = _decimal_mark(rows[header + 1 :], separator)
    body = [row for row in rows[header + 1 :] if len(row) >= len(rows[header])]
    lines = np.zeros(0, int)

    def read(wanted: Collection[str], text: Collection[str]) -> Columns:
        nonlocal lines
        width = max(map(len, rows[header : header + 2]))
        # Asking pandas for text slows it, and a column of words comes as text anyway.
        as_text = {names[name]: str for name in text if not _all_match(_WORD, body, names[name])}
        spaced = any(f"{separator} " in line for line in head)
        options = {"sep": separator, "decimal": mark or ".", "skipinitialspace": spaced}
        frame = _parse(
            path, encoding, header, options | {"names": range(width + 1), "dtype": as_text}
        )
        lines = frame.index.to_numpy() + header + 2
        for place in range(len(rows[header]), width + 1):
            if (extra := frame[place].notna().to_numpy()).any():
                raise ValueError(
                    f"{path}, row {lines[extra.argmax()]} has more cells than the header: put "
                    f"quotes around a cell that holds {separator!r}"
                )
        return {name: frame[names[name]].reset_index(drop=True) for name in wanted}

    whole = {name for name, place in names.items() if _all_match(_WHOLE, body, place)}
    check = _text_check(path, encoding)
    return Table(
        str(path), list(names), read, lambda row: f"row {lines[row]}", True, mark, check, whole
    )


def _decimal_mark(rows: list[list[str]], separator: str) -> str | None:
    """The file's, as its columns of numbers show it. With None, each column is judged alone."""
    columns = (list(filter(None, x)) for x in itertools.zip_longest(*rows, fillvalue=""))
    marks = {decimal_mark_in(x) for x in columns if 2 * sum(map(looks_numeric, x)) > len(x)}
    if "," in marks:  # Between commas, a quoted "3,7" says little about the other columns.
        return None if separator == "," else ","
    return "." if "." in marks else None


def read_json_lines(path: Path, encoding: str | None) -> Table:
    """One object a step. One array of such objects, and RLlib's batches of steps, also do."""
    records: list[Any] = []
    lines: list[int] = []
    with _text(path, encoding) as file:
        for number, line in enumerate(file, 1):
            if not line.strip() or line.lstrip().startswith(("```", "//")):
                continue
            try:
                is_array = line.lstrip().startswith("[") and not records
                found = (
                    json.loads(line + file.read())
                    if is_array
                    else _steps(json.loads(line.strip().rstrip(",")))
                )
            except (ValueError, RecursionError) as error:
                raise ValueError(
                    f"{path}, line {number} is not JSON ({error}): correct it"
                ) from None
            if not all(isinstance(record, dict) for record in found):
                raise ValueError(
                    f"{path}, line {number}: write each step as an object with named fields"
                )
            lines += range(1, len(found) + 1) if is_array else [number] * len(found)
            records += found
    if not records:
        raise ValueError(f"{path} is empty: export it again")
    table = from_frame(pd.DataFrame(records), str(path))
    table.row_name, table.check_text = lambda row: f"row {lines[row]}", _text_check(path, encoding)
    return table


def _all_match(pattern: re.Pattern[str], rows: list[list[str]], place: int) -> bool:
    return all(pattern.fullmatch(row[place]) for row in rows)


def _steps(record: Any) -> list[Any]:
    if not (isinstance(record, dict) and record.get("type") == "SampleBatch"):
        return [record]
    count = len(record.get("rewards", ()))
    columns = {
        k: v if isinstance(v, list) and len(v) == count else [v] * count for k, v in record.items()
    }
    return [dict(zip(columns, step, strict=True)) for step in zip(*columns.values(), strict=True)]


@contextlib.contextmanager
def _text(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    with opened(path) as file:
        marked = encoding_of(file.read(4))
        file.seek(0)
        try:
            errors = "kerneltd_cp1252" if encoding is None and marked == "utf-8-sig" else "strict"
            is_utf8 = encoding is not None and codecs.lookup(encoding).name == "utf-8"
            yield io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding or marked, errors)
        except LookupError as error:
            if type(error) is not LookupError:
                raise
            raise ValueError(f"{error}: give one that Python knows, such as 'cp1251'") from None
        except UnicodeError as error:
            raise ValueError(f"{path} cannot be decoded ({error}): give its encoding") from None


def _text_check(path: Path, encoding: str | None) -> Callable[[], None]:
    @functools.cache
    def check() -> None:
        with opened(path) as file:
            if encoding is not None or encoding_of(file.read(4)) != "utf-8-sig":
                return
            file.seek(0)
            try:
                for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                    pass
            except UnicodeDecodeError:
                warnings.warn(
                    f"{path} is not UTF-8, so its text was read as Western Windows text (cp1252): "
                    "if the labels look wrong, give its encoding",
                    stacklevel=2,
                )

    return check


def _layout(
    head: list[str], separator: str, is_known: Callable[[str], bool]
) -> tuple[tuple[int, int], str, list[list[str]], int]:
    """How well a separator fits, the rows that it gives, and which of them is the header."""
    try:
        reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
        rows = [[cell.strip() for cell in row] for row in reader]
    except csv.Error:
        rows = []
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        return (-1, 0), separator, [], 0
    usual = int(np.median([count for count in filled if count]))
    scores = [
        (len(set(filter(is_known, row))), count >= usual)
        for row, count in zip(rows[:_TITLE], filled, strict=False)
    ]
    header = scores.index(max(scores))
    return (scores[header][0], min(filled[header], usual)), separator, rows, header


def _parse(path: Path, encoding: str | None, header: int, options: dict[str, Any]) -> Any:
    """The rows under the header that are not blank, with a column more than there should be."""
    options |= {"header": None, "index_col": False, "skip_blank_lines": False}
    options |= {"keep_default_na": False, "na_values": [""]}
    if path.stat().st_size < _SLOWLY_BELOW:
        options["float_precision"] = "round_trip"
    frame = None
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            if header == 0 and encoding is None and _is_plain(path):  # pandas reads a path faster
                with contextlib.suppress(UnicodeError):
                    frame = pd.read_csv(path, skiprows=1, **options)
            if frame is None:
                with _text(path, encoding) as file:
                    above = csv.reader(file, delimiter=options["sep"], skipinitialspace=True)
                    list(itertools.islice(above, header + 1))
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
            blank = blank[
                np.array([*(str(x).strip() in ("", "```") for x in distinct), True])[codes]
            ]
    return frame.drop(frame.index[blank]) if len(blank) else frame


def _is_plain(path: Path) -> bool:
    """Whether a file is uncompressed, is not UTF-16, and has a header of one ordinary line."""
    with path.open("rb") as file:
        first = file.readline(2**16)
    is_one_line = first.endswith(b"\n") and b"\r" not in first[:-2] and first.count(b'"') % 2 == 0
    return is_one_line and not is_compressed(path) and encoding_of(first[:4]) == "utf-8-sig"
