"""What an object can reach through its attributes, closures and the globals that its code names."""

import functools
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_DEPTH = 8
_LONGEST_CONTAINER = 128  # a longer one is data, such as a table of transitions
_PLAIN = (int, float, complex, str, bytes, np.ndarray, np.generic, ModuleType, type(None))
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def reachable(*roots: Any, opaque: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """Each object within a few references of the roots, once, the nearest first.

    An ``opaque`` one is not looked into.
    """
    seen, queue = {}, deque((root, 0) for root in roots)
    while queue:
        value, depth = queue.popleft()
        if id(value) not in seen and not issubclass(type(value), _PLAIN):
            seen[id(value)] = value
            yield value
            if depth < _DEPTH and not opaque(value):
                queue.extend((part, depth + 1) for part in _parts(value))


def is_users_file(path: str | None) -> bool:
    """Whether this source file is the user's own, and not part of Python or of a package."""
    return path is not None and not path.startswith((*_INSTALLED, str(Path(__file__).parents[1])))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict | list | tuple | set | frozenset | deque):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(value) <= _LONGEST_CONTAINER else []
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        return _captured(value)
    if isinstance(value, type):
        return [x for base in value.__mro__ for x in _users_methods(base)]
    try:
        return [*vars(value).values(), type(value)]
    except TypeError:  # no attributes of its own; a built-in method may still have an owner
        return [getattr(value, "__self__", None)]


def _captured(function: FunctionType) -> list[Any]:
    found: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    if is_users_file(function.__code__.co_filename):
        found += [function.__globals__.get(name) for name in _names(function.__code__)]
    return found


def _names(code: CodeType) -> list[str]:
    nested = (name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c))
    return [*code.co_names, *nested]


def _users_methods(kind: type) -> list[Any]:
    """The members of a class, if the user wrote it."""
    members = list(vars(kind).values())
    files = (member.__code__.co_filename for member in members if isinstance(member, FunctionType))
    return members if any(map(is_users_file, files)) else []
