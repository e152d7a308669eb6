"""The Dirac kernel's functions: one entry for each state."""

from typing import NamedTuple

import numpy as np

from kerneltd.agents.representations.base import (
    Map,
    Mix,
    Representation,
    absorb_rows,
    evaluate_store,
    pull_back,
)
from kerneltd.agents.representations.epochs import begin_epoch, new_log, read_log, since
from kerneltd.agents.representations.index import PointIndex
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats


class TableStore(NamedTuple):
    entries: Floats  # (states, channels, 1)
    stamps: np.ndarray
    log: Floats
    epoch: np.ndarray  # of length 1

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        state, total = codes[i], 0.0
        if state >= 0:
            mix = pull_back(mix, since(self.log, self.stamps[state], self.epoch[0]))
            for channel in range(self.entries.shape[1]):
                total += mix[channel] * self.entries[state, channel, 0]
        return total

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return 1.0

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        state = codes[i]
        if self.stamps[state] != self.epoch[0]:
            absorb_rows(self.entries[state], since(self.log, self.stamps[state], self.epoch[0]))
            self.stamps[state] = self.epoch[0]
        for channel in range(self.entries.shape[1]):
            self.entries[state, channel, 0] += amounts[channel]

    def absorb(self, lazy: Map) -> None:
        self.epoch[0] += 1
        begin_epoch(self.log, self.epoch[0], lazy)


class Tabular(Representation):
    def __init__(self, width: int, channels: int) -> None:
        self._index = PointIndex(np.zeros((0, width)))
        self._store = TableStore(
            np.zeros((0, channels, 1)), np.zeros(0, np.int64), new_log(), np.zeros(1, np.int64)
        )

    def open(self, points: Floats) -> tuple[TableStore, np.ndarray]:
        codes = self._index.register(points)
        entries, stamps, log, epoch = self._store
        size, epochs = len(self._index), int(epoch[0]) + 1 + len(points) // 2
        self._store = TableStore(
            ensure_capacity(entries, size),
            ensure_capacity(stamps, size),
            ensure_capacity(log, epochs),
            epoch,
        )
        return self._store, codes

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        values = np.empty(len(points))
        evaluate_store(self._store, self._index.find(points), mix, values)
        return values

    def state(self) -> State:
        entries, stamps, log, epoch = self._store
        return {
            "centres": self._index.points,
            "coefficients": entries[: len(self._index), :, 0],
            "stamps": stamps[: len(self._index)],
            "epochs": log[: epoch[0] + 1],
        }

    def restore(self, saved: Reader) -> None:
        self._index = PointIndex(saved.array("centres", None, self._index.points.shape[1]))
        entries = saved.array("coefficients", len(self._index), self._store.entries.shape[1])
        stamps, log = saved.array("stamps", len(entries), dtype=np.int64), read_log(saved)
        require(((stamps >= 0) & (stamps < len(log))).all(), "stamps")
        self._store = TableStore(entries[:, :, None].copy(), stamps, log, np.array([len(log) - 1]))
