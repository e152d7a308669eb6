"""Warn at the start of a run if it may not fit in memory."""

import contextlib
import os
from pathlib import Path

from kerneltd.core.warning import warn

_DEFAULT_MEMORY = 16 * 2**30  # bytes, assumed if the system does not report its memory
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def total_memory() -> int:
    """The machine's memory in bytes, or the container's limit if that is less."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = _DEFAULT_MEMORY
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def warn_if_too_large(needed: float, steps: int, remedy: str) -> None:
    if needed > 2**28 and needed > 0.8 * (total := total_memory()):
        warn(
            f"{steps:,} steps may need {needed / 1e9:,.1f} GB of memory, and there is "
            f"{total / 1e9:,.1f} GB: {remedy}",
            RuntimeWarning,
        )
