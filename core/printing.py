"""Short, readable text for values and results."""

import dataclasses
import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def brief(value: Any) -> str:
    """A value with four significant digits, also inside arrays, lists, dicts and dataclasses."""
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if not 9999 < abs(float(value)) < 1e9 else f"{value:.0f}"
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", threshold=8, formatter={"float": brief})
    if type(value) in (list, tuple):
        return f"[{', '.join(map(brief, value))}]"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {brief(item)}" for key, item in value.items())
    if dataclasses.is_dataclass(value) and hasattr(type(value).__repr__, "__wrapped__"):
        shown = (field.name for field in dataclasses.fields(value) if field.repr)
        return call_text(value, {name: getattr(value, name) for name in shown})
    return str(getattr(value, "__name__", value))


def call_text(instance: object, arguments: Mapping[str, Any]) -> str:
    """The call that builds ``instance``, with its numbers rounded, and None left out."""
    given = ((name, value) for name, value in arguments.items() if value is not None)
    texts = (f"{k}={v!r}" if isinstance(v, str) else f"{k}={brief(v)}" for k, v in given)
    return f"{type(instance).__name__}({', '.join(texts)})"


def labelled(lines: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> str:
    """One aligned line for each label and its value. A value of None is left out."""
    kept = {label: value for label, value in dict(lines).items() if value is not None}
    width = max(map(len, kept), default=0) + 2
    return "\n".join(f"{label:<{width}}{brief(value)}" for label, value in kept.items())


def printable(text: str) -> str:
    """Escape control characters, so that text from a user's file cannot control the terminal."""
    return text if text.isprintable() else ascii(text)[1:-1]


def shell_word(value: object) -> str:
    """A path or a name as one word of a command that the user can paste into their shell."""
    text = str(value)
    if sys.platform != "win32":
        return shlex.quote(text)
    # Double quotes work in both cmd and PowerShell, and single ones do not.
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'


def listed(items: Iterable[Any], most: int = 12) -> str:
    """Join the first few items for a message. Text is quoted, which escapes control characters."""
    texts = [repr(x) if isinstance(x, str) else f"{x:g}" for x in items]
    return ", ".join(texts[:most] + [f"and {len(texts) - most:,} more"] * (len(texts) > most))
