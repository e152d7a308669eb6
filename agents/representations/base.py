"""What the update rule needs from a way of holding functions in the RKHS.

A representation holds two or three *channels*: functions U, W and, with traces, Z. The functions
that matter are mixtures of them, given by six scalars (z, b, s, g, c, t), called a *map*:

    trace     e = z·Z
    iterate   V = b·Z + s·U
    sum       A = g·Z + c·U + t·W      (the weighted sum of past iterates)

Shrinking V, decaying e and adding V to A change the map alone, in O(1). Before the map becomes
ill conditioned it is *absorbed* into the channels and starts again from the identity.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from kerneltd.agents.compiled import inlined, jit, method
from kerneltd.agents.saving.state import Reader, State
from kerneltd.core.types import Floats

Map = tuple[float, float, float, float, float, float]
Mix = tuple[float, float, float]  # one number for each of U, W and Z

IDENTITY = (1.0, 0.0, 1.0, 0.0, 0.0, 1.0)


class Representation(ABC):
    """The Python side: it allocates, and hands compiled code a *store* for each block of steps.

    A store is a named tuple with the methods `value`, `diagonal`, `add` and `absorb` below.
    """

    block = 32768
    """The most transitions that the next `open` may be given."""
    fixed_types = False
    """Whether every single step's store, and its codes, have the same types and layouts."""

    @abstractmethod
    def open(self, points: Floats) -> tuple[Any, np.ndarray]:
        """A store, and a code for each point. Even rows are states, odd rows their successors."""

    def close(self, store: Any, points: Floats) -> Floats | None:
        """Take in the block, of which ``points`` were learned from.

        If that changes the functions, return the channels' new matrix of inner products.
        """
        return None

    @abstractmethod
    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        """A mixture of the channels at the points. This changes nothing."""

    @abstractmethod
    def state(self) -> State:
        """Where users' code is called, this must outlast later updates, to undo a failed one."""

    @abstractmethod
    def restore(self, saved: Reader) -> None: ...


@method
def value(self: Any, codes: np.ndarray, i: int, mix: Mix) -> float:
    """A mixture of the channels at point i."""
    return self.value(codes, i, mix)


@method
def diagonal(self: Any, codes: np.ndarray, i: int) -> float:
    """K(x, x) at point i."""
    return self.diagonal(codes, i)


@method
def add(self: Any, codes: np.ndarray, i: int, amounts: Mix) -> None:
    """Add to each channel its amount of K(x, ·), for point i."""
    self.add(codes, i, amounts)


@method
def absorb(self: Any, lazy: Map) -> None:
    """Replace (Z, U, W) by (e, V, A)."""
    self.absorb(lazy)


@jit
def evaluate_store(store: Any, codes: np.ndarray, mix: Mix, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = value(store, codes, i, mix)


@inlined
def read_map(row: Floats, at: int) -> Map:
    return row[at], row[at + 1], row[at + 2], row[at + 3], row[at + 4], row[at + 5]


@inlined
def write_map(row: Floats, at: int, lazy: Map) -> None:
    row[at], row[at + 1], row[at + 2], row[at + 3], row[at + 4], row[at + 5] = lazy


@inlined
def compose(later: Map, earlier: Map) -> Map:
    z, b, s, g, c, t = later
    z0, b0, s0, g0, c0, t0 = earlier
    return z * z0, b * z0 + s * b0, s * s0, g * z0 + c * b0 + t * g0, c * s0 + t * c0, t * t0


@inlined
def pull_back(mix: Mix, lazy: Map) -> Mix:
    """The mixture of channels before a map is absorbed that equals ``mix`` of those after."""
    z, b, s, g, c, t = lazy
    return mix[0] * s + mix[1] * c, mix[1] * t, mix[0] * b + mix[1] * g + mix[2] * z


@inlined
def flushed(x: float) -> float:
    return x if abs(x) > 1e-290 else 0.0  # subnormal numbers are slow


@jit
def absorb_rows(channels: Floats, lazy: Map) -> None:
    """Absorb a map into an array whose rows are U, W and perhaps Z."""
    z, b, s, g, c, t = lazy
    traced = len(channels) == 3
    for j in range(channels.shape[1]):
        u, trace = channels[0, j], channels[2, j] if traced else 0.0
        channels[0, j] = flushed(b * trace + s * u)
        channels[1, j] = flushed(g * trace + c * u + t * channels[1, j])
        if traced:
            channels[2, j] = flushed(z * trace)
