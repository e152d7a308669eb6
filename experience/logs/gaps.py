"""Fill the gaps in observations by carrying the last value forward."""

from collections.abc import Collection

import numpy as np

from kerneltd.core.types import Flags, Floats


def carry_forward(
    here: Floats, there: Floats | None, last: Flags, categories: Collection[int]
) -> None:
    """Fill the NaNs of (n, width) arrays in place. ``last`` marks each episode's last row.

    Before a column's first value in an episode comes its median, or for a category the commonest
    label. A last successor that is missing altogether stays so.
    """
    goes_on = np.flatnonzero(~last[:-1])
    is_unknown = np.zeros(len(last), bool) if there is None else np.isnan(there).all(axis=1)
    for place in range(here.shape[1]):
        column = here[:, place]
        if there is not None:  # The step before may have recorded it.
            before = goes_on[np.isnan(column[goes_on + 1])]
            column[before + 1] = there[before, place]
        if (missing := np.isnan(column)).any() and not missing.all():
            present = column[~missing]
            is_label = place in categories
            usual = np.bincount(present.astype(int)).argmax() if is_label else np.median(present)
            first = np.r_[True, last[:-1]]
            column[first & missing] = usual
            column[:] = column[np.maximum.accumulate(np.arange(len(column)) * (first | ~missing))]
        if there is not None:
            following = column.copy()
            following[goes_on] = column[goes_on + 1]
            gaps = np.isnan(there[:, place]) & ~(is_unknown & last)
            there[gaps, place] = following[gaps]
