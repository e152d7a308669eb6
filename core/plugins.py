"""Users' code, named as ``module:attribute`` or ``path/file.py:attribute``."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any


def resolve(value: Any) -> Any:
    """What such a name refers to. Objects that are not text pass through."""
    if not isinstance(value, str):
        return value
    module, _, attribute = value.rpartition(":")
    if not (module and attribute):
        raise ValueError(f"cannot import {value!r}: write module:name or file.py:name")
    try:
        with importable([value]):
            found = importlib.import_module(Path(module).stem if _is_file(module) else module)
        return functools.reduce(getattr, attribute.split("."), found)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(
            f"cannot import {value!r} ({error}): check the name, and run from its folder"
        ) from error


@contextlib.contextmanager
def importable(values: Iterable[Any]) -> Iterator[None]:
    """Inside, the code that these values name can import its neighbours."""
    modules = (value.rpartition(":")[0] for value in values if isinstance(value, str))
    folders = (Path(m).resolve().parent if _is_file(m) else Path.cwd() for m in modules if m)
    added = [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    sys.path[:0] = added
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]


def _is_file(module: str) -> bool:
    return module.endswith(".py")
