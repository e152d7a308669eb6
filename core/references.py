"""What an object can reach through its attributes, closures and the globals that its code names."""

import dis
import functools
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

Params = ParamSpec("Params")
Result = TypeVar("Result")

_DEPTH = 8
_LONGEST_CONTAINER = 128  # a longer one is data, such as a table of transitions
_PLAIN = (int, float, complex, str, bytes, np.ndarray, np.generic, type(None))
_OURS = str(Path(__file__).parents[1])
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})

UNKNOWN = object()
"""Stands for whatever lies behind an object that could not be looked into."""


def reachable(*roots: Any, opaque: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """Each object within a few references of the roots, once, the nearest first.

    An ``opaque`` object is not searched. One that raises when inspected yields `UNKNOWN`.
    """
    seen, queue = {}, deque((root, 0) for root in roots)
    while queue:
        value, depth = queue.popleft()
        if id(value) in seen:
            continue
        try:
            if _is_ignored(value):
                continue
            parts = _referents(value) if depth < _DEPTH and not opaque(value) else []
        except Exception:  # A proxy or a lazy object may raise anything when it is touched.
            parts = [UNKNOWN]
        seen[id(value)] = value
        yield value
        queue.extend((part, depth + 1) for part in parts)


def fallback_on_error(
    fallback: Any,
) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """Decorate an inspection of the user's code so that it returns ``fallback`` if it raises."""

    def decorate(inspection: Callable[Params, Result]) -> Callable[Params, Result]:
        @functools.wraps(inspection)
        def guarded(*arguments: Params.args, **options: Params.kwargs) -> Result:
            try:
                return inspection(*arguments, **options)
            except Exception:
                return fallback

        return guarded

    return decorate


def is_users_file(path: str | None) -> bool:
    """Whether this source file is the user's own, and not part of Python or of a package."""
    return path is not None and not path.startswith((*_INSTALLED, _OURS))


def names_and_strings_in(code: CodeType) -> set[str]:
    """The names and the strings in some code, and in the functions nested in it."""
    parts = (x for nested in _with_nested(code) for x in (*nested.co_names, *nested.co_consts))
    return {part for part in parts if isinstance(part, str)}


@fallback_on_error(set())
def texts_in(root: Any) -> set[str]:
    """The strings that an object's code holds, and those in the containers that it can reach."""
    found: set[str] = set()
    for value in reachable(root):
        if value is UNKNOWN:
            continue
        if type(value) is FunctionType and is_users_file(value.__code__.co_filename):
            items = [x for nested in _with_nested(value.__code__) for x in nested.co_consts]
            items += _captured(value)
        else:
            is_short_dict = isinstance(value, dict) and len(value) <= _LONGEST_CONTAINER
            items = [*(value if is_short_dict else ()), *_referents(value)]
        groups = (x if isinstance(x, tuple | frozenset) else [x] for x in items)
        found |= {x for group in groups for x in group if type(x) is str}
    return found


@fallback_on_error([])
def comparisons_in(root: Any) -> list[tuple[str, str | float]]:
    """Each key and constant that the user's code compares, as in ``row["ward"] == "icu"``."""
    functions = (x.__code__ for x in reachable(root) if type(x) is FunctionType)
    found = []
    for code in (
        x for own in functions if is_users_file(own.co_filename) for x in _with_nested(own)
    ):
        steps = list(dis.get_instructions(code))
        for key, index, other, compare in zip(steps, steps[1:], steps[2:], steps[3:], strict=False):
            is_item = key.opname == "LOAD_CONST" and (
                index.opname == "BINARY_SUBSCR" or index.argrepr == "[]"
            )
            is_constant = other.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
            is_equality = compare.opname == "COMPARE_OP" and compare.argval in ("==", "!=")
            if is_item and is_constant and is_equality and isinstance(key.argval, str):
                found += [(key.argval, other.argval)] * isinstance(other.argval, str | int | float)
    return found


@functools.lru_cache(4096)
def names_in(code: CodeType, operation: str) -> list[str]:
    """The names that some code applies one bytecode operation to, such as "STORE_ATTR"."""
    steps = (step for nested in _with_nested(code) for step in dis.get_instructions(nested))
    return [step.argval for step in steps if step.opname == operation]


def _with_nested(code: CodeType) -> list[CodeType]:
    nested = (
        x for part in code.co_consts if isinstance(part, CodeType) for x in _with_nested(part)
    )
    return [code, *nested]


def _is_ignored(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return not is_users_file(vars(value).get("__file__"))
    return issubclass(type(value), _PLAIN)


def _referents(value: Any) -> list[Any]:
    if isinstance(value, ModuleType):  # only what a function names in it counts
        return []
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
        found += map(function.__globals__.get, names_in(function.__code__, "LOAD_GLOBAL"))
        for value in found:  # The list grows in the loop, to follow package.module.name.
            if isinstance(value, ModuleType) and not _is_ignored(value):
                named = map(vars(value).get, sorted(names_and_strings_in(function.__code__)))
                found += [x for x in named if not any(x is known for known in found)]
    return found


def _users_methods(kind: type) -> list[Any]:
    """The members of a class, if the user wrote it."""
    members = list(vars(kind).values())
    files = (member.__code__.co_filename for member in members if isinstance(member, FunctionType))
    return members if any(map(is_users_file, files)) else []
