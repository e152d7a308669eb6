"""Tile-coded TD(λ) on the active tiles alone, for grids of far more tiles than `LinearTD` takes."""

import itertools

import numba
import numpy as np

from kerneltd.agents.baselines.features import TileCoding, active_tiles

TILINGS = 16
TILES = 2, 4, 8, 16  # along each dimension
STEP_SIZES = 2.0 ** np.arange(-7, 1)  # of all the tilings together
TRACE_DECAYS = 0, 0.7, 0.9, 0.96
_FAINT = 1e-4  # the trace at which a step is dropped


@numba.njit(cache=True)
def _learn(here, there, rewards, discounts, ends, queries, stops, size, step_size, decay):
    weights, values, first = np.zeros(size), np.zeros((len(stops), len(queries))), 0
    for t in range(stops[-1]):
        error = rewards[t] + discounts[t] * weights[there[t]].sum() - weights[here[t]].sum()
        past, trace = t, 1.0
        while past >= first and trace > _FAINT:
            for tile in here[past]:
                weights[tile] += step_size / TILINGS * error * trace
            past, trace = past - 1, trace * decay
        first = t + 1 if ends[t] else first
        for point in np.flatnonzero(stops == t + 1):
            for i, query in enumerate(queries):
                values[point, i] = weights[query].sum()
    return values


def tile_td(data, gamma, queries, stops):
    """For each setting of the grid, the values of the queries after each of the ``stops`` steps."""
    here, there = data.points()
    points, bounds = np.r_[here, there, queries], (here.min(axis=0), here.max(axis=0))
    outcomes = data.rewards, gamma * ~data.terminated, data.ends()
    for tiles in TILES:
        used, numbers = np.unique(
            active_tiles(TileCoding(*bounds, tiles, TILINGS), points), return_inverse=True
        )
        *steps, asked = np.split(numbers.reshape(-1, TILINGS), [len(data), 2 * len(data)])
        for step_size, decay in itertools.product(STEP_SIZES, TRACE_DECAYS):
            settings = len(used), step_size, gamma * decay
            yield _learn(*steps, *outcomes, asked, np.array(stops), *settings)
