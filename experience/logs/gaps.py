"""Fill the gaps in observations by carrying the last value forward."""

from collections.abc import Collection

import numpy as np

from kerneltd.core.types import Flags, Floats


def carry_forward(
    states: Floats, next_states: Floats | None, last: Flags, categories: Collection[int]
) -> None:
    """Fill the NaNs of (n, width) arrays in place. ``last`` marks each episode's last row.

    Before a column's first value in an episode comes its median, or for a category the commonest
    label. A last successor that is missing altogether stays so.
    """
    continuing = np.flatnonzero(~last[:-1])
    is_unknown = (
        np.zeros(len(last), bool) if next_states is None else np.isnan(next_states).all(axis=1)
    )
    for dimension in range(states.shape[1]):
        column = states[:, dimension]
        if next_states is not None:  # The step before may have recorded it.
            before = continuing[np.isnan(column[continuing + 1])]
            column[before + 1] = next_states[before, dimension]
        if (missing := np.isnan(column)).any() and not missing.all():
            present = column[~missing]
            is_label = dimension in categories
            default = np.bincount(present.astype(int)).argmax() if is_label else np.median(present)
            first = np.r_[True, last[:-1]]
            column[first & missing] = default
            column[:] = column[np.maximum.accumulate(np.arange(len(column)) * (first | ~missing))]
        if next_states is not None:
            following = column.copy()
            following[continuing] = column[continuing + 1]
            gaps = np.isnan(next_states[:, dimension]) & ~(is_unknown & last)
            next_states[gaps, dimension] = following[gaps]
