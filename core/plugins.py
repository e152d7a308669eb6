"""Users' code, named as ``module:attribute`` or ``path/file.py:attribute``."""

import contextlib
import functools
import importlib
import importlib.util
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from kerneltd.core.references import is_users_file


def is_import_path(value: Any) -> bool:
    """Whether a value is a ``module:attribute`` name, and not a path such as ``C:/model.zip``."""
    is_name = isinstance(value, str) and all(
        map(str.isidentifier, value.rpartition(":")[2].split("."))
    )
    return is_name and ":" in value and not value.endswith(".zip") and not Path(value).exists()


def resolve(value: Any) -> Any:
    """Import the object that ``module:attribute`` names. A non-string is returned unchanged."""
    if not isinstance(value, str):
        return value
    module, _, attribute = value.rpartition(":")
    if not (module and attribute):
        raise ValueError(f"cannot import {value!r}: write module:name or file.py:name")
    try:
        with importable([value]):
            found = _import(module)
        return functools.reduce(getattr, attribute.split("."), found)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(
            f"cannot import {value.removesuffix(':__name__')!r} ({error}): check the name, and "
            "run from its folder"
        ) from error


@contextlib.contextmanager
def importable(values: Iterable[Any]) -> Iterator[None]:
    """Temporarily add to `sys.path` the folders of the modules that these values name."""
    modules = (value.rpartition(":")[0] for value in values if isinstance(value, str))
    folders = (Path(m).resolve().parent if _is_file(m) else Path.cwd() for m in modules if m)
    added = [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    sys.path[:0] = added
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]


def _import(module: str) -> ModuleType:
    """Import a module or a file, even if one of the same name was imported from elsewhere."""
    name = Path(module).stem if _is_file(module) else module
    file = Path(module if _is_file(module) else f"{module}.py").resolve()
    if _is_file(module) and not file.is_file():
        raise ImportError(f"there is no file {file}")
    importlib.invalidate_caches()
    found = importlib.import_module(name)
    origin = getattr(found, "__file__", None)
    prefers_file = file.is_file() and (_is_file(module) or is_users_file(origin))
    if not prefers_file or (origin and Path(origin).resolve() == file):
        return found
    name += f"_{zlib.crc32(bytes(file)):08x}"
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, file)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _is_file(module: str) -> bool:
    return module.endswith(".py")
