"""Observations as envs emit them, and as the rows of numbers that kernels read."""

import contextlib
import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.core.arguments import as_array, as_finite
from kerneltd.core.types import Flags, Floats

Observation: TypeAlias = ArrayLike | tuple[Any, ...] | Mapping[str, Any]
"""One observation, as an env emits it."""
Observations: TypeAlias = ArrayLike | Sequence[Observation] | Mapping[str, Any]
"""n observations: one a row, or a dict with n rows under every key."""


def snapshot(observation: Any) -> Any:
    """A copy that stays as it is when the env reuses its arrays."""
    if isinstance(observation, int | float | np.generic):
        return observation
    return observation.copy() if type(observation) is np.ndarray else copy.deepcopy(observation)


def stack(observations: Sequence[Any]) -> np.ndarray:
    """One array whose item i is observation i. Tuples and dicts are kept as objects."""
    if len(observations) and isinstance(observations[0], tuple | Mapping):
        return np.fromiter(observations, dtype=object, count=len(observations))
    return np.array(observations)


def unstack(batch: Any) -> list[Any]:
    """Split a batch whose tuples and dicts hold one array per field."""
    if isinstance(batch, Mapping):
        fields = zip(*map(unstack, batch.values()), strict=True)
        return [dict(zip(batch, values, strict=True)) for values in fields]
    if isinstance(batch, tuple):
        return list(zip(*map(unstack, batch), strict=True))
    return list(np.array(batch))


def as_batch(name: str, observations: Any) -> np.ndarray:
    """Observations as people pass them, in the form that `stack` gives."""
    if isinstance(observations, Mapping):
        try:
            observations = unstack(observations)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} is ambiguous: a dict must hold n rows under every key; "
                "pass a single observation as [observation]"
            ) from None
    if not isinstance(observations, list | tuple):
        observations = np.asanyarray(observations)
        if observations.dtype != object:
            return np.atleast_1d(observations)
        observations = np.atleast_1d(observations).tolist()
    try:
        return stack(observations)
    except ValueError:
        raise ValueError(f"{name} has rows of different shapes: give all the same shape") from None


def as_successors(successors: Any, observations: np.ndarray, terminated: Flags) -> np.ndarray:
    """Copy next observations, using a terminated row's own observation where one is missing."""
    if len(terminated) == len(observations) and terminated.any():
        holds_objects = getattr(successors, "dtype", None) == np.dtype(object)
        is_listed = isinstance(successors, list | tuple) or holds_objects
        if is_listed and len(successors) == len(observations):
            rows = zip(successors, observations, terminated, strict=True)
            successors = [own if ended and is_missing(x) else x for x, own, ended in rows]
        batch = as_batch("next_observations", successors).copy()
        if (
            batch.dtype.kind == "f"
            and batch.size == observations.size
            and len(batch) == len(terminated)
        ):
            missing = terminated & ~np.isfinite(batch).reshape(len(batch), -1).all(axis=1)
            if missing.any():
                batch[missing] = observations.reshape(batch.shape)[missing]
        return batch
    return as_batch("next_observations", successors).copy()


def is_missing(observation: Any) -> bool:
    return observation is None or not np.isfinite(flatten("next_observation", observation)).all()


def flatten(name: str, observation: Any) -> Floats:
    """One observation as a vector. Keys are sorted, so the order of a dict never matters."""
    if isinstance(observation, Mapping):
        observation = tuple(observation[key] for key in sorted(observation, key=str))
    if isinstance(observation, tuple) and not all(map(np.isscalar, observation)):
        return np.concatenate([flatten(name, part) for part in observation])
    return as_array(name, observation).reshape(-1)


def as_points(name: str, observations: Any, width: int | None = None) -> Floats:
    """n observations as a fresh, finite (n, width) array."""
    batch = as_batch(name, observations)
    if len(batch) == 0:
        return np.empty((0, width or 1))
    points = as_finite(name, _flat_rows(name, batch) if batch.dtype == object else batch)
    found = points[0].size
    if width not in (None, found) or found == 0:
        if points.shape == (width,):
            raise ValueError(
                f"{name} of shape {points.shape} is ambiguous: it reads as {width} observations "
                f"of one number. Pass a single observation of width {width} as [observation]"
            )
        raise ValueError(
            f"{name} must have shape (n, {width or 'width'}), one observation a row, "
            f"got {points.shape}"
        )
    return np.array(points.reshape(len(points), found), order="C")


def _flat_rows(name: str, batch: np.ndarray) -> Any:
    with contextlib.suppress(ValueError):  # tuples of plain numbers need no loop
        if (rows := np.array(batch.tolist())).ndim == 2 and rows.dtype.kind in "biuf":
            return rows
    return [flatten(name, x) for x in batch]


def distinct(rows: Floats) -> tuple[Floats, np.ndarray]:
    """The sorted unique rows, and each row's index among them. `np.unique` is far slower."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order] + 0.0
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)][: len(rows)]
    places = np.empty(len(rows), np.intp)
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places


def key_paths(observation: Any) -> list[str]:
    """The keys of every dict in an observation, which `flatten` drops."""
    if isinstance(observation, Mapping):
        paths = [
            [str(key), *(f"{key}/{p}" for p in key_paths(x))] for key, x in observation.items()
        ]
        return sorted(path for group in paths for path in group)
    if isinstance(observation, tuple):
        return [path for part in observation for path in key_paths(part)]
    return []


def dimension_names(observation: Any, name: str = "") -> list[str]:
    """A name for each number of a flattened observation, from its keys and positions."""
    if isinstance(observation, Mapping):
        keys = sorted(observation, key=str)
        parts = [(observation[key], f"{name}/{key}" if name else str(key)) for key in keys]
    elif isinstance(observation, tuple):
        parts = [(part, f"{name or 'observation'}[{i}]") for i, part in enumerate(observation)]
    else:
        name, size = name or "observation", np.size(observation)
        return [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
    return [found for part in parts for found in dimension_names(*part)]


def layout_of(observation: Any) -> Any:
    """What `unflatten` needs to rebuild observations like this one, as JSON."""
    if isinstance(observation, Mapping):
        return {
            "dict": [[key, layout_of(observation[key])] for key in sorted(observation, key=str)]
        }
    if isinstance(observation, tuple):
        return {"tuple": [layout_of(part) for part in observation]}
    return {"shape": list(np.shape(observation)), "dtype": np.asarray(observation).dtype.name}


def unflatten(points: Floats, layout: Any) -> list[Any]:
    """The observations that `as_points` made these rows of."""
    taken = 0

    def build(part: Any) -> Any:
        nonlocal taken
        if "dict" in part:
            return {key: build(item) for key, item in part["dict"]}
        if "tuple" in part:
            return tuple(map(build, part["tuple"]))
        first, taken = taken, taken + math.prod(part["shape"])
        values = points[:, first:taken].reshape(len(points), *part["shape"])
        is_lossy = np.dtype(part["dtype"]).kind != "f" and (values % 1).any()
        return values if is_lossy else values.astype(part["dtype"])

    return unstack(build(layout))
