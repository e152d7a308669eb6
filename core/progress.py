"""Progress bars, which appear only on a terminal."""

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

_DELAY, _REFRESH = 1.0, 0.25  # seconds


class _ThreadState(threading.local):
    """``counts`` is a stack, with the work done in each phase under way."""

    def __init__(self) -> None:
        self.counts: list[list[int]] = []


_local = _ThreadState()


@contextlib.contextmanager
def progress_bar(total: int, unit: str, shown: bool) -> Iterator[tqdm]:
    """A bar for many runs, if ``shown``. The phases within a run appear below it."""
    hidden = {} if shown and _is_terminal() else {"disable": True}  # else TQDM_DISABLE decides
    before, _local.counts = _local.counts, _local.counts + [[0]] * shown
    try:
        with tqdm(total=total, unit=unit, **hidden) as bar:
            yield bar
    finally:
        _local.counts = before


@contextlib.contextmanager
def phase(name: str, total: int | None = None, unit: str = "step", done: int = 0) -> Iterator[None]:
    """Show work that lasts over a second, until it ends. `advance` counts toward its ``total``.

    Another thread draws it, so that its clock runs even while one call takes long.
    """
    count, ended, depth = [done], threading.Event(), len(_local.counts)
    is_shown = _is_terminal() and multiprocessing.parent_process() is None

    def draw() -> None:
        if ended.wait(_DELAY):
            return
        layout = None if total else "{desc}: {elapsed}"
        options = {"unit": unit, "unit_scale": (total or 0) > 9999, "bar_format": layout}
        with tqdm(None, name, total, False, initial=count[0], position=depth, **options) as bar:
            while not ended.wait(_REFRESH):
                bar.n = count[0]
                bar.refresh()

    thread = threading.Thread(target=draw, daemon=True)
    _local.counts.append(count)
    try:
        if is_shown:
            thread.start()
        yield
    finally:
        _local.counts.pop()
        if thread.is_alive():
            ended.set()
            thread.join()


def advance(count: int = 1) -> None:
    """Count work toward the innermost phase, if there is one."""
    if counts := _local.counts:
        counts[-1][0] += count


def _is_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())
