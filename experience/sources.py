"""What a log's columns were before they became numbers, so that the user's code gets them back.

Everything here is plain data that JSON can hold. pandas is loaded only to rebuild a column.
"""

from __future__ import annotations

import contextlib
import datetime
import decimal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kerneltd.core.types import Floats


@dataclass(frozen=True)
class Source:
    """One column. Without ``values``, its numbers only need their ``dtype`` back."""

    dtype: str = ""
    shape: tuple[int, ...] = ()
    """Of a cell that holds several numbers."""
    values: Sequence[Any] = ()
    """What each label, or else each of the ``numbers``, was, in the form that `to_json` gives."""
    numbers: Sequence[float] = ()
    levels: Sequence[Any] | None = None
    """If it was one of pandas' categories, all of those in order. ``dtype`` is then theirs."""
    is_ordered: bool = False
    is_date: bool = False

    def column(self, numbers: Floats, changes: Mapping[int, Any]) -> Any:
        """The pandas Series that became these numbers. ``changes`` replaces some rows' cells."""
        import pandas as pd

        cells: Any = numbers
        if self.values and (places := self._places(numbers)) is not None:
            cells = _objects(map(from_json, self.values))[places]
            cells[list(changes)] = _objects(map(from_json, changes.values()))
        elif self.is_date:
            cells = pd.to_datetime(numbers, unit="D").round("ms")
        elif self.values or ((numbers % 1).any() and "float" not in self.dtype.lower()):
            return pd.Series(numbers)  # A gap was filled with a number that the column never had.
        series = _typed(pd.Series(cells, dtype=cells.dtype), self.dtype)
        if self.levels is None:
            return series
        levels = _typed(pd.Series(_objects(map(from_json, self.levels)), dtype=object), self.dtype)
        levels = (
            pd.concat([levels, series[~series.isin(levels)].drop_duplicates()])
            if not series.isin(levels).all()
            else levels
        )
        return series.astype(pd.CategoricalDtype(pd.Index(levels), self.is_ordered))

    def _places(self, numbers: Floats) -> np.ndarray | None:
        known = np.array(self.numbers or range(len(self.values)), float)
        places = known.searchsorted(numbers).clip(max=len(known) - 1)
        return places if (known[places] == numbers).all() else None


@dataclass(frozen=True)
class Sources:
    """The sources of a log's observations, by their columns' names."""

    columns: Mapping[str, Source] = field(default_factory=dict)
    spellings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By a step's `Context.spelling`, those of its cells whose labels are not written as usual."""
    dict_name: str = ""
    """The column of dicts whose keys these are, if they are."""

    @staticmethod
    def from_json(stored: Any) -> Sources:
        columns = {k: Source(**x) for k, x in stored["columns"].items()}
        columns = {k: replace(x, shape=tuple(x.shape)) for k, x in columns.items()}
        return Sources(columns, dict(stored["spellings"]), str(stored["dict_name"]))


NO_SOURCES = Sources()


def of_text(labels: Sequence[str]) -> Source:
    """Labels as pandas reads them from a text file: as numbers or truth values, if all are."""
    if {label.lower() for label in labels} <= {"true", "false"}:
        return Source("bool", values=[label.lower() == "true" for label in labels])
    for kind, dtype in ((int, "int64"), (float, "float64")):
        with contextlib.suppress(ValueError):
            if not any("_" in x for x in labels) and np.isfinite([float(x) for x in labels]).all():
                return Source(dtype, values=list(map(kind, labels)))
    return Source("object", values=list(labels))


def to_json(value: Any) -> Any:
    """A cell as JSON. A kind that is not known here is kept as its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool | int | float | str):
        return value
    if type(value).__name__ == "Interval":
        return {"interval": [to_json(value.left), to_json(value.right), value.closed]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, tuple):
        return {"tuple": list(map(to_json, value))}
    kinds = {"timestamp": datetime.datetime, "date": datetime.date, "decimal": decimal.Decimal}
    return next(
        ({k: str(value)} for k, kind in kinds.items() if isinstance(value, kind)), str(value)
    )


def from_json(stored: Any) -> Any:
    import pandas as pd

    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    return {
        "interval": lambda x: pd.Interval(from_json(x[0]), from_json(x[1]), x[2]),
        "bytes": bytes.fromhex,
        "tuple": lambda x: tuple(map(from_json, x)),
        "timestamp": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "decimal": decimal.Decimal,
    }[kind](content)


def _objects(values: Any) -> np.ndarray:
    return np.fromiter(values, object)


def _typed(series: Any, dtype: str) -> Any:
    """The series with that type, if this installation of pandas has it and the cells fit."""
    with contextlib.suppress(TypeError, ValueError, ImportError):
        if series.dtype.kind == "M" and "," in dtype:  # The type has a time zone.
            series = series.dt.tz_localize("UTC")
        return series.astype(dtype) if dtype else series
    return series
