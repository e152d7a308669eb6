"""Observations whose columns can be read by name. By position they are plain numbers."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kerneltd.core.printing import listed
from kerneltd.core.warning import warn
from kerneltd.experience.schema import Schema, label_key, positions

Use = tuple[str, bool]  # a category's column, and whether it was read by name


class Names:
    """A log's columns, as a policy reads them.

    A category stands for both a number and a label, but has only one hash. So it notes when it is
    looked up in a set or a dict, and `asked` finds out which of the two is meant.
    """

    def __init__(self, schema: Schema) -> None:
        self.schema, self.categories = schema, [schema.categories.get(x, ()) for x in schema.names]
        self.hashed: set[Use] = set()
        self.swapped: set[Use] = set()
        """The uses in which a position hashes as its label, or a label as its number."""
        self.found = Counter[tuple[Use, bool]]()
        """How often each use was looked up and found, as text or as a number."""
        self._settled: set[Use] = set()
        self._cell: Any = functools.cache(self._category)
        self.places = functools.cache(self._places)

    def rows(self, observations: np.ndarray) -> list[Any]:
        """A named row for each observation, or a scalar if observations are single numbers."""
        if observations.ndim > 1:
            return [self.batch(row, is_row=True) for row in observations]
        return [self.cell(0, number) for number in observations]

    def batch(self, observations: np.ndarray, is_row: bool = False) -> NamedArray:
        array = observations.view(NamedArray)
        array._names, array._is_row = self, is_row
        return array

    def cell(self, place: int, number: Any, by_name: bool = False) -> Any:
        if self.categories[place]:
            return self._cell(place, number, type(number), by_name)
        return _number(type(number), number, self, place)

    def by_name(self, name: str, numbers: np.ndarray) -> Any:
        """A column of one row of numbers, or of (n, width) rows."""
        if not isinstance(place := self.places(name), int):
            return numbers[..., place]
        if numbers.ndim == 1:
            return self.cell(place, numbers[place], by_name=True)
        if not self.categories[place]:
            return numbers[:, place]
        labels = np.empty(len(self.categories[place]), object)
        labels[:] = [self.cell(place, np.int64(k), by_name=True) for k in range(len(labels))]
        return labels[numbers[:, place].astype(int)]

    def described(self, numbers: np.ndarray) -> str:
        cells = zip(self.schema.names, self.categories, np.ravel(numbers), strict=True)
        return ", ".join(f"{k}={own[int(x)]!r}" if own else f"{k}={x:g}" for k, own, x in cells)

    def asked(self, ask: Callable[[], Any]) -> Any:
        """Call ``ask``, and retry until categories hash as the policy's sets and dicts expect."""
        self.found.clear()
        try:
            answer = ask()
        except Exception:
            if not self._swap_if_needed(ask):
                raise
        else:
            if not self._swap_if_needed(ask):
                return answer
        return self.asked(ask)

    def _swap_if_needed(self, ask: Callable[[], Any]) -> bool:
        if not (new := self.hashed - self._settled):
            return False
        self._settled |= new
        before, is_swapped = self.found.copy(), False
        for use in sorted(new):
            self.found.clear()
            self.swapped.add(use)
            with contextlib.suppress(Exception):
                ask()
            usual, other = (use, use[1]), (use, not use[1])
            if self.found[other] <= before[other]:
                self.swapped.remove(use)
            elif before[usual] > self.found[usual]:
                raise ValueError(
                    f"the policy looks {use[0]!r} up both by label and by number: use one of them"
                )
            is_swapped |= use in self.swapped
        return is_swapped

    def _places(self, name: str) -> int | list[int]:
        names = self.schema.names
        if (place := positions([name], names)[0]) is not None:
            return place
        if members := [k for k, x in enumerate(names) if x.startswith((f"{name}[", f"{name}/"))]:
            return members
        raise KeyError(f"there is no column {name!r}: the observations are {listed(names, 60)}")

    def _category(self, place: int, number: Any, kind: type, by_name: bool) -> Any:
        label = self.categories[place][int(number)]
        cell: Any = Label(label) if by_name else _scalar_class(kind, _Position)(number)
        cell._names, cell._place, cell._label = self, place, label
        cell._use = self.schema.names[place], by_name
        cell._number = _parse_number(label) if by_name else kind(number)
        return cell


class NamedArray(np.ndarray):
    """One observation, or a batch. What is computed from it is a plain array."""

    _names: Names | None = None
    _is_row = False

    def __getitem__(self, key: Any) -> Any:
        if (names := self._names) is None:
            return super().__getitem__(key)
        numbers = np.asarray(self)
        flat = numbers.reshape(-1) if self._is_row else numbers.reshape(len(numbers), -1)
        if isinstance(key, str):
            return names.by_name(key, flat)
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if not self._is_row:
                return names.rows(numbers[key][None])[0]
            if self.ndim == 1:
                return names.cell(int(key), numbers[key])
        found = super().__getitem__(key)
        return _number(type(found), found, names, None) if isinstance(found, np.generic) else found

    def __getattr__(self, name: str) -> Any:
        if self._names is None or name not in self._names.schema.names:
            raise AttributeError(_no_attribute(self._names, name))
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def tolist(self) -> Any:
        has_labels = self._names is not None and self._is_row and any(self._names.categories)
        return list(self) if has_labels and self.ndim == 1 else super().tolist()

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == _refuse_text(other)

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != _refuse_text(other)

    def __contains__(self, other: Any) -> bool:
        return _refuse_text(other) in np.asarray(self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.isin:
            _refuse_text(arguments[1] if len(arguments) > 1 else None)
        return super().__array_function__(function, types, arguments, options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Cell:
    """A number of an observation. If it is the only one, it can be read by name too."""

    _names: Names
    _place: int | None

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and len(self._names.schema.names) == 1:
            return self._names.by_name(key, np.array([self]))
        return np.array(self)[()][key]

    def __eq__(self, other: Any) -> Any:
        return np.array(self)[()] == _refuse_text(other)

    def __ne__(self, other: Any) -> Any:
        return np.logical_not(self == other)

    def __hash__(self) -> int:
        return hash(np.array(self)[()])

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.array(self)[()].__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.array(self)[()])


class _Category:
    """Equal to its label, however that is typed, and to its number if it has one."""

    _names: Names
    _place: Any
    _label: str
    _number: Any
    _use: Use
    _was_hashed = False

    def __eq__(self, other: Any) -> Any:
        is_text = isinstance(other, str)
        if is_text:
            is_equal = label_key(other) == label_key(self._label)
            _warn_if_unknown(self._names, self._place, str(other))
        elif self._number is not None:
            is_equal = self._number == other
        elif isinstance(other, int | float | np.number):
            raise TypeError(
                f"{self._use[0]!r} is read as a label, {self._label!r}, and compared with the "
                f"number {other}: compare it with a label"
            )
        else:
            return NotImplemented
        if self._was_hashed and np.all(is_equal):
            self._names.found[self._use, is_text] += 1
        self._was_hashed = False
        return is_equal

    def __ne__(self, other: Any) -> Any:
        is_equal = self.__eq__(other)
        return is_equal if is_equal is NotImplemented else np.logical_not(is_equal)

    def __hash__(self) -> int:
        if self._number is None:
            return hash(self._label)
        self._names.hashed.add(self._use)
        self._was_hashed = True
        as_text = self._use[1] != (self._use in self._names.swapped)
        return hash(self._label if as_text else self._number)


class _Position(_Category, _Cell):
    """A category that was read by position, and so is the number that the log holds."""


class Label(_Category, str):
    """A category that was read by name. One that spells a number can be compared with numbers."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return str, (self._label,)

    def _ordered(self, compare: Any, other: Any) -> Any:
        is_text = isinstance(other, str) or self._number is None
        return compare(self._label if is_text else self._number, other)

    __lt__ = functools.partialmethod(_ordered, operator.lt)
    __le__ = functools.partialmethod(_ordered, operator.le)
    __gt__ = functools.partialmethod(_ordered, operator.gt)
    __ge__ = functools.partialmethod(_ordered, operator.ge)


@functools.cache
def _scalar_class(kind: type, dynamics_fingerprint: type) -> Any:
    members = {k: v for base in dynamics_fingerprint.__mro__[-2::-1] for k, v in vars(base).items()}
    own = {k: v for k, v in members.items() if k not in ("__dict__", "__weakref__")}
    return type(kind.__name__, (np.int64 if kind is np.bool_ else kind,), own)


def _number(kind: type, number: Any, names: Names, place: int | None) -> Any:
    if kind is np.bool_:  # which cannot be subclassed
        return number if len(names.categories) > 1 else _number(np.int64, number, names, place)
    cell = _scalar_class(kind, _Cell)(number)
    cell._names, cell._place = names, place
    return cell


def _parse_number(label: str) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None


def _refuse_text(other: Any) -> Any:
    is_group = isinstance(other, list | tuple | set) or getattr(other, "ndim", 0) > 0
    items = other if is_group else [other]
    if isinstance(text := next(iter(items), None), str):
        raise TypeError(
            f"numbers of an observation are compared with the text {str(text)!r}: read a category "
            "by its column's name, as in observation['ward'], to get its label"
        )
    return other


def _no_attribute(names: Names | None, name: str) -> str:
    known = f": the observations are {listed(names.schema.names, 60)}" if names else ""
    return f"an observation has no attribute or column {name!r}{known}"


@functools.lru_cache(4096)
def _warn_if_unknown(names: Names, place: int, label: str) -> None:
    if label_key(label) not in map(label_key, names.categories[place]):
        warn(
            f"the policy compares {names.schema.names[place]!r} with {label!r}, which it never is "
            f"in the log: its labels are {listed(names.categories[place])}"
        )
