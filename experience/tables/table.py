"""Named columns, from wherever they come, that are read only once it is known which are needed."""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Columns = dict[str, Any]  # each an array with one row a step, or a pandas Series

REPEATED = "\u2060"
"""Marks a name that an earlier column has. It is invisible, and a name's key ignores it."""


@dataclass
class Table:
    """Lazily read columns. ``read(names, text)`` leaves those in ``text`` unparsed."""

    origin: str
    names: list[str]
    read: Callable[[Collection[str], Collection[str]], Columns]
    row_name: Callable[[int], str] = lambda row: f"row {row}"
    is_frame: bool = False
    """Whether its columns are a table's, whose names mean something, and not whole arrays."""
    decimal_mark: str | None = None
    """The decimal mark of columns that do not show their own. It may be `numerals.UNCLEAR`."""
    check_text: Callable[[], None] = lambda: None
    """Warns if text outside ASCII may have been decoded wrongly."""
    whole_numbers: Collection[str] = ()
    """The columns that are seen to lose nothing if they are read as numbers, which is faster."""
    is_mark_stated: bool = False
    """Whether the user gave the decimal mark, which then holds for every column."""
    has_header: bool = True
    read_verbatim: Callable[[], Columns] | None = None
    """Gives every cell with its spaces, for a file in which `read` drops those."""
    is_text: bool = False
    """Whether it was written by hand or as text, so that its cells have no types of their own."""
    is_trimmed: bool = False
    """Whether `read` may have dropped spaces that `read_verbatim` keeps."""
    dicts: Collection[str] = ()
    """The columns whose cells were dicts, and which are now a column ``name/key`` for each key."""
    merged: Mapping[str, list[int]] = field(default_factory=dict)
    """By column, the rows that have another cell's value because a sheet merges them with it."""
    parts: np.ndarray | None = None
    """For rows from files whose order does not show, the number of each one's part."""


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_any_frame(value: Any) -> bool:
    """Whether it is a frame of any library that narwhals reads."""
    if is_frame(value) or not any(hasattr(type(value), x) for x in ("columns", "column_names")):
        return is_frame(value)
    import narwhals

    frame = narwhals.from_native(value, pass_through=True)
    return isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame)


def as_pandas(value: Any) -> Any:
    """Such a frame as pandas'. Anything else comes back as it is."""
    if is_frame(value) or not is_any_frame(value):
        return value
    import narwhals
    import pandas as pd

    frame = narwhals.from_native(value)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    try:
        return frame.to_pandas()
    except ImportError:  # polars needs pyarrow for that
        return pd.DataFrame(frame.to_dict(as_series=False))


def from_frame(frame: Any, origin: str = "the DataFrame") -> Table:
    """Named levels of the index count as columns, and so does each key of a column of dicts."""
    index = frame.index
    columns = [(name, index.get_level_values(name)) for name in index.names if name is not None]
    columns = [pair for pair in columns if pair[0] not in frame.columns]
    found: Columns = {}
    dicts: set[str] = set()
    for name, values in (*columns, *frame.items()):
        text = "/".join(map(str, name)).rstrip("/") if isinstance(name, tuple) else str(name)
        _add(found, dicts, text, values)
    return Table(
        origin,
        list(found),
        picker(found),
        lambda row: f"row {index[row]}",
        is_frame=True,
        dicts=dicts,
    )


def from_mapping(arrays: Mapping[Any, Any], origin: str = "the dict") -> Table:
    found: Columns = {}
    dicts: set[str] = set()

    def add(prefix: str, group: Mapping[Any, Any]) -> None:
        for name, values in group.items():
            if isinstance(values, Mapping):
                dicts.add(f"{prefix}{name}")
                add(f"{prefix}{name}/", values)
            elif isinstance(values, list | tuple) or _is_pandas_column(values):
                _add(found, dicts, f"{prefix}{name}", values)
            elif values is not None:
                found[f"{prefix}{name}"] = values

    add("", arrays)
    return Table(origin, list(found), picker(found), dicts=dicts)


def from_episodes(columns: Mapping[str, list[Any]], terminated: list[bool], origin: str) -> Table:
    """Each column as an array for each episode, and whether each episode terminated."""
    joined = {name: np.concatenate(parts) for name, parts in columns.items()}
    episode = np.arange(len(terminated)).repeat(list(map(len, columns["rewards"])))
    ended = np.r_[np.diff(episode) > 0, True] & np.array(terminated)[episode]
    return from_mapping(joined | {"episode": episode, "terminated": ended}, origin)


def picker(columns: Columns) -> Callable[[Collection[str], Collection[str]], Columns]:
    return lambda names, _: {name: columns[name] for name in names}


def exact_column(cells: Any) -> Any:
    """A Series of Python's values. Whole numbers beside a gap keep all their digits."""
    import pandas as pd

    column = pd.Series(cells, dtype=object)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "integer-na") and column.hasnans:
        return column if column.dropna().abs().max() >= 2**53 else column.astype("Int64")
    return column.infer_objects()


def _is_pandas_column(value: Any) -> bool:
    return type(value).__module__.startswith("pandas") and np.ndim(value) == 1


def _add(found: Columns, dicts: set[str], name: str, values: Any) -> None:
    import pandas as pd

    series = pd.Series(values, copy=False).reset_index(drop=True)
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind not in "biuf":
        series = series.array.__arrow_array__().to_pandas(integer_object_nulls=True)
    if series.dtype == object and any(isinstance(cell, Mapping) for cell in series[:100]):
        dicts.add(name)
        cells = [cell if isinstance(cell, Mapping) else {} for cell in series]
        for key in sorted({key for cell in cells for key in cell}, key=str):
            _add(found, dicts, f"{name}/{key}", exact_column([cell.get(key) for cell in cells]))
    else:
        found[unique_name(name, found)] = series


def unique_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += REPEATED
    return name


def single(table: Table, place: int) -> str:
    """The column name at this index. Raises if another column has the same name."""
    if (name := table.names[place]) + REPEATED in table.names:
        raise ValueError(f"{table.origin} has two columns named {name!r}: rename one")
    return name
