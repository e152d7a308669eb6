"""What a policy does, in a few numbers that show a wrong rule or a wrong scale at a glance."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from kerneltd.core.printing import brief, printable
from kerneltd.core.types import Floats
from kerneltd.experience.observations import distinct

Profile: TypeAlias = dict[str, float] | dict[str, dict[str, float]]
"""The share of each discrete action, or the "low", "mean" and "high" of each quantity."""

NEAR = 0.1  # two quantities agree if they are within this share of the logged range
_SHOWN = 6


def shares(rows: Floats, weights: Floats | None, name: Callable[[Floats], str]) -> dict[str, float]:
    """The share of each discrete action, by name, in the actions' order."""
    found, where = distinct(rows)
    sums = np.bincount(where, weights)
    return {name(row): float(x / sums.sum()) for row, x in zip(found, sums, strict=True) if x > 0}


def ranges(rows: Floats, names: list[str] | None = None) -> dict[str, dict[str, float]]:
    width = rows.shape[1]
    if not names or len(names) != width:
        names = ["action"] if width == 1 else [f"action[{k}]" for k in range(width)]
    return {
        name: {"low": float(x.min()), "mean": float(x.mean()), "high": float(x.max())}
        for name, x in zip(names, rows.T, strict=True)
    }


def format_profile(profile: Mapping[str, Any]) -> str:
    """The commonest actions, or the first quantities. Control characters are escaped."""
    names = list(profile)
    if are_shares := not isinstance(profile[names[0]], Mapping):
        common = set(sorted(names, key=lambda name: -profile[name])[:_SHOWN])
        names = [name for name in names if name in common]
    parts = []
    for name in names[:_SHOWN]:
        own, shown = profile[name], printable(name)
        if are_shares:
            parts.append(f"{shown}: {percent(own)}")
        else:
            parts.append(
                f"{shown}: {brief(own['low'])} to {brief(own['high'])}, mean {brief(own['mean'])}"
            )
    parts += [f"and {len(profile) - _SHOWN:,} more"] * (len(profile) > _SHOWN)
    return ("," if are_shares else ";").join(f" {part}" for part in parts).strip()


def percent(share: float) -> str:
    """A share as a whole percentage, which is 0% or 100% only if that is exact."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"
