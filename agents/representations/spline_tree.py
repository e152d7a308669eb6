"""The owner of a spline expansion's arrays: it sorts, merges and saves what the stores work on.

A large batch is sorted once, learns on a Fenwick tree over its ranks, and then becomes a sorted
run. Single steps gather loose until they too make a run. Runs are merged, so there are O(log n).
"""

from itertools import pairwise

import numpy as np

from kerneltd.agents.representations.base import (
    IDENTITY,
    Mix,
    Representation,
    absorb_rows,
    compose,
)
from kerneltd.agents.representations.spline_migration import centres_of_version_1
from kerneltd.agents.representations.spline_stores import (
    ABSORBED,
    BOUNDS,
    LEAF,
    ORDER,
    RUNS,
    SIZE,
    BatchStore,
    RunStore,
    add_loose_ramps,
    add_ramps,
    kernel_sum,
    read_keys,
    sort_keys,
    sum_moments,
)
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.types import Floats

_LOOSE = 256  # the most loose centres, between blocks
_SHORT_BLOCK = 512  # the most steps that are not worth sorting in advance
# A run is merged once the later ones together are longer: for a long run, by this factor.
_OUTGROWN, _LONG_RUN = 3.5, 8192
_MOST_RUNS = 256
_PADDING = 1.0, 0.0, 0.0, 0.0  # a centre that fills a run's last leaf, right of any point


class SplineTree(Representation):
    fixed_types = True

    def __init__(self, order: int, channels: int) -> None:
        header = np.zeros(BOUNDS + _MOST_RUNS + 2, np.int64)
        header[ORDER] = order
        self._store = RunStore(
            header,
            np.zeros((channels, 5)),
            np.zeros((0, 1 + channels)),
            np.zeros(0),
            np.zeros((0, channels, 4)),
            np.zeros(6 * _MOST_RUNS),
            np.full(3, np.nan),
        )
        self._room = 0  # for loose centres; it is counted here because reading an array is slow

    def open(self, points: Floats) -> tuple[RunStore | BatchStore, np.ndarray]:
        steps = len(points) // 2
        if steps > _SHORT_BLOCK:
            return self._open_batch(points)
        if steps > self._room:
            self._reserve(self._store.header[SIZE] + max(steps, _LOOSE))
            self._room = _LOOSE - len(self._loose)
        self._room -= steps
        return self._store, points

    def close(self, store: RunStore | BatchStore, points: Floats) -> None:
        if type(store) is BatchStore:
            self._close_batch(store)
        elif self._room < 0:
            self._sort_loose()

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        store, x = self._store, _positions(points[:, 0])
        order, found, ramps = x.argsort(kind="stable"), np.zeros(len(x)), np.empty(len(x))
        add_ramps(store, x.take(order), mix, found, np.empty_like(order))
        ramps[order], cubic = found, store.header[ORDER] == 2
        add_loose_ramps(self._loose, x, mix, ramps, cubic)
        return kernel_sum(store.totals, x, mix, ramps, cubic, len(store.totals) == 3)

    def state(self) -> State:
        header, totals, centres, *_ = self._store
        return {
            "order": header[ORDER, ...],
            "block": np.array(self.block, np.int64),
            "totals": totals,
            "centres": centres[: header[SIZE]],
            "bounds": self._bounds,
            "pending": self._pending[: header[RUNS]],
        }

    def restore(self, saved: Reader) -> None:
        header, channels = self._store.header, self._store.moments.shape[1]
        self._store.totals[:] = saved.array("totals", channels, 5)
        header[RUNS:], self._room, self._store.latest[0] = 0, 0, np.nan
        if "leaves" in saved:
            return self._append(centres_of_version_1(saved, header[ORDER], channels))
        require(saved.count("order") == header[ORDER], "order")
        self.block = saved.count("block", Representation.block)
        pending = saved.array("pending", None, 6)
        centres = saved.array("centres", None, 1 + channels)
        bounds = saved.array("bounds", len(pending) + 1, dtype=np.int64)
        require(self.block and len(pending) < _MOST_RUNS - 1, "runs")
        require(bounds[0] == 0 <= len(centres) - bounds[-1] <= _LOOSE, "bounds")
        require((np.diff(bounds) > 0).all() and not (bounds % LEAF).any(), "bounds")
        self._reserve(len(centres))
        self._store.centres[: len(centres)] = centres
        for start, end in pairwise(bounds):
            require((np.diff(centres[start:end, 0]) >= 0).all(), "order of centres")
            self._index(start, end)
        self._pending[: len(pending)] = pending
        header[RUNS : BOUNDS + len(bounds)] = len(pending), len(centres), *bounds

    @property
    def _bounds(self) -> np.ndarray:
        header = self._store.header
        return header[BOUNDS : BOUNDS + header[RUNS] + 1]

    @property
    def _pending(self) -> Floats:
        return self._store.pending.reshape(-1, 6)

    @property
    def _loose(self) -> Floats:
        return self._store.centres[self._bounds[-1] : self._store.header[SIZE]]

    def _open_batch(self, points: Floats) -> tuple[BatchStore, np.ndarray]:
        self._sort_loose()
        store, channels = self._store, self._store.moments.shape[1]
        keys, codes = np.empty(len(points), np.int64), np.empty(len(points), np.uint32)
        keys = keys[: sort_keys(points, keys, codes)]
        keys.sort()
        x, fresh = np.empty(len(keys)), np.zeros((len(keys), 1 + channels))
        read_keys(keys, x, np.empty_like(codes), codes)
        fresh[:, 0], earlier = x, tuple(np.zeros((channels - 1, len(x))))
        for ramps, mix in zip(earlier, [(1.0, 0.0, 0.0), (0.0, 0.0, 1.0)], strict=False):
            add_ramps(store, x, mix, ramps, keys)
        batch = BatchStore(
            header=np.array([store.header[ORDER], 0, -1]),
            totals=store.totals,
            fresh=fresh,
            pending=np.array(IDENTITY),
            earlier=earlier,
            trees=tuple(np.zeros((channels - 1, len(x) + 1, 4))),
            latest=np.zeros(2),
        )
        return batch, codes

    def _close_batch(self, batch: BatchStore) -> None:
        absorbed, count = int(batch.header[ABSORBED]), len(batch.fresh)
        for row in self._pending[: self._store.header[RUNS] if absorbed else 0]:
            row[:] = compose(batch.pending, row)
        # Absorbing a map sweeps the batch, so if that is frequent the next one is kept short.
        block = 64 * count // absorbed if absorbed else Representation.block
        self.block = min(max(block, 2 * _SHORT_BLOCK), Representation.block)
        self._append(batch.fresh)

    def _sort_loose(self) -> None:
        if len(loose := self._loose):
            self._append(loose[loose[:, 0].argsort()])

    def _append(self, rows: Floats) -> None:
        """Make sorted centres the last run, in place of any loose ones."""
        store, bounds = self._store, self._bounds.tolist()
        first = count = len(bounds) - 1
        for number, (start, end) in enumerate(pairwise(bounds)):
            factor = 1 if end - start < _LONG_RUN else _OUTGROWN
            if bounds[-1] - end + len(rows) > factor * (end - start):
                first = min(first, number)
        if first < count:
            runs = (self._absorbed(run) for run in range(first, count))
            rows = np.concatenate([*runs, rows])
            rows = rows.take(rows[:, 0].argsort(kind="stable"), axis=0)  # which merges sorted runs
        repeats = rows[1:, 0] == rows[:-1, 0]
        if 16 * np.count_nonzero(repeats) > len(rows):  # a few cost less to keep than to add up
            firsts = np.concatenate([[True], ~repeats]).nonzero()[0]
            positions, rows = rows[firsts, 0], np.add.reduceat(rows, firsts)
            rows[:, 0] = positions
        start = store.header[SIZE] = bounds[first]
        end = start + len(rows) + -len(rows) % LEAF
        self._reserve(end)
        run = self._store.centres[start:end]
        run[: len(rows)], run[len(rows) :] = rows, _PADDING[: run.shape[1]]
        self._index(start, end)
        store.header[RUNS] = first + (end > start)
        store.header[SIZE] = store.header[BOUNDS + first + 1] = end
        self._pending[first], self._room, store.latest[0] = IDENTITY, 0, np.nan

    def _index(self, start: int, end: int) -> None:
        run, leaves = self._store.centres[start:end], slice(start // LEAF, end // LEAF)
        self._store.keys[leaves] = run[::LEAF, 0]
        sum_moments(run, self._store.moments[leaves])

    def _absorbed(self, run: int) -> Floats:
        store, (start, end) = self._store, self._bounds[run : run + 2]
        rows = store.centres[start:end]
        if (lazy := tuple(self._pending[run].tolist())) != IDENTITY:
            absorb_rows(rows[:, 1:].T, lazy)
        return rows[: len(rows) - np.count_nonzero(rows[-LEAF:, 0] > 0.5)]

    def _reserve(self, rows: int) -> None:
        store, used = self._store, self._store.header[SIZE]
        if rows <= len(store.centres):
            return
        # Room that is not written to is free. As one block, the allocator can keep it between runs.
        leaves = max(rows, min(16 * rows, 2**18), 2 * used) // LEAF + 1
        channels = store.moments.shape[1]
        ends = leaves * np.cumsum([4 * channels, LEAF * (1 + channels), 1])
        moments, centres, keys = np.split(np.empty(ends[-1]), ends[:-1])
        moments, centres = moments.reshape(leaves, channels, 4), centres.reshape(-1, 1 + channels)
        kept = slice(used // LEAF)
        centres[:used] = store.centres[:used]
        moments[kept], keys[kept] = store.moments[kept], store.keys[kept]
        self._store = store._replace(centres=centres, keys=keys, moments=moments)


def _positions(x: Floats) -> Floats:
    return x - np.floor(x) - 0.5
