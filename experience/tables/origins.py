"""Note what a table's columns hold, before they are reduced to numbers."""

import contextlib
import json
from typing import Any

import numpy as np
import pandas as pd

from kerneltd.experience.sources import Source, Sources, of_text, to_json
from kerneltd.experience.tables.cells import Cells

_MOST_VALUES = 20_000  # distinct dates, or numbers written as text, that are kept as they were


def sources_of(block: Any) -> tuple[Sources, np.ndarray | None]:
    """The sources of a `Block`'s columns, and each row's spelling if any label has several."""
    columns, unusual = {}, dict[int, dict[str, Any]]()
    for cells, numbers in zip(block.cells, block.parts, strict=True):
        labels = block.schema.categories.get(cells.name, ())
        columns[cells.name], changes = _source(cells, numbers, labels)
        for row, value in changes.items():
            unusual.setdefault(row, {})[cells.name] = value
    spelling, spellings = np.zeros(len(block.parts[0]), np.int64) if unusual else None, {}
    if spelling is not None:
        texts = np.array([json.dumps(x, sort_keys=True) for x in unusual.values()], object)
        spelling[list(unusual)] = hashes = pd.util.hash_array(texts) >> 1
        spellings = dict(zip(map(str, hashes), unusual.values(), strict=True))
    groups = {name.partition("/")[0] if "/" in name else "" for name in columns}
    is_dict = len(groups) == 1 and groups <= set(block.cells[0].table.dicts)
    return Sources(columns, spellings, groups.pop() if is_dict else ""), spelling


def _source(
    cells: Cells, numbers: np.ndarray, labels: tuple[str, ...]
) -> tuple[Source, dict[int, Any]]:
    """The column's source, and by row the cells that differ from their number's usual one."""
    given = cells.given
    if labels and cells.table.is_text:
        if (source := of_text(labels)).dtype != "object":
            return source, {}
        if cells.table.is_trimmed and cells.table.read_verbatim is not None:
            with contextlib.suppress(ValueError):  # A space before a quote breaks the row.
                verbatim = cells.table.read_verbatim()[cells.name]
                given = verbatim if len(verbatim) == len(given) else given
    if numbers.ndim > 1:
        return Source(numbers.dtype.name, numbers.shape[1:]), {}
    series = given if isinstance(given, pd.Series) else pd.Series(np.ravel(given))
    fields: dict[str, Any] = {"dtype": str(series.dtype), "is_date": cells.dates != {}}
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        fields |= {"dtype": str(levels.dtype), "levels": list(map(to_json, levels))}
        fields["is_ordered"] = bool(series.cat.ordered)
    if not labels and series.dtype.kind in "biuf":
        return Source(**fields), {}
    is_known = numbers == numbers
    is_whole = series is cells.values and is_known.all()
    codes, distinct = cells.distinct if is_whole else pd.factorize(series[is_known])
    is_written = cells.table.is_text and not fields["is_date"]
    if not labels and (is_written or len(distinct) > _MOST_VALUES):
        dtype = fields["dtype"] if series.dtype.kind == "M" else ""
        return Source(dtype, is_date=fields["is_date"]), {}
    values, number_of = list(map(to_json, distinct)), np.zeros(len(distinct))
    number_of[codes] = numbers[is_known]
    by_count = np.argsort(-np.bincount(codes), kind="stable")
    kept, places = np.unique(number_of[by_count], return_index=True)
    usual = by_count[places]
    changes = {}
    if len(usual) < len(distinct):
        is_unusual = ~np.isin(codes, usual)
        rows = np.flatnonzero(is_known)[is_unusual]
        changes = {int(row): values[k] for row, k in zip(rows, codes[is_unusual], strict=True)}
    fields |= {"values": [values[k] for k in usual], "numbers": [] if labels else kept.tolist()}
    return Source(**fields), changes
