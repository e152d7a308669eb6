"""Loading a CSV of a million rows, against pandas.read_csv: python benchmarks/loading.py

Each figure is from a new process, after its imports. Memory is the growth of its peak.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Check, report

ROWS, TARGET = 10**6, 3
RUNS = 9  # of which the least counts: on a virtual machine, fresh memory can be slow to come
MEASURE = """
import json, sys, time, pandas as pd, kerneltd as ktd
def peak():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
path, options = sys.argv[1], json.loads(sys.argv[2])
ktd.load_dataset({"obs": [0], "reward": [0], "done": [1]})
before, began = peak(), time.perf_counter()
rows = len(pd.read_csv(path) if options is None else ktd.load_dataset(path, **options))
print(time.perf_counter() - began, (peak() - before) / 1024, rows)
"""


def logs():
    rng = np.random.default_rng(0)
    last = rng.random(ROWS) < 0.01
    episode = np.cumsum(last) - last
    step = pd.Series(episode).groupby(episode).cumcount()
    states = rng.normal(size=(ROWS + 1, 4)).astype(np.float32)
    plain = pd.DataFrame(
        {"episode": episode, "t": step, **{f"obs_{i}": states[:-1, i] for i in range(4)}}
    )
    plain = plain.assign(
        action=rng.integers(3, size=ROWS), reward=rng.random(ROWS).round(3), terminated=last
    )
    yield "in order, with no successors", plain, {}
    yield (
        "in order, with successors",
        plain.assign(**{f"next_obs_{i}": states[1:, i] for i in range(4)}),
        {},
    )
    yield "in any order", plain.sample(frac=1, random_state=0), {}
    clinic = plain.drop(columns="terminated").assign(
        episode=[f"patient {number}" for number in episode],
        t=pd.Timestamp("2024-01-01") + pd.to_timedelta(step + episode % 500, unit="h"),
        obs_3=rng.choice(["ward", "icu", "theatre"], ROWS),
        action=rng.choice(["none", "low", "high"], ROWS),
    )
    yield (
        "in any order, with names, dates and text",
        clinic.sample(frac=1, random_state=0),
        {"ends": "terminated"},
    )


def measure(path, options):
    command = [sys.executable, "-c", MEASURE, path, json.dumps(options)]
    seconds, megabytes, rows = map(float, subprocess.check_output(command).split())
    assert rows > 0.99 * ROWS
    return seconds, megabytes


def ratios(path, options):
    """The two sides take turns, so that a change in the machine's speed meets both."""
    runs = [(measure(path, options), measure(path, None)) for _ in range(RUNS)]
    return np.divide(*np.min(runs, axis=0))


def checks():
    with tempfile.TemporaryDirectory() as folder:
        for name, frame, options in logs():
            frame.to_csv(path := Path(folder) / "log.csv", index=False)
            slower, larger = ratios(path, options)
            yield Check(f"{name}: time ÷ pandas", slower, most=TARGET)
            yield Check(f"{name}: memory ÷ pandas", larger, most=TARGET)


if __name__ == "__main__":
    report(checks())
