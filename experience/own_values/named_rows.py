"""Observations that are numbers by position, and the user's own values by name."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kerneltd.core.printing import listed
from kerneltd.core.warning import warn
from kerneltd.experience.schema import Schema, label_key, positions


class Names:
    """A log's columns, as a policy reads them. ``cells`` gives one of the present batch by name.

    By position a category is its number, and also equals its label, but it has only one hash. So it
    notes when it is looked up in a set or a dict, and `asked` finds out which of the two is meant.
    """

    cells: Callable[[str], Any]

    def __init__(self, schema: Schema) -> None:
        self.schema, self.labels = schema, [schema.categories.get(x, ()) for x in schema.names]
        self.hashed: set[int] = set()
        self.hash_as_labels: set[int] = set()
        self.found = Counter[tuple[int, bool]]()
        """How often each column was looked up and found, as text or as a number."""
        self._settled: set[int] = set()
        self._columns = functools.cache(self._column)

    def view(self, observations: np.ndarray, row: int | None = None) -> Any:
        """The whole batch, or one of its rows. That is a scalar if the log has one column."""
        if row is not None and observations.ndim == 1:
            return self.number(observations[row], 0, row)
        array = (observations if row is None else observations[row]).view(NamedArray)
        array._names, array._row = self, row
        return array

    def number(self, number: Any, place: int | None, row: int | None) -> Any:
        if type(number) is np.bool_:  # which cannot be subclassed
            return number if len(self.labels) > 1 else self.number(np.int64(number), place, row)
        is_category = place is not None and self.labels[place]
        kind: Any = type(number)
        cell = _scalar_class(kind, _Category if is_category else _Number)(number)
        cell._names, cell._place, cell._row = self, place, row
        return cell

    def by_name(self, name: str, row: int | None) -> Any:
        """The cell of one row, or else the whole column. A group of columns is its numbers."""
        found = [self.cells(x) for x in self._columns(name)]
        cells = found[0] if len(found) == 1 else np.column_stack(found)
        return np.array(cells) if row is None else cells[row]

    def described(self, numbers: np.ndarray) -> str:
        cells = zip(self.schema.names, self.labels, np.ravel(numbers), strict=True)
        return ", ".join(f"{k}={own[int(x)]!r}" if own else f"{k}={x:g}" for k, own, x in cells)

    def asked(self, ask: Callable[[], Any]) -> Any:
        """Call ``ask``, and retry until categories hash as the policy's sets and dicts expect."""
        self.found.clear()
        try:
            answer = ask()
        except Exception:
            if not self._rehash_if_needed(ask):
                raise
        else:
            if not self._rehash_if_needed(ask):
                return answer
        return self.asked(ask)

    def _rehash_if_needed(self, ask: Callable[[], Any]) -> bool:
        new, before = self.hashed - self._settled, self.found.copy()
        self._settled |= new
        for place in sorted(new):
            self.found.clear()
            self.hash_as_labels.add(place)
            with contextlib.suppress(Exception):
                ask()
            if self.found[place, True] <= before[place, True]:
                self.hash_as_labels.remove(place)
            elif before[place, False] > self.found[place, False]:
                self.hash_as_labels.remove(place)
                self._settled -= new  # so that asking again is refused again
                raise ValueError(
                    f"the policy looks {self.schema.names[place]!r} up both by label and by "
                    "number: use one of them"
                )
        return bool(new & self.hash_as_labels)

    def _column(self, name: str) -> list[str]:
        names = self.schema.names
        if (place := positions([name], names)[0]) is not None:
            return [names[place]]
        if any(x.startswith(f"{name}[") for x in names):
            return [name]
        if members := [x for x in names if x.startswith(f"{name}/")]:
            return members
        raise KeyError(f"there is no column {name!r}: the observations are {listed(names, 60)}")


class NamedArray(np.ndarray):
    """One observation, or a batch. What is computed from it is a plain array."""

    _names: Names | None = None
    _row: int | None = None

    def __getitem__(self, key: Any) -> Any:
        if (names := self._names) is None:
            return super().__getitem__(key)
        if isinstance(key, str):
            return names.by_name(key, self._row)
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            if self._row is None:
                return names.view(np.asarray(self), int(key))
            if self.ndim == 1:
                return names.number(np.asarray(self)[key], int(key), None)
        found = super().__getitem__(key)
        return names.number(found, None, None) if isinstance(found, np.generic) else found

    def __getattr__(self, name: str) -> Any:
        if self._names is None or name not in self._names.schema.names:
            known = (
                f": the observations are {listed(self._names.schema.names, 60)}"
                if self._names
                else ""
            )
            raise AttributeError(f"an observation has no attribute or column {name!r}{known}")
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def tolist(self) -> Any:
        has_labels = self._names is not None and self._row is not None and any(self._names.labels)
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


class _Number:
    """A number that was read by position. If it is a whole observation, its name works too."""

    _names: Names
    _place: Any
    _row: int | None

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and self._row is not None:
            return self._names.by_name(key, self._row)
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


class _Category(_Number):
    """A category that was read by position. It is its number, and is equal to its label too."""

    _was_hashed = False

    def __eq__(self, other: Any) -> Any:
        names, number = self._names, np.array(self)[()]
        if is_text := isinstance(other, str):
            labels = names.labels[self._place]
            warn_if_unknown(names.schema.names[self._place], labels, str(other))
            is_equal = label_key(other) == label_key(labels[int(number)])
        else:
            is_equal = number == other
        if self._was_hashed and np.all(is_equal):
            names.found[self._place, is_text] += 1
        self._was_hashed = False
        return is_equal

    def __hash__(self) -> int:
        names, number, self._was_hashed = self._names, np.array(self)[()], True
        names.hashed.add(self._place)
        is_label = self._place in names.hash_as_labels
        return hash(names.labels[self._place][int(number)] if is_label else number)


@functools.cache
def _scalar_class(kind: type, behaviour: type) -> Any:
    """A subclass of one of NumPy's scalar types, which cannot have a second base class."""
    members = {k: v for base in behaviour.__mro__[-2::-1] for k, v in vars(base).items()}
    own = {k: v for k, v in members.items() if k not in ("__dict__", "__weakref__")}
    return type(kind.__name__, (kind,), own)


def _refuse_text(other: Any) -> Any:
    is_group = isinstance(other, list | tuple | set) or getattr(other, "ndim", 0) > 0
    if isinstance(text := next(iter(other if is_group else [other]), None), str):
        raise TypeError(
            f"numbers of an observation are compared with the text {str(text)!r}: read a category "
            "by its column's name, as in observation['ward'], to get its label"
        )
    return other


@functools.lru_cache(4096)
def _keys(labels: tuple[str, ...]) -> set[str]:
    return set(map(label_key, labels))


def warn_if_unknown(name: str, labels: tuple[str, ...], text: str) -> None:
    if label_key(text) not in _keys(labels):
        warn(
            f"the policy compares {name!r} with {text!r}, which it never is in the log: its labels "
            f"are {listed(labels)}"
        )
