"""A batch of a log's points, as the values that the user's table held."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from kerneltd.core.printing import listed
from kerneltd.core.types import Floats
from kerneltd.experience.schema import Schema, positions, sources_of
from kerneltd.experience.sources import Source, of_text


class OwnValues:
    """``spelling`` is that of each point's step, if it is a step's own observation."""

    def __init__(self, schema: Schema, points: Floats, spelling: np.ndarray | None = None) -> None:
        self.schema, self._points, self._spelling = schema, points, spelling
        self._series: dict[str, Any] = {}

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """Each column's dimensions. One that holds lists has several."""
        found: dict[str, list[int]] = {}
        for place, name in enumerate(self.schema.names):
            is_column = name in sources_of(self.schema).columns
            found.setdefault(name if is_column else re.sub(r"\[\d+\]$", "", name), []).append(place)
        return found

    def at(self, rows: Any) -> "OwnValues":
        spelling = None if self._spelling is None else self._spelling[rows]
        return OwnValues(self.schema, self._points[rows], spelling)

    @property
    def has_other_spellings(self) -> bool:
        return self._spelling is not None and bool(self._spelling.any())

    def as_usually_spelled(self) -> "OwnValues":
        return OwnValues(self.schema, self._points)

    def as_stored(self, name: str) -> np.ndarray:
        """A column as its labels, or else as its numbers."""
        labels, numbers = self.schema.categories.get(name), self.numbers(name)
        return np.array(labels, object)[numbers.astype(int)] if labels else numbers

    def numbers(self, name: str) -> Floats:
        """What a column is stored as."""
        is_one = name in self.schema.names
        return self._points[:, self.schema.names.index(name) if is_one else self.places[name]]

    def source(self, name: str) -> Source:
        """A log of an earlier release has only its labels, which may spell numbers."""
        labels = self.schema.categories.get(name)
        stored = sources_of(self.schema).columns.get(name, Source())
        if not labels or len(labels) == len(stored.values):
            return stored
        read = of_text(labels)
        is_exact = list(map(str, read.values)) == list(labels)
        return read if is_exact else Source("object", values=labels)

    def series(self, name: str) -> Any:
        """One dimension, as a pandas Series."""
        if name not in self._series:
            self._series[name] = self.source(name).column(self.numbers(name), self._changes(name))
        return self._series[name]

    def cells(self, name: str) -> Any:
        """A column or a dimension, as an array whose items are what ``iloc`` gives."""
        if name in self.schema.names:
            series = self.series(name)
            is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufO"
            return series.to_numpy() if is_plain else series.array
        source, numbers = self.source(name), self.numbers(name)
        is_exact = source.dtype.startswith("float") or not (numbers % 1).any()
        numbers = numbers.astype(source.dtype or float) if is_exact else numbers
        return numbers.reshape(len(numbers), *(source.shape or [-1]))

    def frame(self, wanted: list[str] | None = None) -> Any:
        """A DataFrame of the columns that a model was fitted on, or of all."""
        import pandas as pd

        names, columns = self.schema.names, {}
        for name, place in zip(wanted or names, positions(wanted or names, names), strict=True):
            if place is None:
                raise ValueError(
                    f"the model was fitted on the column {name!r}, but the observations are "
                    f"{listed(names, 60)}"
                )
            columns[name] = self.series(names[place])
        return pd.DataFrame(columns)

    def dicts(self) -> np.ndarray:
        """The dicts that a column held."""
        rows: list[dict[str, Any]] = [{} for _ in self._points]
        for name in self.places:
            *parents, key = name.split("/")[1:]
            for row, cell in zip(rows, self.cells(name), strict=True):
                for parent in parents:
                    row = row.setdefault(parent, {})
                row[key] = cell
        return np.fromiter(rows, object, len(rows))

    def _changes(self, name: str) -> dict[int, Any]:
        if self._spelling is None:
            return {}
        spellings = sources_of(self.schema).spellings
        found = {
            int(k): spellings.get(str(self._spelling[k]), {})
            for k in np.flatnonzero(self._spelling)
        }
        return {row: cells[name] for row, cells in found.items() if name in cells}
