"""Logs of format 2, and rankings with gains and reports, as the functions that observe them.

``python tests/api/released_results.py FOLDER`` records them, as `released.py` does for the first
release.
"""

import json
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent))

import released
import released_logs

import kerneltd as ktd


def visits():
    """Single decisions with dates, labels, a gap that is filled, and outcomes that were lost."""
    k = np.arange(120)
    table = {"date": pd.Timestamp("2025-03-01") + pd.to_timedelta(k // 9, "D"), "member": k % 3 > 0}
    table |= {
        "spend": np.where(k == 7, np.nan, k * k % 13 / 4),
        "action": np.take(["A", "B"], k % 2),
    }
    table["reward"] = np.take(["bought", "left", "left", "lost", "bought"], k * k // 7 % 5)
    return ktd.load_dataset(
        pd.DataFrame(table),
        columns={"observations": ["member", "spend"]},
        outcomes={"bought": 1, "left": 0, "lost": None},
        missing="carry",
        max_episode_steps=1,
    )


LOGS = {"chart": released_logs.chart, "visits": visits}
RANKINGS = {
    "counts": released_logs.ranking,
    "kernel": lambda: ktd.compare_policies(
        visits(),
        {"A": lambda _: "A", "also A": lambda _: "A", "B": lambda _: "B"},
        estimator="kernel",
        minimize=True,
    ),
    "env": lambda: ktd.compare_policies(
        gym.make("Blackjack-v1"), {"stick": lambda _: 0, "any": None}, steps=100
    ),
}


def see_ranking(found):
    """The words, and then the numbers that are worked out anew."""
    values = [released_logs.see_value(x) for x in (*found.values(), found.logger) if x]
    numbers = [found.difference(first, second) for first in found for second in found]
    numbers += [found.gain(name) for name in found if found.logger]
    return [list(found), values, found.conclusion], np.ravel(numbers).tolist()


def record(folder):
    folder.mkdir()
    seen = {"names": released.public_names(), "flags": released.flags(), "logs": {}, "rankings": {}}
    for name, make in LOGS.items():
        (log := make()).save(folder / f"{name}.npz")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(log))
        seen["logs"][name] = released_logs.see_log(log)
    for name, make in RANKINGS.items():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(ranking := make()))
        seen["rankings"][name] = see_ranking(ranking)
    (folder / "observed.json").write_text(json.dumps(seen) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
