"""Exact sums of splines of order 1 or 2, in compiled code.

With d = x − xⱼ and p = 2s − 1, the kernel is Q(d) + κ·max(d, 0)^p for a polynomial Q. The first
term needs only the moments Σ αⱼ·xⱼ^k of all the centres. The second, the *ramp*, needs those of the
centres left of x. Positions are measured from 1/2, to keep their powers small.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kerneltd.agents.compiled import add_to_row, inlined, jit, plus_row
from kerneltd.agents.representations.base import (
    Map,
    Mix,
    absorb_rows,
    compose,
    flushed,
    pull_back,
    read_map,
    write_map,
)
from kerneltd.core.types import Floats

LEAF = 4  # the centres of a run between two rows of moments
_HOPS = 24  # the most keys a point that are read in order, which is quicker than bisecting them
ORDER, RUNS, SIZE, BOUNDS = range(4)  # entries of the header of the runs
ABSORBED, _LATEST = 1, 2  # and of a batch's
_ONE = np.uint64(1)  # unsigned indices need no test for a negative one
_FIRST = math.tau**2 / 2  # K₁ = 1 + _FIRST·(d² − |d| + 1/6)
_SECOND = math.tau**4 / 24  # K₂ = 1 − _SECOND·(d⁴ − 2|d|³ + d² − 1/30)


class RunStore(NamedTuple):
    """All the centres: a few sorted runs, and after them the newest ones, which are *loose*.

    A point is looked up in each run, and the loose centres are summed directly.
    """

    # The order, the runs, the centres, the row at which each run and the loose begin, and a spare.
    header: np.ndarray
    totals: Floats  # (channels, 5): the moments of all the centres
    centres: Floats  # (rows, 1 + channels): a position, and its coefficients
    keys: Floats  # (rows / LEAF,): the position at which each leaf begins
    moments: Floats  # (rows / LEAF, channels, 4): of the run's centres before each leaf
    pending: Floats  # six numbers a run: the map that each run has yet to absorb
    latest: Floats  # the point last looked up, usually the next state; the runs' ramps for U and Z

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        x, latest, traced = _position(codes[i, 0]), self.latest, len(self.totals) == 3
        if latest[0] != x:
            latest[0], latest[1], latest[2] = x, 0.0, 0.0
            for k in range(1 + traced):
                unit = 1.0 - k, 0.0, 1.0 * k
                add_ramps(self, latest[:1], unit, latest[1 + k :], self.header[-1:])
        header, centres, cubic = self.header, self.centres, self.header[ORDER] == 2
        ramp = mix[0] * latest[1] + mix[2] * latest[2]
        for row in range(np.uint64(header[BOUNDS + header[RUNS]]), np.uint64(header[SIZE])):
            d = max(x - centres[row, 0], 0.0)
            ramp += _mixed(centres, row, mix) * (d * d * d if cubic else d)
        return kernel_sum(self.totals, x, mix, ramp, cubic, traced)

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return 1 + (_SECOND / 30 if self.header[ORDER] == 2 else _FIRST / 6)

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        x, row = _position(codes[i, 0]), self.header[SIZE]
        self.centres[row, 0] = x
        for channel in range(self.moments.shape[1]):
            self.centres[row, 1 + channel] = amounts[channel]
        self.header[SIZE] += 1
        _add_moments(self.totals, x, amounts, len(self.totals) == 3)

    def absorb(self, lazy: Map) -> None:
        header, self.latest[0] = self.header, np.nan
        absorb_rows(self.totals[:, ::1], lazy)  # strided, like the centres, to compile once
        absorb_rows(self.centres[header[BOUNDS + header[RUNS]] : header[SIZE], 1:].T, lazy)
        for run in range(header[RUNS]):
            write_map(self.pending, 6 * run, compose(lazy, read_map(self.pending, 6 * run)))


class BatchStore(NamedTuple):
    """The points of one batch, sorted in advance. A point's code is its rank.

    Learning reads only U and Z, so W is kept for each centre, but never summed.
    """

    header: np.ndarray  # the order, the number of maps absorbed, and the row of ``latest``
    totals: Floats
    fresh: Floats  # (rows, 1 + channels): the batch's own centres
    pending: Floats  # the map that the earlier centres have yet to absorb
    # These have an entry for U, and perhaps for Z. A tuple's length is known to the compiler.
    earlier: tuple[Floats, ...]  # (rows,): the ramp of the earlier centres
    trees: tuple[Floats, ...]  # (rows + 1, 4): a Fenwick tree of the fresh centres' moments
    latest: Floats  # the trees' ramps at the point last looked up, which is usually the next state

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        row, cubic, trees, latest = codes[i], self.header[ORDER] == 2, self.trees, self.latest
        x, before = self.fresh[row, 0], pull_back(mix, read_map(self.pending, 0))
        if self.header[_LATEST] != row:
            self.header[_LATEST] = row
            for k in range(len(trees)):
                node, moments = np.uint64(row), (0.0, 0.0, 0.0, 0.0)
                while node:
                    moments = plus_row(moments, trees[k], node)
                    node &= node - _ONE
                latest[k] = _from_moments(*moments, x, cubic)
        ramp = before[0] * self.earlier[0][row] + mix[0] * latest[0]
        if len(trees) == 2:
            ramp += before[2] * self.earlier[-1][row] + mix[2] * latest[1]
        return kernel_sum(self.totals, x, mix, ramp, cubic, len(trees) == 2)

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return 1 + (_SECOND / 30 if self.header[ORDER] == 2 else _FIRST / 6)

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        row, trees, fresh = codes[i], self.trees, self.fresh
        x = fresh[row, 0]
        _add_moments(self.totals, x, amounts, len(trees) == 2)
        fresh[row, 2] += amounts[1]
        d = max(fresh[self.header[_LATEST], 0] - x, 0.0)
        for k in range(len(trees)):
            amount, node = amounts[2] if k else amounts[0], np.uint64(row) + _ONE
            fresh[row, 1 + 2 * k] += amount
            self.latest[k] += amount * (d * d * d if self.header[ORDER] == 2 else d)
            while node < np.uint64(len(trees[k])):
                add_to_row(trees[k], node, amount, (1.0, x, x * x, x * x * x))
                node = (node | (node - _ONE)) + _ONE

    def absorb(self, lazy: Map) -> None:
        self.header[ABSORBED] += 1
        self.header[_LATEST] = -1
        absorb_rows(self.totals[:, ::1], lazy)
        absorb_rows(self.fresh[:, 1:].T, lazy)
        write_map(self.pending, 0, compose(lazy, read_map(self.pending, 0)))
        of_u, of_z, traced = self.trees[0], self.trees[-1], len(self.trees) == 2
        for node in range(len(of_u)):
            for power in range(4):
                trace = of_z[node, power] if traced else 0.0
                of_u[node, power] = flushed(lazy[1] * trace + lazy[2] * of_u[node, power])
                if traced:
                    of_z[node, power] = flushed(lazy[0] * trace)


@jit
def add_loose_ramps(loose: Floats, points: Floats, mix: Mix, ramps: Floats, cubic: bool) -> None:
    for row in range(len(loose)):
        position, coefficient = loose[row, 0], _mixed(loose, np.uint64(row), mix)
        for i in range(len(points)):  # which is the inner loop because it vectorises
            d = max(points[i] - position, 0.0)
            ramps[i] += coefficient * (d * d * d if cubic else d)


@jit
def add_ramps(store: RunStore, points: Floats, mix: Mix, ramps: Floats, leaves: Any) -> None:
    """Add the runs' ramp at sorted points, by merging. ``leaves`` is room to work in.

    All the leaves are found before any is read, so that the waits for memory overlap.
    """
    header, centres, keys, moments = store.header, store.centres, store.keys, store.moments
    cubic = header[ORDER] == 2
    for run in range(header[RUNS]):
        leaf, end = header[BOUNDS + run] // LEAF, header[BOUNDS + run + 1] // LEAF
        stride = (end - leaf) // (_HOPS * len(points) + 1) + 1
        for i in range(len(points)):  # the last leaf that begins at or left of x, or else the first
            while leaf + stride < end and keys[np.uint64(leaf + stride)] <= points[i]:
                leaf += stride
            count = min(stride, end - leaf)
            while count > 1:
                middle = leaf + count // 2
                leaf = middle if keys[np.uint64(middle)] <= points[i] else leaf
                count -= count // 2
            leaves[i] = leaf
        before = pull_back(mix, read_map(store.pending, 6 * run))
        for i in range(len(points)):
            x, at, total = points[i], np.uint64(leaves[i]), 0.0
            for c in range(moments.shape[1]):
                share = before[0] if c == 0 else before[1] if c == 1 else before[2]
                if share != 0:
                    m = moments[at, c]
                    total += share * _from_moments(m[0], m[1], m[2], m[3], x, cubic)
            for offset in range(LEAF):
                row = np.uint64(leaves[i] * LEAF + offset)
                d = max(x - centres[row, 0], 0.0)
                total += _mixed(centres, row, before) * (d * d * d if cubic else d)
            ramps[i] += total


@jit
def sort_keys(points: Floats, keys: np.ndarray, codes: np.ndarray) -> int:
    """Give each point a key, and ``codes`` its row of ``keys``. Returns the number of keys.

    A successor is usually the next state, and shares its key. A key is a whole number that holds
    the position, rounded to 2⁻⁴⁶, and the row. Sorting those is several times faster than
    `argsort`.
    """
    row = -1
    for i in range(len(points)):
        x = points[i, 0]
        row += (i == 0) | (x != points[i - 1, 0])
        keys[row], codes[i] = np.int64((x - np.floor(x)) * 2.0**46 + 0.5) << 16 | row, row
    return row + 1


@jit
def read_keys(keys: np.ndarray, positions: Floats, ranks: np.ndarray, codes: np.ndarray) -> None:
    """From the sorted keys, their positions. Each code becomes its point's rank."""
    for rank in range(len(keys)):
        positions[rank], ranks[keys[rank] & 0xFFFF] = (keys[rank] >> 16) * 2.0**-46 - 0.5, rank
    for i in range(len(codes)):
        codes[i] = ranks[codes[i]]


@jit
def sum_moments(run: Floats, moments: Floats) -> None:
    """For each leaf of a run, the moments of the centres before it."""
    for channel in range(moments.shape[1]):
        m0 = m1 = m2 = m3 = 0.0
        for row in range(len(run)):
            if row % LEAF == 0:
                into = moments[row // LEAF, channel]
                into[0], into[1], into[2], into[3] = m0, m1, m2, m3
            x, term = run[row, 0], run[row, 1 + channel]
            m0, m1, m2, m3 = m0 + term, m1 + term * x, m2 + term * x * x, m3 + term * x * x * x


@inlined
def _position(x: float) -> float:
    return max(x - np.floor(x), 0.0) - 0.5  # max stops the two subtractions being reordered


@inlined
def _from_moments(m0: float, m1: float, m2: float, m3: float, x: float, cubic: bool) -> float:
    """Σ αⱼ·(x − xⱼ)^p."""
    return ((m0 * x - 3 * m1) * x + 3 * m2) * x - m3 if cubic else m0 * x - m1


@inlined
def _add_moments(totals: Floats, x: float, amounts: Mix, traced: bool) -> None:
    powers = 1.0, x, x * x, x * x * x, x * x * x * x
    for k in range(5):
        totals[0, k] += amounts[0] * powers[k]
        totals[1, k] += amounts[1] * powers[k]
        if traced:
            totals[2, k] += amounts[2] * powers[k]


@inlined
def _total(totals: Floats, k: int, mix: Mix, traced: bool) -> float:
    total = mix[0] * totals[0, k] + (mix[1] * totals[1, k] if mix[1] != 0 else -0.0)
    return total + mix[2] * totals[2, k] if traced else total


@inlined
def _mixed(centres: Floats, row: Any, mix: Mix) -> float:
    total = mix[0] * centres[row, 1] + mix[1] * centres[row, 2]
    return total + mix[2] * centres[row, 3] if centres.shape[1] == 4 else total


@inlined
def kernel_sum(totals: Floats, x: Any, mix: Mix, ramp: Any, cubic: bool, traced: bool) -> Any:
    """Σ αⱼ·K(xⱼ, x) from its ramp, where |d|^p = 2·max(d, 0)^p − d^p has been used."""
    m0, m1 = _total(totals, 0, mix, traced), _total(totals, 1, mix, traced)
    m2, m3 = _total(totals, 2, mix, traced), _total(totals, 3, mix, traced)
    m4 = _total(totals, 4, mix, traced)
    if not cubic:  # d² + d + 1/6, in powers of x
        return m0 + _FIRST * ((m0 * x + (m0 - 2 * m1)) * x + (m2 - m1 + m0 * (1 / 6)) - 2 * ramp)
    c3, c2, c1 = 2 * m0 - 4 * m1, m0 - 6 * (m1 - m2), 6 * m2 - 2 * m1 - 4 * m3
    c0 = m2 - 2 * m3 + m4 - m0 * (1 / 30)  # of d⁴ + 2d³ + d² − 1/30
    return m0 - _SECOND * ((((m0 * x + c3) * x + c2) * x + c1) * x + c0 - 4 * ramp)
