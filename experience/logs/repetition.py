"""Weights count like episodes, so a weighted log is the log with its episodes repeated.

Every estimator, check and split then counts them, and none can overlook them.
"""

from dataclasses import replace

import numpy as np

from kerneltd.core.types import Floats, Indices
from kerneltd.experience.episodes import Positions
from kerneltd.experience.observations import as_points, distinct
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import changed, details_of, positions_of

MOST_STEPS = 1_000_000  # to which a log is repeated, which counts fit in a few seconds
_MANY = 10  # episodes for each row, which would hardly all earn the same fraction


def repeated(steps: Steps, counts: Floats, column: str) -> Steps:
    """Repeat each episode as often as ``counts``, which is by step, says.

    If that makes too many steps, each copy stands for several episodes, and the context says by how
    much that lowers its variance.
    """
    positions, details = positions_of(steps.rows), details_of(steps.rows)
    first = np.flatnonzero(np.r_[True, np.diff(positions.episode) != 0])
    lengths = np.diff(first, append=len(steps))
    stands_for = max(counts.sum() / max(MOST_STEPS, len(steps)), 1.0)
    copies, variance_shares = _rounded(counts[first], stands_for)

    source = np.arange(len(first)).repeat(copies)
    if len(distinct(steps.rows[first].points()[0])[0]) <= len(first) / 2:
        # A summary table is sorted by outcome, so a part of it in that order would be no sample.
        times = [details.context.column(x, len(steps))[first][source] for x in ("time", "date")]
        source = source[np.lexsort([np.random.default_rng(0).random(len(source)), *times])]
    episode = np.arange(len(source)).repeat(lengths[source])
    offsets = np.cumsum(lengths[source]) - lengths[source]
    rows = (first[source] - offsets)[episode] + np.arange(len(episode))

    context = details.context[rows]
    if stands_for > 1:
        context = replace(context, variance_share=variance_shares[source][episode])
    doubts = details.reading.doubts
    if _may_be_averages(steps, counts):
        doubts = [
            *doubts,
            f"the rewards look like averages over the episodes that {column!r} counts. If "
            "they are, the log lacks their spread and the interval is too narrow. "
            "Give a row for each outcome",
        ]
    reading = replace(details.reading, doubts=doubts, weighted_episodes=int(counts[first].sum()))
    places = Positions(episode, positions.step[rows], positions.start_missing[rows])
    data = changed(
        steps.rows[rows], positions=places, context=context, reading=reading, order_checked=True
    )
    return Steps(data, steps.no_successor[rows])


def _rounded(counts: Floats, stands_for: float) -> tuple[Indices, Floats]:
    """Each episode's number of copies, by unbiased rounding, and each copy's share of variance.

    A copy has 1 / ``stands_for`` of an episode's variance. Rounding adds f(1 − f) for a fraction f,
    which the episode's copies share.
    """
    wanted = counts / stands_for
    fractions = wanted % 1
    copies = wanted.astype(np.intp) + (np.random.default_rng(0).random(len(wanted)) < fractions)
    return copies, 1 / stands_for + fractions * (1 - fractions) / wanted.clip(min=1e-300)


def _may_be_averages(steps: Steps, counts: Floats) -> bool:
    """Whether fractional rewards of many episodes each lack the look of separate outcomes."""
    data = steps.rows
    if np.median(counts) < _MANY or not (data.rewards % 1).any():
        return False
    if np.allclose(totals := data.rewards * counts, totals.round(), 0, 1e-6) and (counts % 2).any():
        return True  # They are counts of successes, divided by the weights.
    context = details_of(data).context.arrays
    parts = [x[:, None] for name, x in context.items() if name in ("date", "time", "cluster")]
    parts += [] if data.actions is None else [as_points("actions", data.actions)]
    pairs = np.nan_to_num(np.hstack([data.points()[0], *parts]))
    if len(np.unique(data.rewards)) > max(len(data) / 2, _MANY / 2):
        return True  # Outcomes that many episodes share would recur.
    return len(distinct(pairs)[0]) == len(distinct(np.c_[pairs, data.rewards])[0])
