"""The exact expansion Σ αⱼ·K(xⱼ, ·) for any kernel, at O(n) a step.

Steps come in blocks. The old centres are evaluated at all of a block's points at once, which
vectorises, and the recursion then needs only the block's own small Gram matrix.
"""

from typing import NamedTuple

import numpy as np

from kerneltd.agents.compiled import dot
from kerneltd.agents.kernels.base import Kernel
from kerneltd.agents.representations.base import (
    IDENTITY,
    Map,
    Mix,
    Representation,
    absorb_rows,
    compose,
    pull_back,
    read_map,
    write_map,
)
from kerneltd.agents.representations.index import PointIndex
from kerneltd.agents.saving.state import Reader, State
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats


class BlockStore(NamedTuple):
    """The code of a point is its row of kernel values against the block's states."""

    old: Floats  # (points, channels): the old centres' channels at each point
    fresh: Floats  # (channels, states): the coefficients of the block's states
    pending: Floats  # the maps that the old centres have yet to absorb

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        total, before = 0.0, pull_back(mix, read_map(self.pending, 0))
        for channel in range(len(self.fresh)):
            total += before[channel] * self.old[i, channel]
            if mix[channel] != 0:
                total += mix[channel] * dot(self.fresh[channel], codes[i])
        return total

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return codes[i, i // 2]

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        for channel in range(len(self.fresh)):
            self.fresh[channel, i // 2] = amounts[channel]

    def absorb(self, lazy: Map) -> None:
        absorb_rows(self.fresh, lazy)
        write_map(self.pending, 0, compose(lazy, read_map(self.pending, 0)))


class Dense(Representation):
    block = 128

    def __init__(self, kernel: Kernel, width: int, channels: int) -> None:
        self._kernel = kernel
        self._index = PointIndex(np.zeros((0, width)))
        self._room = np.zeros((0, channels))

    @property
    def _coefficients(self) -> Floats:
        return self._room[: len(self._index)]

    def open(self, points: Floats) -> tuple[BlockStore, np.ndarray]:
        old = self._kernel.expand(points, self._index.points, self._coefficients)
        fresh = np.zeros((old.shape[1], len(points) // 2))
        return BlockStore(old, fresh, np.array(IDENTITY)), self._kernel.gram(points, points[::2])

    def close(self, store: BlockStore, points: Floats) -> None:
        pending = tuple(store.pending.tolist())
        if pending != IDENTITY:
            channels = self._coefficients.T.copy()
            absorb_rows(channels, pending)
            self._coefficients[:] = channels.T
        numbers = self._index.register(points[::2])
        self._room = ensure_capacity(self._room, len(self._index))
        np.add.at(self._room, numbers, store.fresh.T[: len(numbers)])

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        coefficients = self._coefficients @ np.array(mix[: self._room.shape[1]])
        return self._kernel.expand(points, self._index.points, coefficients)

    def state(self) -> State:
        return {"centres": self._index.points, "coefficients": self._coefficients.copy()}

    def restore(self, saved: Reader) -> None:
        self._index = PointIndex(saved.array("centres", None, self._index.points.shape[1]))
        self._room = saved.array("coefficients", len(self._index), self._room.shape[1])
