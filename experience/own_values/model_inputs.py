"""A batch of observations in the form that a model of another library was fitted on."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from kerneltd.core.printing import listed
from kerneltd.core.warning import warn
from kerneltd.experience.observations import as_points, dimension_names
from kerneltd.experience.own_values.values import OwnValues
from kerneltd.experience.schema import Schema


def is_from(model: Any, *libraries: str) -> bool:
    return any(str(kind.__module__).partition(".")[0] in libraries for kind in type(model).__mro__)


def inputs_for(model: Any, observations: np.ndarray, own: OwnValues | None) -> Any:
    """``own`` has a log's own values of the same rows, if its columns have names."""
    if (wanted := _column_names(model)) is not None:
        frame = (own or _by_keys(observations, wanted)).frame(wanted)
        if is_from(model, "lightgbm", "xgboost"):  # They take text only as pandas' categories.
            frame = frame.astype({k: "category" for k, x in frame.items() if x.dtype.kind == "O"})
        return frame
    if own is not None:
        _warn_of_renumbered(own)
    if is_from(model, "d3rlpy"):
        return _for_d3rlpy(model.observation_shape, as_points("observations", observations))
    matrix = as_matrix(observations)
    return matrix.reshape(len(matrix), -1) if is_from(model, "sklearn") else matrix


def as_matrix(observations: np.ndarray) -> np.ndarray:
    """A copy with at least two dimensions."""
    if observations.dtype == object:
        return as_points("observations", observations)
    return np.array(observations[:, None] if observations.ndim == 1 else observations)


def _warn_of_renumbered(own: OwnValues) -> None:
    """A model with no names may have been fitted on a category's numbers, or on positions."""
    for name in own.schema.categories:
        values = list(own.source(name).values)
        if all(isinstance(x, Real) for x in values) and values != list(range(len(values))):
            warn(
                f"the model has no column names, so it gets {name!r} as positions from 0, and not "
                f"as {listed(list(map(str, values)))}. If it was fitted on those, fit it on a "
                "DataFrame, or load that column as numbers"
            )


def _column_names(model: Any) -> list[str] | None:
    """As scikit-learn, CatBoost and LightGBM keep them. The last two invent some for arrays."""
    if (names := getattr(model, "feature_names_in_", None)) is None:
        names = (
            model.feature_name()
            if is_from(model, "lightgbm") and hasattr(model, "feature_name")
            else getattr(model, "feature_names_", None)
        )
    if names is None:
        return None
    are_invented = all(re.fullmatch(rf"(Column_)?{k}", str(x)) for k, x in enumerate(names))
    return (
        None if are_invented and is_from(model, "lightgbm", "catboost") else list(map(str, names))
    )


def _by_keys(observations: np.ndarray, wanted: list[str]) -> OwnValues:
    """Dicts are matched by their keys, and other observations are taken in order."""
    points = as_points("observations", observations)
    if isinstance(observations[0], Mapping):
        return OwnValues(Schema(tuple(dimension_names(observations[0]))), points)
    if points.shape[1] != len(wanted):
        raise ValueError(
            f"the model was fitted on the column {wanted[0]!r} and {len(wanted) - 1} more, but the "
            f"observations have {points.shape[1]} unnamed numbers"
        )
    return OwnValues(Schema(tuple(wanted)), points)


def _for_d3rlpy(shape: Any, points: np.ndarray) -> Any:
    if shape is None:
        raise ValueError("the d3rlpy algorithm has no networks yet: fit it, or load a fitted one")
    shapes = shape if isinstance(shape[0], Sequence) else [shape]
    sizes = [int(np.prod(x)) for x in shapes]
    if points.shape[1] != sum(sizes):
        raise ValueError(
            f"the model takes observations of shape {shape}, not of {points.shape[1]} numbers"
        )
    parts = np.split(points.astype(np.float32), np.cumsum(sizes)[:-1], axis=1)
    parts = [part.reshape(-1, *own) for part, own in zip(parts, shapes, strict=True)]
    return parts if shapes is shape else parts[0]
