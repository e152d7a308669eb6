"""The example of ``kerneltd value``: a made-up chart of patients, and two rules for them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from kerneltd.analysis.experiments.settings import Settings
from kerneltd.core.files import write_bytes
from kerneltd.core.types import Flags, Floats

PATIENTS = 600
POLICIES = "early=rules.py:early", "never=rules.py:never"
RULES = """def early(row):
    is_high = row["lactate"] > 2.5
    return "fluids" if is_high else "wait"


def never(row):
    return "wait"
"""
COLUMNS = {"episode": "patient", "time": "day", "observations": "age,lactate"}
COLUMNS |= {"actions": "treatment", "rewards": "outcome"}
FLAGS: dict[str, Any] = {"outcomes": "recovered=1,died=0,lost=None", "ends": "terminated"}
FLAGS |= {"missing": "carry", "gamma": 1}


def clinicians(lactate: Floats, rng: np.random.Generator) -> Flags:
    """The logging policy: fluids are slightly more likely when the last reading is high."""
    return rng.random(len(lactate)) < expit(0.4 * (lactate - 3) - 0.47)


def chart(
    patients: int,
    seed: int,
    treat: Callable[[Floats, np.random.Generator], Flags] = clinicians,
    loss: float = 0.015,
) -> pd.DataFrame:
    """Simulate a log with gaps and dropouts. Fluids lower a high lactate, and raise a low one."""
    rng, days = np.random.default_rng(seed), list[pd.DataFrame]()
    ids, age = np.arange(1, patients + 1), rng.integers(30, 90, patients)
    lactate = reading = rng.uniform(1.5, 5.5, patients)
    while len(ids):
        is_measured = rng.random(len(ids)) < (0.85 if days else 1)
        reading = np.where(is_measured, lactate.round(1), reading)
        fluids, draws = treat(reading, rng), rng.random((2, len(ids)))
        effect = np.where(fluids, 1.0 - 2.3 * expit(3 * (lactate - 2.2)), 0.08 * (lactate - 2.5))
        lactate = (lactate + effect + rng.normal(0, 0.35, len(ids))).clip(0.5)
        ends = [
            draws[0] < 0.5 * expit(1.3 * (lactate - 4.4) + (age - 60) / 30),
            draws[0] > 1 - 0.5 * expit(2 * (2.4 - lactate)),
            draws[1] < loss,
        ]
        outcome = np.select(ends, ["died", "recovered", "lost"], "")
        columns = {"patient": ids, "day": len(days) + 1, "age": age}
        columns |= {"lactate": np.where(is_measured, reading, np.nan)}
        days.append(
            pd.DataFrame(columns).assign(
                treatment=np.where(fluids, "fluids", "wait"), outcome=outcome
            )
        )
        ids, age, lactate, reading = (x[outcome == ""] for x in (ids, age, lactate, reading))
    return pd.concat(days).sort_values(["patient", "day"], ignore_index=True)


def write_example(folder: Path, settings: Settings, seed: int) -> tuple[Settings, list[str], str]:
    """Write the chart and the rules. Return the settings, the policies and the command line."""
    file = write_bytes(folder / "chart.csv", chart(PATIENTS, seed).to_csv(index=False).encode())
    write_bytes(folder / "rules.py", RULES.encode())
    options: dict[str, Any] = FLAGS | ({} if settings.gamma is None else {"gamma": settings.gamma})
    flags = [f"--column {k}={x}" for k, x in COLUMNS.items()] + [
        f"--{k} {x}" for k, x in options.items()
    ]
    command = " ".join(
        ["kerneltd value --dataset chart.csv", *flags, *(f"--policy {x}" for x in POLICIES)]
    )
    policies = [x.replace("=", f"={folder}/", 1) for x in POLICIES]
    return replace(settings, dataset=str(file), columns=COLUMNS, **options), policies, command
