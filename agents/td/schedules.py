"""Schedules: functions of k, the number of the update, counted from 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from kerneltd.core.arguments import as_count, as_number, as_positive
from kerneltd.core.types import Floats

Schedule: TypeAlias = float | Callable[[int], float]


@dataclass(frozen=True)
class PowerSchedule:
    """A step size or regularisation that decays as scale·(k + offset)^−power at update k.

    Args:
        scale: the constant factor, which must be positive.
        power: the exponent of the decay. Zero keeps the value constant.
        offset: added to k, which makes the first values smaller.

    Raises:
        ValueError: if an argument is negative, or not finite.
    """

    scale: float = 1.0
    power: float = 0.5
    offset: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", as_positive("scale", self.scale))
        object.__setattr__(self, "power", as_number("power", self.power, 0))
        object.__setattr__(self, "offset", as_number("offset", self.offset, 0))

    def __call__(self, k: int | np.ndarray) -> Any:
        """Evaluate the schedule at an update.

        Args:
            k: the number of the update, counted from 1, or an array of them.

        Returns:
            A number, or an array shaped like ``k``.
        """
        return self.scale * np.power(k + self.offset, -self.power)


@dataclass(frozen=True)
class TwoPhaseSchedule:
    """``constant`` for k < ``switch``, then scale/k: the step size of Theorem 1(c)."""

    constant: float
    switch: int
    scale: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "constant", as_positive("constant", self.constant))
        object.__setattr__(self, "switch", as_count("switch", self.switch))
        object.__setattr__(self, "scale", as_positive("scale", self.scale))

    def __call__(self, k: Any) -> Any:
        return np.where(k < self.switch, self.constant, self.scale / k)[()]


# The names that saved files use. These schedules also take arrays of k.
SCHEDULES: dict[str, type] = {"power": PowerSchedule, "two_phase": TwoPhaseSchedule}


def as_schedule(name: str, schedule: Any) -> Schedule:
    first = value_at(name, schedule if callable(schedule) else lambda _: schedule, 1)
    return schedule if callable(schedule) else first


def value_at(name: str, schedule: Schedule, k: int) -> float:
    """The checked value. A step size must be positive, and a regularisation may also be zero."""
    if not callable(schedule):
        return schedule
    label = name if k == 1 else f"{name} at update {k}"
    return as_number(label, schedule(k), 0, ends="()" if name == "step_size" else "[)")


def values_from(name: str, schedule: Schedule, first: int, count: int) -> Floats | float:
    if not callable(schedule):
        return schedule
    if type(schedule) in SCHEDULES.values():
        ks: Any = np.arange(first, first + count)
        return schedule(ks)
    return np.array([value_at(name, schedule, k) for k in range(first, first + count)])
