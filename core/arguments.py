"""Turn arguments, as people pass them, into clean values or a clear error."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from kerneltd.core.types import Flags, Floats


def as_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]"
) -> float:
    """A finite float between ``low`` and ``high``; ``ends`` says which of them are allowed."""
    if not isinstance(value, float):
        array = as_array(name, value)
        if array.size != 1:
            raise ValueError(f"{name} must be one number, but has shape {array.shape}")
        value = array.item()
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value}")
    above = value > low or (ends[0] == "[" and value == low)
    below = value < high or (ends[1] == "]" and value == high)
    if not (above and below):
        closing = ")" if high == math.inf else ends[1]
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{closing}, got {value:g}")
    return float(value)


def as_positive(name: str, value: Any) -> float:
    return as_number(name, value, 0, ends="()")


def as_discount(value: Any) -> float:
    return as_number("gamma", value, 0, 1)


def as_count(name: str, value: Any, low: int = 1, high: int = 2**63 - 1) -> int:
    """A whole number, which may be written as a float such as ``1e5``."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a whole number, got {value}")
    if not isinstance(value, numbers.Integral):
        value = as_number(name, value)
        if not value.is_integer():
            raise ValueError(f"{name} must be a whole number, got {value}")
    count = int(value)
    if count < low:
        raise ValueError(f"{name} must be at least {low}, got {count}")
    if count > high:
        raise ValueError(f"{name} must be at most {high:,}, got {count:,}")
    return count


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")
    return value


def as_array(name: str, value: Any) -> Floats:
    """A float64 array of any shape. Text, complex numbers and ragged lists are refused."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different shapes: give all the same shape") from None
    if array.dtype == object and all(isinstance(x, numbers.Real | np.bool_) for x in array.flat):
        array = array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be made of real numbers, got {value!r:.60}")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: drop or fill them")
    return array.astype(np.float64, copy=False)


def as_finite(name: str, value: Any) -> Floats:
    array = as_array(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        where = np.argwhere(~finite)[0]
        place = f" at index {where[0]}" if where.size else ""
        raise ValueError(
            f"{name} must be finite, but there is {array[tuple(where)]}{place}: "
            "remove or replace every NaN and infinity"
        )
    return array


def as_column(name: str, value: Any, length: int | None = None) -> Floats:
    """Finite numbers of shape (n,), from a scalar or from shape (n,) or (n, 1)."""
    array = as_finite(name, value)
    if array.shape[1:] not in ((), (1,)) or length not in (None, array.size):
        wanted = "n" if length is None else length
        raise ValueError(f"{name} must have shape ({wanted},), got {array.shape}")
    return array.reshape(-1)


def as_flags(name: str, value: Any, length: int) -> Flags:
    """Booleans of shape (n,), from booleans or 0/1. None means all false."""
    if value is None:
        return np.zeros(length, dtype=bool)
    column = as_column(name, np.full(length, value) if np.isscalar(value) else value, length)
    if ((column != 0) & (column != 1)).any():
        raise ValueError(f"{name} must hold only True and False, or 1 and 0")
    return column.astype(bool)


def as_flag(name: str, value: Any) -> bool:
    return bool(value if isinstance(value, bool | np.bool_) else as_flags(name, value, 1)[0])


def as_probabilities(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """An array whose last axis sums to one, to within float32 rounding."""
    array = as_finite(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    if (array < 0).any():
        raise ValueError(f"{name} holds a negative probability, {array.min():g}")
    sums = array.sum(axis=-1, keepdims=True)
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums.flat[worst] - 1) > 1e-5:
        which = f"row {worst} of {name}" if array.ndim > 1 else name
        raise ValueError(f"probabilities must sum to one, but {which} sums to {sums.flat[worst]:g}")
    return array / sums


signature_of = functools.lru_cache(maxsize=64)(inspect.signature)  # which is slow


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return signature_of(function).parameters


def has_argument(function: Any, name: str) -> bool:
    """Whether a function, method or class has an argument of this name."""
    try:
        return name in parameters_of(getattr(function, "__func__", function))
    except (TypeError, ValueError):  # it is not callable, or has no signature
        return False
