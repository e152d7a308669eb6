"""What the benchmarks share: timers, peak memory, and the table of targets."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from kerneltd.analysis.reporting.tables import text_table


class Check(NamedTuple):
    name: str
    measured: float
    least: float = -np.inf
    most: float = np.inf

    @property
    def is_met(self):
        return self.least <= self.measured <= self.most


def report(checks):
    """Print the checks, and exit with 1 if any target is missed."""
    checks = list(checks)
    rows = [
        (
            check.name,
            f"{check.measured:.3g}",
            ", ".join(
                f"{sign} {x}"
                for sign, x in (("≥", check.least), ("≤", check.most))
                if np.isfinite(x)
            ),
            "yes" if check.is_met else "NO",
        )
        for check in checks
    ]
    print(text_table(("check", "measured", "target", "met"), rows))
    sys.exit(not all(check.is_met for check in checks))


def seconds(work, repeats=1):
    """The best of some runs, which leaves out compilation and other programs' noise."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def time_ratio(first, second, rounds=5):
    """Of the least that two timers give. They take turns, so that a busy spell slows both."""
    return np.divide(*np.min([(first(), second()) for _ in range(rounds)], axis=0))


def in_new_process(work, *arguments):
    """What the work returns, and the peak memory of its process in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work, *arguments):
    result, peak = work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e9
