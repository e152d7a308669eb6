"""Time and memory of a value from a log, as the log grows: python benchmarks/scaling.py"""

import time

import numpy as np
from harness import Check, in_new_process, report
from simulators import Maintenance

import kerneltd as ktd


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
    """CPU seconds, and the half-width."""
    ktd.policy_value(*make(2000))  # Imports and compilation are not part of it.
    arguments = make(steps)
    began = time.process_time()
    value = ktd.policy_value(*arguments)
    return time.process_time() - began, (value.high - value.low) / 2


def checks():
    for make in (continuous, counted):
        (small, _), (large, peak) = (in_new_process(measure, make, n) for n in (10**5, 10**6))
        name, (slower, narrower) = make.__name__, np.divide(large, small)
        print(
            f"{name}: a million steps take {large[0]:.0f} s, for {narrower:.2f} of the half-width"
        )
        yield Check(f"{name}: time of 10⁶ steps ÷ that of 10⁵", slower, most=12)
        yield Check(f"{name}: peak GB", peak, most=2)


if __name__ == "__main__":
    report(checks())
