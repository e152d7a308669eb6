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
    Representation,
    evaluate_store,
    fold_rows,
    pull_back,
)
from kerneltd.agents.representations.epochs import begin_epoch, new_log, read_log, since
from kerneltd.agents.state import Reader, State, require, with_room
from kerneltd.envs.inputs import Floats

_FAN, _LEAF = 16, 32  # children of an inner node, and centres in a leaf
_ROW = 4 * _FAN  # moments of one channel in a node
_STAMP, _COUNT, _CHILD = 0, 1, 2  # columns of a node's integers
_ORDER, _ROOT, _HEIGHT, _NODES, _LEAVES, _EPOCH = range(6)  # entries of the header
_POINT, _VERSION, _END, _LEVELS, _LONGEST = 0, 1, 2, 3, 16  # columns of a path
_PATHS, _AHEAD = 8, 5  # paths remembered, and how many points early one is found
_FIRST = math.tau**2 / 2  # K₁ = 1 + _FIRST·(d² − |d| + 1/6)
_SECOND = math.tau**4 / 24  # K₂ = 1 − _SECOND·(d⁴ − 2|d|³ + d² − 1/30)


class TreeStore(NamedTuple):
    """Unused keys are +∞, so that every search and every sum has a fixed length."""

    header: np.ndarray
    totals: Floats  # (channels, 5): moments of all the centres
    keys: Floats  # (nodes, _FAN): where each child's range begins
    links: np.ndarray  # (nodes, 2 + _FAN): stamp, count, children
    moments: Floats  # (nodes, channels, 4·_FAN)
    leaves: Floats  # (leaves, 1 + channels, _LEAF): positions, then coefficients
    marks: np.ndarray  # (leaves, 2): stamp, count
    log: Floats
    paths: np.ndarray  # (_PATHS, _LONGEST): recent searches, which never affect a result

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        x, epoch = _position(codes[i, 0]), self.header[_EPOCH]
        m0 = m1 = m2 = m3 = 0.0
        path = self.paths[_find(self, i, x)]
        for level in range(self.header[_HEIGHT]):
            node, slot = divmod(np.uint64(path[_LEVELS + level]), np.uint64(_FAN))
            weights = _current(self, mix, self.links[node, _STAMP], epoch)
            for channel in range(len(self.totals)):
                weight = _pick(weights, channel)
                if weight != 0:
                    row, at = self.moments[node, channel], 4 * int(slot) & 60
                    m0 += weight * row[at]
                    m1 += weight * row[at + 1]
                    m2 += weight * row[at + 2]
                    m3 += weight * row[at + 3]

        cubic, leaf = self.header[_ORDER] == 2, self.leaves[path[_END]]
        left = ((m0 * x - 3 * m1) * x + 3 * m2) * x - m3 if cubic else m0 * x - m1
        weights, smooth = _current(self, mix, self.marks[path[_END], _STAMP], epoch), 0.0
        for channel in range(len(self.totals)):
            if _pick(weights, channel) != 0:
                within = simd.ramp_sum(_LEAF, leaf[1 + channel], leaf[0], x, cubic)
                left += _pick(weights, channel) * within
            if _pick(mix, channel) != 0:
                smooth += _pick(mix, channel) * _smooth_sum(self.totals[channel], x, cubic)
        return smooth + (4 * _SECOND if cubic else -2 * _FIRST) * left

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return 1 + (_SECOND / 30 if self.header[_ORDER] == 2 else _FIRST / 6)

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        x = _position(codes[i, 0])
        for channel in range(len(self.totals)):
            term = _pick(amounts, channel)
            for power in range(5):
                self.totals[channel, power] += term
                term *= x
        if self.marks[self.paths[_find(self, i, x), _END], _COUNT] == _LEAF:
            _make_room(self, x)
        path = self.paths[_find(self, i, x)]
        for level in range(self.header[_HEIGHT]):
            node, slot = divmod(np.uint64(path[_LEVELS + level]), np.uint64(_FAN))
            _refresh(self, self.links[node], self.moments[node])
            for channel in range(len(self.totals)):
                term = _pick(amounts, channel)
                terms = term, term * x, term * (x * x), term * (x * x * x)
                simd.add_from(_ROW, self.moments[node, channel], int(slot) + 1, terms)
        _insert(self, path[_END], x, amounts)
        if i + _AHEAD < len(codes):
            _prefetch(self, self.paths[_find(self, i + _AHEAD, _position(codes[i + _AHEAD, 0]))])

    def fold(self, lazy: Map) -> None:
        fold_rows(self.totals, lazy)
        self.header[_EPOCH] += 1
        begin_epoch(self.log, self.header[_EPOCH], lazy)


@inlined
def _position(x: float) -> float:
    return max(x - np.floor(x), 0.0) - 0.5  # max stops the two subtractions being reordered


@inlined
def _pick(mix: Mix, channel: int) -> float:
    return mix[0] if channel == 0 else mix[1] if channel == 1 else mix[2]


@inlined
def _slot(tree: TreeStore, node: int, x: float) -> int:
    return simd.count_at_most(_FAN, tree.keys[node], x) - 1


@inlined
def _find(tree: TreeStore, i: int, x: float) -> int:
    """The row of ``paths`` that leads to point i: a node and a slot a level, and the leaf.

    A successor is usually the next state, so the two share one search. Any split outdates it.
    """
    row = (i + 1) // 2 % _PATHS
    path, bits = tree.paths[row], np.float64(x).view(np.int64)
    if path[_POINT] != bits or path[_VERSION] != tree.header[_LEAVES]:
        node = tree.header[_ROOT]
        for level in range(tree.header[_HEIGHT]):
            slot = _slot(tree, node, x)
            path[_LEVELS + level] = node * _FAN + slot
            node = tree.links[node, _CHILD + slot]
        path[_POINT], path[_VERSION], path[_END] = bits, tree.header[_LEAVES], node
    return row


@inlined
def _prefetch(tree: TreeStore, path: np.ndarray) -> None:
    """A large tree outgrows the cache in its leaves and their parents."""
    leaf, parent = path[_END], path[_LEVELS + tree.header[_HEIGHT] - 1] // _FAN
    simd.prefetch(1, tree.marks[leaf])
    simd.prefetch(_LEAF, tree.leaves[leaf, 0])
    for channel in range(len(tree.totals)):
        simd.prefetch(_LEAF, tree.leaves[leaf, 1 + channel])
        simd.prefetch(_ROW, tree.moments[parent, channel])


@inlined
def _current(tree: TreeStore, mix: Mix, stamp: int, epoch: int) -> Mix:
    return mix if stamp == epoch else pull_back(mix, since(tree.log, stamp, epoch))


@inlined
def _refresh(tree: TreeStore, integers: np.ndarray, channels: Floats) -> None:
    if integers[_STAMP] != tree.header[_EPOCH]:
        fold_rows(channels, since(tree.log, integers[_STAMP], tree.header[_EPOCH]))
        integers[_STAMP] = tree.header[_EPOCH]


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
    place = simd.count_at_most(_LEAF, leaf[0], x)
    if place and leaf[0, place - 1] == x:
        for channel in range(len(leaf) - 1):
            leaf[1 + channel, place - 1] += _pick(amounts, channel)
        return
    simd.insert(_LEAF, leaf[0], place, x)
    for channel in range(len(leaf) - 1):
        simd.insert(_LEAF, leaf[1 + channel], place, _pick(amounts, channel))
    mark[_COUNT] += 1


@jit
def _make_room(tree: TreeStore, x: float) -> None:
    """Split the leaf of x. Full nodes are split on the way down, so a parent always has room."""
    if tree.links[tree.header[_ROOT], _COUNT] == _FAN:
        _raise_root(tree)
    node = tree.header[_ROOT]
    for level in range(tree.header[_HEIGHT], 0, -1):
        _refresh(tree, tree.links[node], tree.moments[node])
        slot = _slot(tree, node, x)
        if level == 1:
            _split_leaf(tree, node, slot)
        elif tree.links[tree.links[node, _CHILD + slot], _COUNT] == _FAN:
            _split_node(tree, node, slot)
        node = tree.links[node, _CHILD + _slot(tree, node, x)]


@inlined
def _new_node(tree: TreeStore, count: int) -> int:
    node = tree.header[_NODES]
    tree.header[_NODES] += 1
    tree.links[node, _STAMP], tree.links[node, _COUNT] = tree.header[_EPOCH], count
    for j in range(_FAN):
        tree.keys[node, j] = np.inf
    return node


@jit
def _raise_root(tree: TreeStore) -> None:
    root = _new_node(tree, 1)
    tree.keys[root, 0], tree.links[root, _CHILD] = -1.0, tree.header[_ROOT]
    tree.header[_ROOT] = root
    tree.header[_HEIGHT] += 1


@inlined
def _adopt(tree: TreeStore, parent: int, slot: int, key: float, child: int) -> None:
    """Put a child after ``slot``. The caller adds the moments that are left in ``slot``."""
    keys, links = tree.keys[parent], tree.links[parent]
    for j in range(links[_COUNT], slot, -1):
        keys[j], links[_CHILD + j] = keys[j - 1], links[_CHILD + j - 1]
        for row in tree.moments[parent]:
            for power in range(4):
                row[4 * j + power] = row[4 * (j - 1) + power]
    keys[slot + 1], links[_CHILD + slot + 1] = key, child
    links[_COUNT] += 1


@jit
def _split_node(tree: TreeStore, parent: int, slot: int) -> None:
    old, half = tree.links[parent, _CHILD + slot], _FAN // 2
    _refresh(tree, tree.links[old], tree.moments[old])
    new = _new_node(tree, half)
    _adopt(tree, parent, slot, tree.keys[old, half], new)
    tree.links[old, _COUNT] = half
    for j in range(half):
        tree.keys[new, j], tree.keys[old, half + j] = tree.keys[old, half + j], np.inf
        tree.links[new, _CHILD + j] = tree.links[old, _CHILD + half + j]
    for channel in range(len(tree.totals)):
        row = tree.moments[old, channel]
        for power in range(4):
            left = row[4 * half + power]
            tree.moments[parent, channel, 4 * (slot + 1) + power] += left
            for j in range(half):
                tree.moments[new, channel, 4 * j + power] = row[4 * (half + j) + power] - left


@jit
def _split_leaf(tree: TreeStore, parent: int, slot: int) -> None:
    old, new, half = tree.links[parent, _CHILD + slot], tree.header[_LEAVES], _LEAF // 2
    left, right = tree.leaves[old], tree.leaves[new]
    _refresh(tree, tree.marks[old], left[1:])
    tree.header[_LEAVES] += 1
    tree.marks[new, _STAMP] = tree.header[_EPOCH]
    tree.marks[old, _COUNT] = tree.marks[new, _COUNT] = half
    _adopt(tree, parent, slot, left[0, half], new)
    for row in range(len(left)):
        for j in range(half):
            right[row, j] = left[row, half + j]
            left[row, half + j] = right[row, half + j] = 0.0 if row else np.inf
    for channel in range(len(tree.totals)):
        for j in range(half):
            term = left[1 + channel, j]
            for power in range(4):
                tree.moments[parent, channel, 4 * (slot + 1) + power] += term
                term *= left[0, j]


class SplineTree(Representation):
    def __init__(self, order: int, channels: int) -> None:
        tree = self._tree = TreeStore(
            header=np.array([order, 0, 1, 1, 1, 0], np.int64),
            totals=np.zeros((channels, 5)),
            keys=np.full((1, _FAN), np.inf),
            links=np.zeros((1, _CHILD + _FAN), np.int64),
            moments=np.zeros((1, channels, 4 * _FAN)),
            leaves=np.zeros((1, 1 + channels, _LEAF)),
            marks=np.zeros((1, 2), np.int64),
            log=new_log(),
            paths=_no_paths(),
        )
        tree.keys[0, 0], tree.links[0, _COUNT], tree.leaves[0, 0] = -1.0, 1, np.inf
        self._reserved = 0

    def open(self, points: Floats) -> tuple[TreeStore, np.ndarray]:
        steps = len(points) // 2
        if steps > self._reserved:
            self._reserve(max(steps, 256))
        self._reserved -= steps
        return self._tree, points

    def _reserve(self, steps: int) -> None:
        """Make room for the worst that this many steps can do."""
        tree = self._tree
        _, _, height, nodes, leaves, epoch = tree.header.tolist()
        # A step splits at most one leaf and one node a level, and each is at least half full.
        leaves += min(steps, leaves + 2 * steps // _LEAF + 1)
        nodes = max(nodes, leaves // (_FAN // 2 - 1)) + height + 8
        self._tree = tree._replace(
            keys=with_room(tree.keys, nodes),
            links=with_room(tree.links, nodes),
            moments=with_room(tree.moments, nodes),
            leaves=with_room(tree.leaves, leaves),
            marks=with_room(tree.marks, leaves),
            log=with_room(tree.log, epoch + 1 + steps),
        )
        self._reserved = steps

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        values = np.empty(len(points))
        evaluate_store(self._tree._replace(paths=_no_paths()), points, mix, values)
        return values

    def state(self) -> State:
        tree = self._tree
        nodes, leaves, epoch = tree.header[_NODES:]
        return {
            "header": tree.header,
            "totals": tree.totals,
            "keys": tree.keys[:nodes],
            "links": tree.links[:nodes],
            "moments": tree.moments[:nodes],
            "leaves": tree.leaves[:leaves],
            "marks": tree.marks[:leaves],
            "epochs": tree.log[: epoch + 1],
        }

    def restore(self, saved: Reader) -> None:
        header, channels = saved.array("header", 6, dtype=np.int64), len(self._tree.totals)
        require(header[_ORDER] == self._tree.header[_ORDER], "order")
        nodes, leaves = header[_NODES], header[_LEAVES]
        tree = TreeStore(
            header=header,
            totals=saved.array("totals", channels, 5),
            keys=saved.array("keys", nodes, _FAN, padded=True),
            links=saved.array("links", nodes, _CHILD + _FAN, dtype=np.int64),
            moments=saved.array("moments", nodes, channels, 4 * _FAN),
            leaves=saved.array("leaves", leaves, 1 + channels, _LEAF, padded=True),
            marks=saved.array("marks", leaves, 2, dtype=np.int64),
            log=read_log(saved),
            paths=_no_paths(),
        )
        _check(tree)
        self._tree, self._reserved = tree, 0


def _no_paths() -> np.ndarray:
    return np.zeros((_PATHS, _LONGEST), np.int64)


def _check(tree: TreeStore) -> None:
    """Refuse a tree on which a search or an insertion could leave the arrays."""
    _, root, height, nodes, leaves, epoch = tree.header.tolist()
    require(0 <= root < nodes and 1 <= height < _LONGEST - _LEVELS and epoch == len(tree.log) - 1, "header")
    require(np.isfinite(tree.leaves[:, 1:]).all(), "coefficients")
    level, lows, highs = np.array([root]), np.array([-1.0]), np.array([np.inf])
    seen: list[int] = []
    for depth in range(height + 1):
        inner = depth < height
        integers, keys = (tree.links, tree.keys) if inner else (tree.marks, tree.leaves[:, 0])
        require(((level >= 0) & (level < len(keys))).all() and len(level) <= len(keys), "links")
        stamps, counts, keys = integers[level, _STAMP], integers[level, _COUNT], keys[level]
        used = np.arange(keys.shape[1]) < counts[:, None]
        least = int(inner) if len(level) == 1 else keys.shape[1] // 2
        require(((stamps >= 0) & (stamps <= epoch)).all(), "stamps")
        require(((counts >= least) & (counts <= keys.shape[1])).all(), "counts")
        require(((keys < highs[:, None]) == used).all() and np.isinf(keys[~used]).all(), "keys")
        require(((keys[:, :-1] < keys[:, 1:]) | ~used[:, 1:]).all(), "order of keys")
        require((keys[:, 0] == lows if inner else keys[:, 0] >= lows).all(), "ranges")
        if inner:
            seen.extend(level)
            level, lows = integers[level, _CHILD:][used], keys[used]
            highs = np.r_[lows[1:], np.inf]
    require(
        len(set(seen)) == len(seen) == nodes and len(set(level)) == len(level) == leaves, "tree"
    )
