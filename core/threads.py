"""Share a fit between cores by whole tasks, with one BLAS thread each.

Compiled loops then run in parallel too, and the result does not depend on the number of cores.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_local = threading.local()
_controller = functools.cache(ThreadpoolController)
_LIMITS_LOCK = threading.RLock()


@contextlib.contextmanager
def thread_limits() -> Iterator[ThreadpoolController]:
    """Yield the controller of the libraries' thread limits, under a lock as they are global."""
    with _LIMITS_LOCK:
        yield _controller()


@contextlib.contextmanager
def threaded() -> Iterator[None]:
    """Inside, `parallel_map` uses as many threads as BLAS was allowed."""
    with thread_limits() as limits:
        blas = limits.select(user_api="blas")
        count = min((library["num_threads"] for library in blas.info()), default=1)
        with blas.limit(limits=1), ThreadPoolExecutor(min(count, 6)) as pool:
            outer, _local.map = getattr(_local, "map", map), pool.map if count > 1 else map
            try:
                yield
            finally:
                _local.map = outer


def parallel_map(function: Callable[..., T], *iterables: Iterable[Any]) -> list[T]:
    return list(getattr(_local, "map", map)(function, *iterables))
