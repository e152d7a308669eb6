"""Read a spline expansion of format version 1, which held its centres in a B+ tree."""

import numpy as np

from kerneltd.agents.representations.base import absorb_rows
from kerneltd.agents.representations.epochs import read_log, since
from kerneltd.agents.saving.state import Reader, require
from kerneltd.core.types import Floats


def centres_of_version_1(saved: Reader, order: int, channels: int) -> Floats:
    """Sorted rows of a position and its coefficients. The leaves alone hold them all.

    A leaf has 32 places, with +∞ in the unused ones, and has absorbed the maps up to its stamp.
    """
    require(saved.array("header", 6, dtype=np.int64)[0] == order, "order")
    leaves, log = saved.array("leaves", None, 1 + channels, 32, padded=True).copy(), read_log(saved)
    stamps = saved.array("marks", len(leaves), 2, dtype=np.int64)[:, 0]
    require(((stamps >= 0) & (stamps < len(log))).all(), "stamps")
    for leaf, stamp in zip(leaves, stamps.tolist(), strict=True):
        absorb_rows(leaf[1:], since(log, stamp, len(log) - 1))
    rows = leaves.transpose(0, 2, 1)[np.isfinite(leaves[:, 0])]
    require(np.isfinite(rows).all() and (np.abs(rows[:, 0]) <= 0.5).all(), "centres")
    return rows[rows[:, 0].argsort()]
