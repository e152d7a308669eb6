"""Time and memory of a value from a log, as the log grows: python benchmarks/scaling.py"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from simulators import Maintenance

import kerneltd as ktd

MOST_RATIO, MOST_GIGABYTES = 12, 2


def continuous(steps):
    task = Maintenance()
    task.episodes = steps // task.length
    return task.log(0), task.targets[0], task.gamma


def counted(steps):
    """Fifty steps for each state, which lead anywhere: the worst case for a factorisation."""
    rng = np.random.default_rng(0)
    states, actions = rng.integers(steps // 50, size=steps + 1), rng.integers(2, size=steps)
    ends = rng.random(steps) < 0.05
    rewards = rng.normal(actions * (states[:-1] % 2))
    return (
        ktd.Transitions(states[:-1], rewards, states[1:], ends, actions=actions),
        lambda _: 1,
        0.95,
    )


def measure(make, steps):
    """CPU seconds, the process's peak memory, and the half-width."""
    ktd.policy_value(*make(2000))  # Imports and compilation are not part of it.
    arguments = make(steps)
    began = time.process_time()
    value = ktd.policy_value(*arguments)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e6), (value.high - value.low) / 2


if __name__ == "__main__":
    is_met = True
    for make in (continuous, counted):
        with ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
        ) as pool:
            small, large = pool.map(measure, [make] * 2, [100_000, 1_000_000])
        time_ratio, _, width_ratio = np.divide(large, small)
        print(
            f"{make.__name__}: a million steps take {time_ratio:.1f} times as long as 100,000 "
            f"({large[0]:.0f} s), in {large[1]:.2f} GB, for {width_ratio:.2f} of the half-width"
        )
        is_met &= time_ratio <= MOST_RATIO and large[1] <= MOST_GIGABYTES
    sys.exit(not is_met)
