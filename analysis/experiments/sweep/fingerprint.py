"""A text that changes whenever a setting does, so that a sweep never resumes with other ones."""

import argparse
import dataclasses
import functools
import hashlib
import inspect
import json
import numbers
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, SimpleNamespace
from typing import Any

import joblib
import numpy as np

from kerneltd.analysis.experiments.settings import CODE_SETTINGS
from kerneltd.core.plugins import is_import_path, resolve
from kerneltd.core.references import fallback_on_error, is_users_file, names_in, reachable

_MAY_NAME_FILE = ("policy", "target_policy", "vec_normalize", "dataset")


def fingerprint(name: str, value: Any) -> str:
    """Identify a setting: a file by its content, and a user's function or class by its code."""
    if isinstance(value, str | os.PathLike):
        for file in (Path(value), Path(f"{value}.zip")) if name in _MAY_NAME_FILE else ():
            if file.is_file():
                with file.open("rb") as content:
                    return hashlib.file_digest(content, "sha256").hexdigest()
        if name in CODE_SETTINGS and is_import_path(value):
            return _describe(resolve(value))
    return _describe(value)


def code_fingerprint(*roots: Any) -> str:
    """A short hash of the user's code that these reach: helpers, base classes and global data."""
    parts: list[Any] = []
    for found in reachable(*roots):
        if inspect.isfunction(found) and is_users_file(found.__code__.co_filename):
            named = map(found.__globals__.get, names_in(found.__code__, "LOAD_GLOBAL"))
            parts += [found, *filter(_is_data, named)]
        elif isinstance(found, type):
            parts += [base for base in found.__mro__ if _is_users_class(base)]
    return hashlib.sha256(repr(sorted(map(_describe, parts))).encode()).hexdigest()[:6]


def _is_data(value: Any) -> bool:
    plain = Mapping | list | tuple | set | np.ndarray | SimpleNamespace | argparse.Namespace
    return isinstance(value, plain) or _is_users_class(type(value))


def _is_users_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ == "__main__" or is_users_file(file)


@fallback_on_error("unknown")
def _describe(value: Any, depth: int = 0) -> str:
    def inner(*items: Any) -> str:
        return f"({','.join(_describe(item, depth + 1) for item in items)})" if depth < 8 else ""

    if value is None or isinstance(value, str | bytes | bool | os.PathLike):
        return repr(value)
    if isinstance(value, numbers.Real):
        return repr(float(value))
    if isinstance(value, list | tuple):
        return inner(*value)
    if isinstance(value, set | frozenset):
        return inner(*sorted(value, key=repr))
    if isinstance(value, Mapping):
        return inner(*sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, np.ndarray):
        return str(joblib.hash(value))
    if isinstance(value, functools.partial):
        return inner(value.func, value.args, value.keywords)
    if isinstance(value, CodeType):
        return inner(value.co_code, value.co_names, value.co_consts)
    if inspect.isfunction(value):
        closed = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        constants = [item for item in named if isinstance(item, numbers.Real | str)]
        closed = [item.__qualname__ if isinstance(item, type) else item for item in closed]
        return inner(value.__code__, value.__defaults__, value.__kwdefaults__, closed, constants)
    if isinstance(value, type) and value.__module__.startswith("kerneltd."):
        return _released_classes().get(value.__name__, value.__name__)
    if isinstance(value, type):
        members = vars(value).items()
        own = {k: v for k, v in members if inspect.isfunction(v) or not k.startswith("_")}
        return inner(value.__qualname__, own)
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return inner(type(value).__qualname__, fields)
    try:
        return str(joblib.hash(value))
    except Exception:  # Whatever cannot be pickled is known only by its type.
        return type(value).__qualname__


@functools.cache
def _released_classes() -> dict[str, str]:
    """The fingerprints of our own classes, fixed so that a sweep resumes after an upgrade.

    The first release derived them from the classes' code. Newer classes use their names.
    """
    return json.loads(Path(__file__).with_name("released_classes.json").read_bytes())
