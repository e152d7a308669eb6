"""Absorb a map in O(1), for representations too large to sweep each time.

Each map starts an *epoch* and is only logged. An entry remembers the epoch in which it was last
written, and catches up through the composition of the maps logged since. The compositions involve
no division, so they neither cancel nor overflow however strong the shrinkage.

Row e of the log holds the map that began epoch e, the composition of the maps of epochs
``jump + 1 … e``, and ``jump``. The jumps are skew-binary, so a catch-up takes O(log) of them.
"""

import numpy as np

from kerneltd.agents.compiled import inlined, jit
from kerneltd.agents.representations.base import IDENTITY, Map, compose, read_map, write_map
from kerneltd.agents.saving.state import Reader, require
from kerneltd.core.types import Floats

_SINGLE, _RANGE, _JUMP, _COLUMNS = 0, 6, 12, 13


def new_log() -> Floats:
    return np.zeros((1, _COLUMNS))


def read_log(saved: Reader) -> Floats:
    log = saved.array("epochs", None, _COLUMNS)
    jumps = log[:, _JUMP]
    backward = (jumps >= 0) & (jumps < np.arange(len(log)).clip(min=1))
    require(len(log) and backward.all(), "epochs")
    return log


@jit
def begin_epoch(log: Floats, epoch: int, lazy: Map) -> None:
    write_map(log[epoch], _SINGLE, lazy)
    jump = epoch - 1
    middle = int(log[jump, _JUMP])
    far = int(log[middle, _JUMP])
    if jump > 0 and jump - middle == middle - far:
        lazy = compose(compose(lazy, read_map(log[jump], _RANGE)), read_map(log[middle], _RANGE))
        jump = far
    write_map(log[epoch], _RANGE, lazy)
    log[epoch, _JUMP] = jump


@inlined
def since(log: Floats, stamp: int, epoch: int) -> Map:
    """The map that brings an entry written in epoch ``stamp`` up to ``epoch``."""
    lazy = IDENTITY
    while epoch > stamp:
        jump = int(log[epoch, _JUMP])
        lazy = compose(lazy, read_map(log[epoch], _RANGE if jump >= stamp else _SINGLE))
        epoch = jump if jump >= stamp else epoch - 1
    return lazy
