"""The actions that could have been taken: a Gymnasium space, or a list of labels or numbers."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np
from gymnasium import Space, spaces

from kerneltd.core.printing import listed
from kerneltd.experience.observations import as_points
from kerneltd.experience.schema import label_key

ActionSpace: TypeAlias = Space[Any] | Sequence[str] | Sequence[float]
"""What a user may declare."""
Declared: TypeAlias = Space[Any] | tuple[Any, ...]
"""A private copy of a space, or a tuple of labels or of numbers."""

_ROUNDING = 1e-6  # by which an action may pass a bound: a few units of single precision
_KINDS = "a Discrete, Box, MultiDiscrete or MultiBinary space, or a list of the actions' labels"


def as_action_space(given: Any) -> Declared:
    """A checked copy, which shares nothing with the user's object."""
    if isinstance(given, Space):
        if (own := copied(given)) is None:
            raise TypeError(f"action_space cannot be {given}: give {_KINDS}")
        return own
    if isinstance(given, str | bytes | Mapping | Set) or not isinstance(given, Iterable):
        raise TypeError(f"action_space must be {_KINDS}, got {given!r:.60}")
    items = tuple(x.item() if isinstance(x, np.generic) else x for x in given)
    are_text = all(isinstance(x, str) for x in items)
    if not items or not (are_text or all(isinstance(x, numbers.Real) for x in items)):
        raise TypeError(f"action_space must list labels or numbers, got {given!r:.60}")
    if len(set(map(label_key, items) if are_text else items)) < len(items):
        raise ValueError(f"action_space lists an action twice, in {listed(items)}: list each once")
    return items


def copied(space: Space[Any]) -> Space[Any] | None:
    """A copy of a space without its generator, or None if a log cannot hold it, as with text."""
    try:
        return space_from(space_as_json(space))
    except TypeError:
        return None


def labels_of(space: Declared | None) -> tuple[str, ...]:
    return space if isinstance(space, tuple) and isinstance(space[0], str) else ()


def space_as_json(space: Declared | None) -> Any:
    if space is None or isinstance(space, tuple):
        return space
    if isinstance(space, spaces.Discrete):
        return {"discrete": [int(space.n), int(space.start)]}
    if isinstance(space, spaces.Box):
        return {"box": [space.low.tolist(), space.high.tolist(), np.dtype(space.dtype).name]}
    if isinstance(space, spaces.MultiDiscrete):
        return {"multi_discrete": [space.nvec.tolist(), space.start.tolist(), str(space.dtype)]}
    if isinstance(space, spaces.MultiBinary):
        return {"multi_binary": [np.array(space.n).tolist()]}
    if isinstance(space, spaces.Tuple):
        return {"tuple": [space_as_json(part) for part in space]}
    if isinstance(space, spaces.Dict):
        return {"dict": [[key, space_as_json(part)] for key, part in space.items()]}
    raise TypeError(f"a log cannot hold actions of {space}")


def space_from(stored: Any) -> Any:
    """The inverse of `space_as_json`."""
    if not isinstance(stored, dict):
        return stored and as_action_space(stored)
    ((kind, parts),) = stored.items()
    if kind == "box":
        low, high = (np.array(bound, parts[2]) for bound in parts[:2])
        return spaces.Box(low, high, low.shape, parts[2])
    builders: dict[str, Callable[[], Space[Any]]] = {
        "discrete": lambda: spaces.Discrete(parts[0], start=parts[1]),
        "multi_discrete": lambda: spaces.MultiDiscrete(parts[0], parts[2], start=parts[1]),
        "multi_binary": lambda: spaces.MultiBinary(parts[0]),
        "tuple": lambda: spaces.Tuple(map(space_from, parts)),
        "dict": lambda: spaces.Dict([(key, space_from(part)) for key, part in parts]),
    }
    return builders[kind]()


def bounds_of(space: Space[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower bound, upper bound and integer flag of each dimension of a flattened action."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts: Any = space.spaces
        parts = [parts[key] for key in sorted(parts, key=str)] if isinstance(parts, dict) else parts
        low, high, whole = map(np.concatenate, zip(*map(bounds_of, parts), strict=True))
        return low, high, whole
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    else:
        assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
        count = space.n if isinstance(space, spaces.Discrete) else space.nvec
        low, high = np.array(space.start), np.array(space.start + count - 1)
    whole = np.full(low.size, np.dtype(space.dtype).kind != "f")
    return low.astype(float).ravel(), high.astype(float).ravel(), whole


def are_one_hot(rows: np.ndarray) -> bool:
    is_wide = rows.ndim == 2 and rows.shape[1] > 1
    return is_wide and bool(((rows == 0) | (rows == 1)).all() and (rows.sum(axis=1) == 1).all())


def in_space(
    actions: np.ndarray,
    labels: tuple[str, ...],
    space: Declared,
    error: Callable[[int, int, str], Exception] = lambda row, _, problem: ValueError(
        f"actions, row {row}: {problem}"
    ),
) -> np.ndarray:
    """Check actions against a space, and encode them as it does. ``labels`` decodes the input.

    ``error(row, dimension, problem)`` makes the exception for an action that is not in the space.
    """
    fix = f"action_space, {listed(space) if isinstance(space, tuple) else space}: correct either"
    names = labels_of(space)
    if labels:
        places = {label_key(name): place for place, name in enumerate(names)}
        numeric = np.array(list(map(_parse_number, labels)))
        found = np.array([places.get(label_key(x), np.nan) for x in labels]) if names else numeric
        if np.isnan(found).all() and not np.isnan(numeric).any():  # numbers that were read as text
            return in_space(numeric[actions], (), space, error)
        if (invalid := np.isnan(found)[actions]).any():
            row = invalid.argmax()
            raise error(row, 0, f"{labels[actions[row]]!r} is not in {fix}")
        actions = found[actions]
        if names:
            return actions.astype(np.int64)
    rows = as_points("actions", actions)
    if not len(rows):
        return actions
    if isinstance(space, spaces.Discrete):
        space = range(space.start, space.start + space.n)  # type: ignore[assignment]
    if not isinstance(space, Space):
        return _match_choices(actions, rows, space, lambda i, text: error(i, 0, f"{text} {fix}"))
    low, high, whole = bounds_of(space)
    if rows.shape[1] != len(low):
        raise error(0, 0, f"an action has {rows.shape[1]} numbers, which does not fit {fix}")
    tolerance = _ROUNDING * np.abs(rows)
    invalid = (rows < low - tolerance) | (rows > high + tolerance) | (whole & (rows % 1 != 0))
    if invalid.any():
        row, dimension = np.argwhere(invalid)[0]
        raise error(row, dimension, f"{rows[row, dimension]:g} is not in {fix}")
    if actions.dtype == object or whole.all() == (actions.dtype.kind != "f"):
        return actions
    return actions.astype(np.int64 if whole.all() else np.float64)


def _match_choices(
    actions: np.ndarray, rows: np.ndarray, choices: Any, error: Callable[[int, str], Exception]
) -> np.ndarray:
    """Match numeric actions to listed choices. For labels, return the index of each match."""
    are_labels = isinstance(choices[0], str)
    values = np.array(list(map(_parse_number, choices)) if are_labels else choices)
    if are_labels and np.isnan(values).all():
        values = np.arange(len(values))
    elif are_labels:  # Labels that are not numeric must match no action.
        values = np.where(np.isnan(values), np.finfo(float).max / 4, values)
    if rows.shape[1] == len(values) and are_one_hot(rows):
        return rows.argmax(axis=1) if are_labels else values[rows.argmax(axis=1)]
    if rows.shape[1] > 1:
        raise error(0, f"an action has {rows.shape[1]} numbers, and is not one-hot over")
    order = np.argsort(values)
    midpoints = values[order][:-1] / 2 + values[order][1:] / 2
    nearest = order[midpoints.searchsorted(rows[:, 0])]
    tolerance = _ROUNDING * np.abs(values[nearest]) * (values.dtype.kind == "f")
    if (invalid := np.abs(rows[:, 0] - values[nearest]) > tolerance).any():
        raise error(invalid.argmax(), f"{rows[invalid.argmax(), 0]:g} is not in")
    return (nearest if are_labels else values[nearest]).reshape(actions.shape)


def _parse_number(label: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(label.lower(), label))
    except ValueError:
        return np.nan
