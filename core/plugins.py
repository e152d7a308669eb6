"""Users' code, named as ``module:attribute``."""

import functools
import importlib
import sys
from pathlib import Path
from typing import Any


def resolve(value: Any) -> Any:
    """What ``module:name`` or ``path/file.py:name`` refers to. Other objects pass through."""
    if not isinstance(value, str):
        return value
    module, _, attribute = value.rpartition(":")
    if not (module and attribute):
        raise ValueError(f"cannot import {value!r}: write module:name or file.py:name")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(
            f"cannot import {value!r} ({error}): check the name, and run from its folder"
        ) from error
