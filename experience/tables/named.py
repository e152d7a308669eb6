"""Observations that come as named columns."""

import contextlib
import re
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from kerneltd.core.arrays import rows_of
from kerneltd.core.warning import warn
from kerneltd.experience.schema import (
    Schema,
    joined_sources,
    merged_labels,
    positions,
    sources_of,
    successor_columns,
)
from kerneltd.experience.tables.table import (
    REPEATED,
    Table,
    as_pandas,
    from_frame,
    from_mapping,
    is_frame,
    single,
)


def named_table(value: Any, schema: Schema | None = None) -> Table | None:
    """The table of a DataFrame whose columns have names, or of a dict with a schema's columns."""
    pandas = sys.modules.get("pandas")
    if is_frame(value := as_pandas(value)):
        if not any(isinstance(name, str) for name in value.columns):
            return None
        return from_frame(value.rename_axis(index=[None] * value.index.nlevels))
    if schema is None or not schema.names:
        return None
    if pandas is not None and isinstance(value, pandas.Series) and value.name in schema.names:
        return from_frame(value.to_frame())
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        value = {key: [row.get(key) for row in value] for key in value[0]}
    return from_mapping(value) if isinstance(value, Mapping) else None


def as_row(observation: Any) -> Any:
    """A frame of one row, for a row of a DataFrame. Anything else comes back as it is."""
    pandas = sys.modules.get("pandas")
    is_row = pandas is not None and isinstance(observation, pandas.Series)
    return observation.to_frame().T.infer_objects() if is_row else observation


class Block:
    """Several columns side by side, as numbers with one name for each dimension."""

    def __init__(
        self,
        table: Table,
        columns: Mapping[str, Any],
        categories: Collection[str] | None = None,
        **options: Any,
    ) -> None:
        """Text gets labels, and so do ``categories``, which by default are those of pandas."""
        from kerneltd.experience.tables.cells import Cells  # which loads pandas

        self.cells = [Cells(table, name, values, **options) for name, values in columns.items()]
        self.parts, names = [], []
        labels: dict[str, tuple[str, ...]] = {}
        for cells in self.cells:
            is_category = cells.is_categorical if categories is None else cells.name in categories
            part, found = _numbers_or_labels(cells, is_category)
            self.parts.append(part)
            width = int(np.prod(part.shape[1:]))
            names += (
                [cells.name] if part.ndim == 1 else [f"{cells.name}[{i}]" for i in range(width)]
            )
            labels |= {cells.name: found} if found else {}
        self.schema = Schema(tuple(names), labels)

    @cached_property
    def sourced(self) -> tuple[Schema, np.ndarray | None]:
        """The schema with the columns' sources, and each row's spelling if labels have several."""
        from kerneltd.experience.tables.origins import sources_of  # which loads pandas

        sources, spelling = sources_of(self)
        return replace(self.schema, _sources=sources), spelling

    def array(self, rows: Any = slice(None)) -> np.ndarray:
        """A new array. A single column keeps its own shape."""
        if len(self.parts) == 1:
            found = rows_of(self.parts[0], rows)
            return np.array(found) if isinstance(rows, slice) else np.asarray(found)
        rows = np.arange(len(self.parts[0]))[rows] if isinstance(rows, slice) else rows
        joined = np.empty((len(rows), len(self.schema.names)), np.result_type(*self.parts))
        for start in range(0, len(rows), 8192):  # in pieces, which stay in the cache
            some = rows[start : start + 8192]
            pieces = [rows_of(part, some).reshape(len(some), -1) for part in self.parts]
            np.concatenate(pieces, axis=1, out=joined[start : start + 8192])
        return joined

    def require_complete(self, rows: Any = slice(None), *fix: str) -> None:
        for cells, part in zip(self.cells, self.parts, strict=True):
            cells.require_complete(part, rows, *fix)

    def cells_of(self, dimension: int) -> Any:
        widths = [int(np.prod(part.shape[1:])) for part in self.parts]
        return self.cells[np.cumsum(widths).searchsorted(dimension, "right")]


def _numbers_or_labels(cells: Any, is_category: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """Dates become days since 1970, unless they are text that recurs as categories do."""
    from kerneltd.experience.tables.dates import are_dates, read_days  # which loads pandas

    try:
        return cast(tuple[np.ndarray, tuple[str, ...]], cells.numbers_or_labels(is_category))
    except ValueError as error:
        with contextlib.suppress(ValueError, TypeError):
            if cells.values.dtype.kind != "m" and are_dates(cells):
                return read_days(cells), ()
        raise error from None


def read_named(table: Table) -> tuple[np.ndarray, Schema, np.ndarray | None]:
    """All the columns as observations with any missing cell as NaN, and what is `Block.sourced`."""
    block = Block(table, table.read(table.names, ()))
    values = block.array()
    return values.reshape(len(values), len(block.schema.names)), *block.sourced


def read_successors(table: Table, schema: Schema) -> tuple[np.ndarray, Schema]:
    """Next observations: by name where the names allow, and otherwise in order."""
    with warnings.catch_warnings(action="ignore"):
        try:
            names = _matching(table, schema)
        except ValueError:
            names = table.names
    return recoded(_block(table, names, schema), schema)


def read_as(table: Table, schema: Schema) -> np.ndarray:
    """The columns that a schema names, in its order and with its categories' numbers."""
    block = _block(table, _matching(table, schema), schema)
    block.require_complete()
    values, extended = recoded(block, schema)
    for name, labels in extended.categories.items():
        known, place = schema.categories.get(name, ()), schema.names.index(name)
        if (new := values[:, place] >= len(known)).any():
            label = labels[int(values[new.argmax(), place])]
            listed = ", ".join(map(repr, known[:20]))
            raise block.cells_of(place).error(
                new.argmax(), f"{label!r} was not in the data, which had {listed}"
            )
    return values


def recoded(block: Block, schema: Schema) -> tuple[np.ndarray, Schema]:
    """A block's values in a schema's category codes, and that schema with any new labels."""
    if len(block.schema.names) != len(schema.names):
        raise block.cells[0].error(
            0,
            f"there are {len(block.schema.names)} dimensions, where observations have "
            f"{len(schema.names)}",
        )
    values, categories = block.array(), dict(schema.categories)
    values = values.reshape(len(values), len(schema.names))
    for place, (own, name) in enumerate(zip(block.schema.names, schema.names, strict=True)):
        if labels := block.schema.categories.get(own):
            if name not in categories:
                values = values.astype(float)
                values[:, place] = _dates_or_refusal(block.cells_of(place), schema, name)
                continue
            categories[name], codes = merged_labels(categories[name], labels)
            present = values[:, place] == values[:, place]
            values[present, place] = codes[values[present, place].astype(int)]
    if categories == schema.categories:
        return values, schema
    sources = joined_sources(schema, block.sourced[0], categories)
    return values, replace(schema, categories=categories, _sources=sources)


def _dates_or_refusal(cells: Any, schema: Schema, name: str) -> np.ndarray:
    """Text in a column that is no category. It is refused by its cell, unless that holds dates."""
    from kerneltd.experience.tables.dates import read_days  # which loads pandas

    source = sources_of(schema).columns.get(name)
    return read_days(cells) if source and source.is_date else np.asarray(cells.numbers())


def _block(table: Table, names: Sequence[str], schema: Schema) -> Block:
    expected = _columns(schema)
    wanted = dict(zip(expected, names, strict=True)) if len(names) == len(expected) else {}
    text = [wanted[name] for name in schema.categories if name in wanted]
    return Block(table, table.read(names, text), text)


def _columns(schema: Schema) -> list[str]:
    """The columns behind the dimensions: ``obs`` for ``obs[0]`` and ``obs[1]``."""
    return list(dict.fromkeys(re.sub(r"\[\d+\]$", "", name) for name in schema.names))


def _matching(table: Table, schema: Schema) -> Sequence[str]:
    """The table's columns for a schema's, or those of their next values."""
    for wanted in (_columns(schema), schema.names):
        places = positions(wanted, table.names)
        if None not in places:
            return [single(table, place) for place in places if place is not None]
    if following := successor_columns(_columns(schema), table.names):
        return following
    places = positions(_columns(schema), table.names)
    named = [name for name in table.names if name.strip(REPEATED)]
    if len(named) == len(schema.names) and set(places) == {None}:
        cause = f"none of the columns {', '.join(named)} has the name of one in the data"
        warn(
            f"{cause if table.has_header else f'{table.origin} has no header'}, so the columns are "
            f"taken in order as {', '.join(schema.names)}: name them to be sure"
        )
        return named
    missing = _columns(schema)[places.index(None)]
    raise ValueError(
        f"{table.origin} has no column {missing!r}. Its columns are "
        f"{', '.join(map(repr, table.names))}"
    )
