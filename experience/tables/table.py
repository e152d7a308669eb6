"""Named columns, from wherever they come, that are read only once it is known which are needed."""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Columns = dict[str, Any]  # each an array with one row a step, or a pandas Series


@dataclass
class Table:
    """``read(names, text)`` gives columns, with those in ``text`` left as they were written."""

    origin: str
    names: list[str]
    read: Callable[[Collection[str], Collection[str]], Columns]
    row_name: Callable[[int], str] = lambda row: f"row {row}"
    is_frame: bool = False
    """Whether its columns are a table's, whose names mean something, and not whole arrays."""
    decimal_mark: str | None = None
    """The one that the file is seen to use."""
    check_text: Callable[[], None] = lambda: None
    """Warns if text outside ASCII may have been decoded wrongly."""
    whole_numbers: Collection[str] = ()
    """The columns that are seen to lose nothing if they are read as numbers, which is faster."""


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def from_frame(frame: Any, origin: str = "the DataFrame") -> Table:
    """Named levels of the index count as columns, and so does each key of a column of dicts."""
    index = frame.index
    columns = [(name, index.get_level_values(name)) for name in index.names if name is not None]
    columns = [pair for pair in columns if pair[0] not in frame.columns]
    found: Columns = {}
    for name, values in (*columns, *frame.items()):
        _add(
            found,
            "/".join(map(str, name)).rstrip("/") if isinstance(name, tuple) else str(name),
            values,
        )
    return Table(origin, list(found), picker(found), lambda row: f"row {index[row]}", is_frame=True)


def from_mapping(arrays: Mapping[Any, Any], origin: str = "the dict") -> Table:
    found: Columns = {}

    def add(prefix: str, group: Mapping[Any, Any]) -> None:
        for name, values in group.items():
            if isinstance(values, Mapping):
                add(f"{prefix}{name}/", values)
            elif isinstance(values, list | tuple):
                _add(found, f"{prefix}{name}", values)
            elif values is not None:
                found[f"{prefix}{name}"] = values

    add("", arrays)
    return Table(origin, list(found), picker(found))


def picker(columns: Columns) -> Callable[[Collection[str], Collection[str]], Columns]:
    return lambda names, _: {name: columns[name] for name in names}


def _add(found: Columns, name: str, values: Any) -> None:
    import pandas as pd

    series = pd.Series(values, copy=False).reset_index(drop=True)
    if series.dtype == object and any(isinstance(cell, Mapping) for cell in series[:100]):
        cells = [cell if isinstance(cell, Mapping) else {} for cell in series]
        for key in sorted({key for cell in cells for key in cell}, key=str):
            _add(found, f"{name}/{key}", [cell.get(key, np.nan) for cell in cells])
    else:
        found[unique_name(name, found)] = series


def unique_name(name: str, taken: Collection[str]) -> str:
    """A repeated name gets a mark that its key ignores, so that using either is ambiguous."""
    while name in taken:
        name += "'"
    return name
