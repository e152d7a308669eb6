"""The order of a log's episodes. Folds are stretches of it, so it decides what is held out."""

import numpy as np

from kerneltd.agents.offpolicy.episodes import LEAST_GROUPS
from kerneltd.experience.context import independent_units
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import changed, details_of, flat_views, with_positions


def arranged(steps: Steps) -> Steps:
    """Put each cluster's episodes together, and shuffle a log that is in the order of something.

    A fold of a log in the order of time would otherwise be a period that the other folds lack. The
    last episode's cluster stays last, as the log may stop in the middle of that episode.
    """
    context = details_of(steps.rows).context
    is_timed = context.date is not None or context.time is not None
    if context.cluster is None and not (is_timed or _is_sorted(steps)):
        return steps
    data = with_positions(steps.rows)
    units = independent_units(data.episode, context)
    if context.cluster is None and units.max() + 1 < LEAST_GROUPS:
        return steps
    _, first_rows = np.unique(units, return_index=True)
    places = np.random.default_rng(0).permutation(len(first_rows))[first_rows.argsort().argsort()]
    places[units[-1]] = len(places)
    rows = np.argsort(places[units], kind="stable")
    is_checked = details_of(data).order_checked
    return Steps(changed(data[rows], order_checked=is_checked), steps.no_successor[rows])


def _is_sorted(steps: Steps) -> bool:
    """Whether the episodes are in the order of one of their first observations."""
    first = flat_views(steps.rows)[0][steps.rows.starts()]
    rises, falls = (first[1:] > first[:-1]).any(axis=0), (first[1:] < first[:-1]).any(axis=0)
    return bool((rises != falls).any())
