"""The owner of a spline tree's arrays: it grows, saves and checks what `tree_store` works on."""

import numpy as np

from kerneltd.agents.representations.base import Mix, Representation, evaluate_store
from kerneltd.agents.representations.epochs import new_log, read_log
from kerneltd.agents.representations.tree_store import (
    CHILD,
    COUNT,
    FAN,
    LEAF,
    LEAVES,
    LEVELS,
    LONGEST,
    NODES,
    ORDER,
    PATHS,
    ROW,
    STAMP,
    TreeStore,
)
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.arrays import ensure_capacity
from kerneltd.core.types import Floats


class SplineTree(Representation):
    fixed_types = True

    def __init__(self, order: int, channels: int) -> None:
        tree = self._tree = TreeStore(
            channels=tuple(range(channels)),
            header=np.array([order, 0, 1, 1, 1, 0], np.int64),
            totals=np.zeros((channels, 5)),
            keys=np.full((1, FAN), np.inf),
            links=np.zeros((1, CHILD + FAN), np.int64),
            moments=np.zeros((1, channels, ROW)),
            leaves=np.zeros((1, 1 + channels, LEAF)),
            marks=np.zeros((1, 2), np.int64),
            log=new_log(),
            paths=_no_paths(),
        )
        tree.keys[0, 0], tree.links[0, COUNT], tree.leaves[0, 0] = -1.0, 1, np.inf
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
        most_leaves = leaves + min(steps, leaves + 2 * steps // LEAF + 1)
        most_nodes = max(nodes, most_leaves // (FAN // 2 - 1)) + height + 8
        self._tree = tree._replace(
            keys=ensure_capacity(tree.keys, most_nodes, nodes),
            links=ensure_capacity(tree.links, most_nodes, nodes),
            moments=ensure_capacity(tree.moments, most_nodes, nodes),
            leaves=ensure_capacity(tree.leaves, most_leaves, leaves),
            marks=ensure_capacity(tree.marks, most_leaves, leaves),
            log=ensure_capacity(tree.log, epoch + 1 + steps, epoch + 1),
        )
        self._reserved = steps

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        values = np.empty(len(points))
        evaluate_store(self._tree._replace(paths=_no_paths()), points, mix, values)
        return values

    def state(self) -> State:
        tree = self._tree
        nodes, leaves, epoch = tree.header[NODES:]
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
        require(header[ORDER] == self._tree.header[ORDER], "order")
        nodes, leaves = header[NODES], header[LEAVES]
        tree = TreeStore(
            channels=self._tree.channels,
            header=header,
            totals=saved.array("totals", channels, 5),
            keys=saved.array("keys", nodes, FAN, padded=True),
            links=saved.array("links", nodes, CHILD + FAN, dtype=np.int64),
            moments=saved.array("moments", nodes, channels, ROW),
            leaves=saved.array("leaves", leaves, 1 + channels, LEAF, padded=True),
            marks=saved.array("marks", leaves, 2, dtype=np.int64),
            log=read_log(saved),
            paths=_no_paths(),
        )
        _check(tree)
        self._tree, self._reserved = tree, 0


def _no_paths() -> np.ndarray:
    return np.zeros((PATHS, LONGEST), np.int64)


def _check(tree: TreeStore) -> None:
    """Refuse a tree on which a search or an insertion could leave the arrays."""
    _, root, height, nodes, leaves, epoch = tree.header.tolist()
    require(
        0 <= root < nodes and 1 <= height < LONGEST - LEVELS and epoch == len(tree.log) - 1,
        "header",
    )
    require(np.isfinite(tree.leaves[:, 1:]).all(), "coefficients")
    level, lows, highs = np.array([root]), np.array([-1.0]), np.array([np.inf])
    seen: list[int] = []
    for depth in range(height + 1):
        inner = depth < height
        integers, keys = (tree.links, tree.keys) if inner else (tree.marks, tree.leaves[:, 0])
        require(((level >= 0) & (level < len(keys))).all() and len(level) <= len(keys), "links")
        stamps, counts, keys = integers[level, STAMP], integers[level, COUNT], keys[level]
        used = np.arange(keys.shape[1]) < counts[:, None]
        least = int(inner) if len(level) == 1 else keys.shape[1] // 2
        require(((stamps >= 0) & (stamps <= epoch)).all(), "stamps")
        require(((counts >= least) & (counts <= keys.shape[1])).all(), "counts")
        require(((keys < highs[:, None]) == used).all() and np.isinf(keys[~used]).all(), "keys")
        require(((keys[:, :-1] < keys[:, 1:]) | ~used[:, 1:]).all(), "order of keys")
        require((keys[:, 0] == lows if inner else keys[:, 0] >= lows).all(), "ranges")
        if inner:
            seen.extend(level)
            level, lows = integers[level, CHILD:][used], keys[used]
            highs = np.r_[lows[1:], np.inf]
    require(
        len(set(seen)) == len(seen) == nodes and len(set(level)) == len(level) == leaves, "tree"
    )
