"""The rows of a preallocated buffer that were never written."""

import numpy as np

from kerneltd.core.types import Flags

_SIGNIFICANCE = 1e-4  # the p-value below which a run of blank rows is taken to be unwritten

UNFILLED = "{count} rows, from {first}, hold only zeros, as the unfilled part of a buffer does"


def unfilled_rows(blank: Flags, at_zero: Flags, led_to: Flags | None) -> Flags:
    """Blank rows that end the buffer, or each of its equal parts, and cannot be real steps.

    ``at_zero`` marks the rows whose state is zero. ``led_to`` marks those to which the row before
    leads, or is None if the successors are not known.
    """
    found, count = np.zeros(len(blank), bool), len(blank)
    if not blank[-1] or blank.all():
        return found
    starts, stops = np.flatnonzero(np.diff(np.r_[False, blank, False])).reshape(-1, 2).T
    for parts in (k for k in range(min(len(stops), 1024), 0, -1) if count % k == 0):
        edges = np.arange(1, parts + 1) * (size := count // parts)
        runs = stops.searchsorted(edges)
        if (
            not blank[edges - 1].all()
            or len(set(runs)) < parts
            or (starts[runs] <= edges - size).any()
        ):
            continue
        found[:] = False
        for start, edge in zip(starts[runs], edges, strict=True):
            found[start:edge] = True
        real, shortest = blank & ~found, (edges - starts[runs]).min()
        if not real.any() and led_to is not None and led_to[starts[runs]].all():
            break  # The zeros are a real absorbing state.
        is_new = not (at_zero & ~found).any() and (shortest > 1 or led_to is not None)
        repeats = np.count_nonzero(real[1:] & real[:-1])
        stay_probability = (repeats + 1) / (np.count_nonzero(real) + 2)
        if is_new or stay_probability**shortest < _SIGNIFICANCE:
            return found
    return np.zeros(count, bool)
