"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings

_SKIPPED = ("kerneltd", "contextlib", "functools")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    level = next((k for k, package in enumerate(packages, 1) if package not in _SKIPPED), 2)
    warnings.warn(message, category, level)
