"""The file that `Transitions.save` writes: its arrays by name, and a JSON header for the rest."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kerneltd.core.files import atomic_write, check_size, read_arrays
from kerneltd.experience.observations import stack, unstack
from kerneltd.experience.schema import schema_from
from kerneltd.experience.transitions import Transitions, changed, notes_of

HEADER, _VERSION = "kerneltd_transitions", 1
_NOTES = ("final_rewards", "lone_rewards", "mid_episode")


def write_transitions(data: Transitions, path: Path) -> None:
    if path.suffix.lower() != ".npz":
        raise ValueError(f"transitions are saved as an .npz file: name it {path.stem}.npz")
    notes, arrays = notes_of(data), dict[str, Any]()
    header = {
        "version": _VERSION,
        "columns": {name: _split(name, column, arrays) for name, column in vars(data).items()},
        "schema": notes.schema and dataclasses.asdict(notes.schema),
        "vouched": notes.vouched,
    }
    arrays |= {name: getattr(notes, name) for name in _NOTES if getattr(notes, name) is not None}
    arrays[HEADER] = np.array(json.dumps(header))
    check_size(path, sum(array.nbytes + 256 for array in arrays.values()))
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read_transitions(path: Path) -> Transitions:
    arrays = read_arrays(path)
    try:
        header = json.loads(arrays[HEADER].item())
        if header["version"] <= _VERSION:
            data = Transitions(
                **{name: _joined(layout, arrays) for name, layout in header["columns"].items()}
            )
            notes = {name: arrays[name] for name in _NOTES if name in arrays}
            if any(len(notes[name]) != len(data) for name in notes.keys() - {"lone_rewards"}):
                raise ValueError("its arrays differ in length")
            return changed(
                data, None, **notes, schema=schema_from(header["schema"]), vouched=header["vouched"]
            )
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({error}): copy or save it again") from None
    raise ValueError(f"{path} is in a newer format than this release reads: upgrade kerneltd")


def _split(name: str, column: Any, arrays: dict[str, Any]) -> Any:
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


def _joined(layout: Any, arrays: dict[str, np.ndarray]) -> np.ndarray:
    def nested(part: Any) -> Any:
        if isinstance(part, str):
            return arrays[part]
        if "dict" in part:
            return {key: nested(item) for key, item in part["dict"]}
        return tuple(map(nested, part["tuple"]))

    return nested(layout) if isinstance(layout, str) else stack(unstack(nested(layout)))
