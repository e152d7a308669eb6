"""Exact sums of splines of order 1 or 2, in O(log n) a step.

With d = x − xⱼ and p = 2s − 1, the kernel is Q(d) + κ·max(d, 0)^p for a polynomial Q. The first
term needs only the moments Σ αⱼ·xⱼ^k of all the centres, and the second those of the centres left
of x. A B+ tree holds the centres in order. Each inner node has, for every child, the moments of
the children to its left; a leaf is summed directly. The tree is balanced for every input, and
positions are measured from 1/2 to keep their powers small.
"""

import math
from typing import NamedTuple

import numpy as np

from kerneltd.agents.compiled import inlined, jit
from kerneltd.agents.representations import simd
from kerneltd.agents.representations.base import (
    Map,
    Mix,
    absorb_rows,
    pull_back,
)
from kerneltd.agents.representations.epochs import begin_epoch, since
from kerneltd.core.types import Floats

FAN, LEAF = 16, 32  # children of an inner node, and centres in a leaf
ROW = 4 * FAN  # moments of one channel in a node
STAMP, COUNT, CHILD = 0, 1, 2  # columns of a node's integers
ORDER, ROOT, HEIGHT, NODES, LEAVES, EPOCH = range(6)  # entries of the header
_POINT, _VERSION, _END, LEVELS, LONGEST = 0, 1, 2, 3, 16  # columns of a path
PATHS, _AHEAD = 8, 5  # paths remembered, and how many points early one is found
_FIRST = math.tau**2 / 2  # K₁ = 1 + _FIRST·(d² − |d| + 1/6)
_SECOND = math.tau**4 / 24  # K₂ = 1 − _SECOND·(d⁴ − 2|d|³ + d² − 1/30)


class TreeStore(NamedTuple):
    """Unused keys are +∞, so that every search and every sum has a fixed length."""

    channels: tuple[int, ...]  # a tuple's length is known when compiling, which unrolls loops
    header: np.ndarray
    totals: Floats  # (channels, 5): moments of all the centres
    keys: Floats  # (nodes, FAN): where each child's range begins
    links: np.ndarray  # (nodes, 2 + FAN): stamp, count, children
    moments: Floats  # (nodes, channels, 4·FAN)
    leaves: Floats  # (leaves, 1 + channels, LEAF): positions, then coefficients
    marks: np.ndarray  # (leaves, 2): stamp, count
    log: Floats
    paths: np.ndarray  # (PATHS, LONGEST): recent searches, which never affect a result

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        x, epoch = _position(codes[i, 0]), self.header[EPOCH]
        m0 = m1 = m2 = m3 = 0.0
        path = self.paths[_find(self, i, x)]
        for level in range(self.header[HEIGHT]):
            node, slot = divmod(np.uint64(path[LEVELS + level]), np.uint64(FAN))
            weights = _current(self, mix, self.links[node, STAMP], epoch)
            for channel in range(len(self.channels)):
                weight = _pick(weights, channel)
                if weight != 0:
                    row, at = self.moments[node, channel], 4 * int(slot)
                    m0 += weight * row[at]
                    m1 += weight * row[at + 1]
                    m2 += weight * row[at + 2]
                    m3 += weight * row[at + 3]

        cubic, leaf = self.header[ORDER] == 2, self.leaves[path[_END]]
        left = ((m0 * x - 3 * m1) * x + 3 * m2) * x - m3 if cubic else m0 * x - m1
        weights, smooth = _current(self, mix, self.marks[path[_END], STAMP], epoch), 0.0
        for channel in range(len(self.channels)):
            if _pick(weights, channel) != 0:
                within = simd.ramp_sum(LEAF, leaf[1 + channel], leaf[0], x, cubic)
                left += _pick(weights, channel) * within
            if _pick(mix, channel) != 0:
                smooth += _pick(mix, channel) * _smooth_sum(self.totals[channel], x, cubic)
        return smooth + (4 * _SECOND if cubic else -2 * _FIRST) * left

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return 1 + (_SECOND / 30 if self.header[ORDER] == 2 else _FIRST / 6)

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        x = _position(codes[i, 0])
        for channel in range(len(self.channels)):
            term = _pick(amounts, channel)
            for power in range(5):
                self.totals[channel, power] += term
                term *= x
        if self.marks[self.paths[_find(self, i, x), _END], COUNT] == LEAF:
            _make_room(self, x)
        path = self.paths[_find(self, i, x)]
        for level in range(self.header[HEIGHT]):
            node, slot = divmod(np.uint64(path[LEVELS + level]), np.uint64(FAN))
            _refresh(self, self.links[node], self.moments[node])
            for channel in range(len(self.channels)):
                term = _pick(amounts, channel)
                terms = term, term * x, term * (x * x), term * (x * x * x)
                simd.add_from(ROW, self.moments[node, channel], int(slot) + 1, terms)
        _insert(self, path[_END], x, amounts)
        if i + _AHEAD < len(codes):
            _prefetch(self, self.paths[_find(self, i + _AHEAD, _position(codes[i + _AHEAD, 0]))])

    def absorb(self, lazy: Map) -> None:
        absorb_rows(self.totals, lazy)
        self.header[EPOCH] += 1
        begin_epoch(self.log, self.header[EPOCH], lazy)


@inlined
def _position(x: float) -> float:
    return max(x - np.floor(x), 0.0) - 0.5  # max stops the two subtractions being reordered


@inlined
def _pick(mix: Mix, channel: int) -> float:
    return mix[0] if channel == 0 else mix[1] if channel == 1 else mix[2]


@inlined
def _slot(tree: TreeStore, node: int, x: float) -> int:
    return simd.count_at_most(FAN, tree.keys[node], x) - 1


@inlined
def _find(tree: TreeStore, i: int, x: float) -> int:
    """The row of ``paths`` that leads to point i: a node and a slot a level, and the leaf.

    A successor is usually the next state, so the two share one search. Any split outdates it.
    """
    row = (i + 1) // 2 % PATHS
    path, bits = tree.paths[row], np.float64(x).view(np.int64)
    if path[_POINT] != bits or path[_VERSION] != tree.header[LEAVES]:
        node = tree.header[ROOT]
        for level in range(tree.header[HEIGHT]):
            slot = _slot(tree, node, x)
            path[LEVELS + level] = node * FAN + slot
            node = tree.links[node, CHILD + slot]
        path[_POINT], path[_VERSION], path[_END] = bits, tree.header[LEAVES], node
    return row


@inlined
def _prefetch(tree: TreeStore, path: np.ndarray) -> None:
    """A large tree outgrows the cache in its leaves and their parents."""
    leaf, parent = path[_END], path[LEVELS + tree.header[HEIGHT] - 1] // FAN
    simd.prefetch(1, tree.marks[leaf])
    simd.prefetch(LEAF, tree.leaves[leaf, 0])
    for channel in range(len(tree.channels)):
        simd.prefetch(LEAF, tree.leaves[leaf, 1 + channel])
        simd.prefetch(ROW, tree.moments[parent, channel])


@inlined
def _current(tree: TreeStore, mix: Mix, stamp: int, epoch: int) -> Mix:
    return mix if stamp == epoch else pull_back(mix, since(tree.log, stamp, epoch))


@inlined
def _refresh(tree: TreeStore, integers: np.ndarray, channels: Floats) -> None:
    if integers[STAMP] != tree.header[EPOCH]:
        absorb_rows(channels, since(tree.log, integers[STAMP], tree.header[EPOCH]))
        integers[STAMP] = tree.header[EPOCH]


@inlined
def _smooth_sum(m: Floats, x: float, cubic: bool) -> float:
    """Σ αⱼ·Q(x − xⱼ), where |d|^p = 2·max(d, 0)^p − d^p has been used."""
    d1 = m[0] * x - m[1]
    d2 = (m[0] * x - 2 * m[1]) * x + m[2]
    if not cubic:
        return m[0] + _FIRST * (d2 + d1 + m[0] / 6)
    d3 = ((m[0] * x - 3 * m[1]) * x + 3 * m[2]) * x - m[3]
    d4 = (((m[0] * x - 4 * m[1]) * x + 6 * m[2]) * x - 4 * m[3]) * x + m[4]
    return m[0] - _SECOND * (d4 + 2 * d3 + d2 - m[0] / 30)


@inlined
def _insert(tree: TreeStore, index: int, x: float, amounts: Mix) -> None:
    leaf, mark = tree.leaves[index], tree.marks[index]
    _refresh(tree, mark, leaf[1:])
    place = simd.count_at_most(LEAF, leaf[0], x)
    if place and leaf[0, place - 1] == x:
        for channel in range(len(tree.channels)):
            leaf[1 + channel, place - 1] += _pick(amounts, channel)
        return
    simd.insert(LEAF, leaf[0], place, x)
    for channel in range(len(tree.channels)):
        simd.insert(LEAF, leaf[1 + channel], place, _pick(amounts, channel))
    mark[COUNT] += 1


@jit
def _make_room(tree: TreeStore, x: float) -> None:
    """Split the leaf of x. Full nodes are split on the way down, so a parent always has room."""
    if tree.links[tree.header[ROOT], COUNT] == FAN:
        _raise_root(tree)
    node = tree.header[ROOT]
    for level in range(tree.header[HEIGHT], 0, -1):
        _refresh(tree, tree.links[node], tree.moments[node])
        slot = _slot(tree, node, x)
        if level == 1:
            _split_leaf(tree, node, slot)
        elif tree.links[tree.links[node, CHILD + slot], COUNT] == FAN:
            _split_node(tree, node, slot)
        node = tree.links[node, CHILD + _slot(tree, node, x)]


@inlined
def _new_node(tree: TreeStore, count: int) -> int:
    node = tree.header[NODES]
    tree.header[NODES] += 1
    tree.links[node, STAMP], tree.links[node, COUNT] = tree.header[EPOCH], count
    for j in range(FAN):
        tree.keys[node, j], tree.links[node, CHILD + j] = np.inf, 0
    for row in tree.moments[node]:
        for j in range(ROW):
            row[j] = 0.0
    return node


@jit
def _raise_root(tree: TreeStore) -> None:
    root = _new_node(tree, 1)
    tree.keys[root, 0], tree.links[root, CHILD] = -1.0, tree.header[ROOT]
    tree.header[ROOT] = root
    tree.header[HEIGHT] += 1


@inlined
def _adopt(tree: TreeStore, parent: int, slot: int, key: float, child: int) -> None:
    """Put a child after ``slot``. The caller adds the moments that are left in ``slot``."""
    keys, links = tree.keys[parent], tree.links[parent]
    for j in range(links[COUNT], slot, -1):
        keys[j], links[CHILD + j] = keys[j - 1], links[CHILD + j - 1]
        for row in tree.moments[parent]:
            for power in range(4):
                row[4 * j + power] = row[4 * (j - 1) + power]
    keys[slot + 1], links[CHILD + slot + 1] = key, child
    links[COUNT] += 1


@jit
def _split_node(tree: TreeStore, parent: int, slot: int) -> None:
    old, half = tree.links[parent, CHILD + slot], FAN // 2
    _refresh(tree, tree.links[old], tree.moments[old])
    new = _new_node(tree, half)
    _adopt(tree, parent, slot, tree.keys[old, half], new)
    tree.links[old, COUNT] = half
    for j in range(half):
        tree.keys[new, j], tree.keys[old, half + j] = tree.keys[old, half + j], np.inf
        tree.links[new, CHILD + j] = tree.links[old, CHILD + half + j]
    for channel in range(len(tree.channels)):
        row = tree.moments[old, channel]
        for power in range(4):
            left = row[4 * half + power]
            tree.moments[parent, channel, 4 * (slot + 1) + power] += left
            for j in range(half):
                tree.moments[new, channel, 4 * j + power] = row[4 * (half + j) + power] - left


@jit
def _split_leaf(tree: TreeStore, parent: int, slot: int) -> None:
    old, new, half = tree.links[parent, CHILD + slot], tree.header[LEAVES], LEAF // 2
    left, right = tree.leaves[old], tree.leaves[new]
    _refresh(tree, tree.marks[old], left[1:])
    tree.header[LEAVES] += 1
    tree.marks[new, STAMP] = tree.header[EPOCH]
    tree.marks[old, COUNT] = tree.marks[new, COUNT] = half
    _adopt(tree, parent, slot, left[0, half], new)
    for row in range(len(left)):
        for j in range(half):
            right[row, j] = left[row, half + j]
            left[row, half + j] = right[row, half + j] = 0.0 if row else np.inf
    for channel in range(len(tree.channels)):
        for j in range(half):
            term = left[1 + channel, j]
            for power in range(4):
                tree.moments[parent, channel, 4 * (slot + 1) + power] += term
                term *= left[0, j]
