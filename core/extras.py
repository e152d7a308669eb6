"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the {extra} extra, kerneltd[{extra}] ({error}): "
            f'run pip install -e ".[{extra}]" in the kerneltd checkout'
        ) from error
