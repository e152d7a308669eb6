"""A log as named arrays with a JSON header: the format that docs/saving.md describes."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kerneltd.core.files import atomic_write, check_size
from kerneltd.experience.action_spaces import space_as_json, space_from
from kerneltd.experience.context import UNSTATED, Context
from kerneltd.experience.details import Details, Reading
from kerneltd.experience.episodes import LastSteps, Positions
from kerneltd.experience.observations import as_points, stack, unstack
from kerneltd.experience.schema import schema_from, schema_to_json

HEADER, VERSION = "kerneltd_transitions", 2
Arrays = dict[str, np.ndarray]

_POSITIONS = {"episode": np.intp, "step": np.intp, "start_missing": bool}
_PLACES = {"place": np.intp, "continues": bool, "begins": bool}


def write(path: Path, columns: Arrays, details: Details) -> None:
    if path.suffix.lower() != ".npz":
        raise ValueError(f"transitions are saved as an .npz file: name it {path.stem}.npz")
    arrays: dict[str, Any] = packed(columns, details)
    check_size(path, sum(array.nbytes + 256 for array in arrays.values()))
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def packed(columns: Arrays, details: Details) -> Arrays:
    arrays: Arrays = {}
    header = {
        "version": VERSION,
        "columns": {name: _split(name, column, arrays) for name, column in columns.items()},
        "schema": details.schema and schema_to_json(details.schema),
        "action_space": space_as_json(details.action_space),
        "reading": dataclasses.asdict(details.reading),
        "flags_checked": details.flags_checked,
    }
    if details.positions is not None:
        arrays |= {f"positions/{name}": x for name, x in vars(details.positions).items()}
    arrays |= {f"context/{name}": x for name, x in details.context.arrays.items()}
    if (last := details.last_steps) is not None:
        arrays |= {f"last_steps/context/{name}": x for name, x in last.context.arrays.items()}
        arrays |= {f"last_steps/{name}": getattr(last, name) for name in _PLACES}
        header["last_steps"] = {
            name: _split(f"last_steps/{name}", x, arrays)
            for name, x in last.columns.items()
            if name == "rewards" or (last.fit(columns) and name in columns)
        }
    return arrays | {HEADER: np.array(json.dumps(header))}


def header_of(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return dict(json.loads(arrays[HEADER].item()))


def columns_of(layouts: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {name: _joined(layout, arrays) for name, layout in layouts.items()}


def read_details(arrays: Mapping[str, np.ndarray], columns: Arrays) -> Details:
    """Read the `Details` of a file in the current format, and check them against its columns."""
    header, count, positions, last = header_of(arrays), len(columns["rewards"]), None, None
    if "positions/episode" in arrays:
        positions = Positions(*_checked(arrays, "positions", _POSITIONS, count))
    if "last_steps" in header:
        stored = columns_of(header["last_steps"], arrays)
        places = _checked(arrays, "last_steps", _PLACES, len(stored["rewards"]))
        last = LastSteps(*places, stored, _context(arrays, "last_steps/context", len(places[0])))
        in_order = (np.diff(np.r_[0, last.place, count]) >= 0).all()
        is_placed = in_order and (last.place >= last.continues).all()
        for name, column in stored.items():
            fits = len(as_points(name, column)) == len(last) and is_placed
            if not fits or columns[name][:1].size not in (0, column[:1].size):
                raise ValueError("its last steps do not fit its rows")
    schema, space = schema_from(header["schema"]), space_from(header["action_space"])
    reading = Reading(**header["reading"])
    is_checked, context = bool(header["flags_checked"]), _context(arrays, "context", count)
    return Details(schema, space, positions, last, reading, is_checked, context=context)


def _context(arrays: Mapping[str, np.ndarray], group: str, count: int) -> Context:
    found = {
        name: arrays[f"{group}/{name}"].astype(type(unstated), casting="same_kind")
        for name, unstated in UNSTATED.items()
        if f"{group}/{name}" in arrays
    }
    if any(x.shape != (count,) for x in found.values()):
        raise ValueError("its arrays differ in length")
    return Context(**found)


def _checked(
    arrays: Mapping[str, np.ndarray], group: str, kinds: dict[str, Any], count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    a, b, c = (arrays[f"{group}/{k}"].astype(v, casting="same_kind") for k, v in kinds.items())
    if not a.shape == b.shape == c.shape == (count,):
        raise ValueError("its arrays differ in length")
    return a, b, c


def _split(name: str, column: Any, arrays: Arrays) -> Any:
    """Store a column, with an array for each part of a tuple or a dict. Returns its layout."""
    first = column[0] if len(column) else None
    if isinstance(first, Mapping):
        return {
            "dict": [
                [key, _split(f"{name}/{key}", [x[key] for x in column], arrays)] for key in first
            ]
        }
    if isinstance(first, tuple):
        return {
            "tuple": [
                _split(f"{name}/{i}", [x[i] for x in column], arrays) for i in range(len(first))
            ]
        }
    arrays[name] = np.array(column) if len(column) or column.dtype != object else np.zeros(0)
    return name


def _joined(layout: Any, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    def nested(part: Any) -> Any:
        if isinstance(part, str):
            return arrays[part]
        if "dict" in part:
            return {key: nested(item) for key, item in part["dict"]}
        return tuple(map(nested, part["tuple"]))

    return nested(layout) if isinstance(layout, str) else stack(unstack(nested(layout)))
