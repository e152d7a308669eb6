"""CSV files that survive a spreadsheet, and tables for people to read."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kerneltd.core.files import encoding_of, write_bytes

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")
_NUMBER = re.compile(r"-[\d.,]+([eE][+-]?\d+)?")


def label(value: Any) -> str:
    """A short text for a setting, which may be a user's function or class."""
    if isinstance(value, float):
        return f"{value:g}"
    return str(getattr(value, "__name__", None) or getattr(value, "name", None) or value)


def csv_line(values: Iterable[Any]) -> bytes:
    """Encode a row. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    cells = []
    for value in values:
        if value is not None and not isinstance(value, int | float):
            value = label(value)
            is_formula = value.lstrip(" ").startswith(_FORMULA) and not _NUMBER.fullmatch(value)
            value = f"'{value}" if is_formula else value
        cells.append(value)
    line = io.StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().encode(errors="backslashreplace")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Path:
    """Write a CSV and return its path, which differs from ``path`` if that file is locked."""
    lines = csv_line(columns), *(csv_line(map(row.get, columns)) for row in rows)
    return write_bytes(path, b"".join(lines))


def read_csv(path: Path, required: Sequence[str]) -> list[dict[str, str]] | None:
    """The rows under the header that has the ``required`` columns, or None if none has.

    The encoding, separator and line ending may be any that a spreadsheet writes.
    """
    # In a code page, only text outside ASCII is spoilt, and no result depends on that.
    data = path.read_bytes()
    text = data.decode(encoding_of(data[:4]), "replace").replace("\0", "")
    for delimiter in ",;\t|":
        try:
            reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
            rows = [[cell.strip() for cell in row] for row in reader]
        except csv.Error:
            continue
        rows = [[cell.removeprefix("'") for cell in row] for row in rows if any(row)]
        for index, row in enumerate(rows):
            header = [name.lower() for name in row]
            if set(required) <= set(header):
                blank = dict.fromkeys(header, "")
                body = (cells for cells in rows[index + 1 :] if cells != row)
                return [blank | dict(zip(header, cells, strict=False)) for cells in body]
    return None


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """An aligned table that is also Markdown."""
    lines = [[" ".join(str(x).split()).replace("|", "\\|") for x in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        f"| {' | '.join(cell.ljust(width) for cell, width in zip(line, widths, strict=True))} |"
        for line in lines
    )
