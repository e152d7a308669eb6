"""Take rows out of a log, and keep what they still tell."""

import numpy as np

from kerneltd.core.types import Flags
from kerneltd.experience.transitions import Transitions, changed, flat_views, follows_on, notes_of


def without_rows(data: Transitions, rows: Flags) -> Transitions:
    if not rows.any():
        return data
    only_last = rows.argmax() == len(rows) - 1  # which needs no copy
    return changed(
        data[:-1] if only_last else data[~rows], lone_rewards=notes_of(data).lone_rewards
    )


def without_successors(data: Transitions, rows: Flags) -> Transitions:
    """These rows end cut episodes, but their successors are not known, so they are no transitions.

    The row before each becomes the cut one. Their rewards still count toward `episode_returns`.
    """
    if not rows.any():
        return data
    notes, is_first = notes_of(data), np.r_[True, data.ends()[:-1]]
    followed = np.flatnonzero(rows & ~is_first)
    final = (
        np.full(len(data), np.nan) if notes.final_rewards is None else notes.final_rewards.copy()
    )
    truncated = data.truncated.copy()
    final[followed - 1], truncated[followed - 1] = data.rewards[followed], True
    lone = np.r_[
        () if notes.lone_rewards is None else notes.lone_rewards, data.rewards[rows & data.starts()]
    ]
    return without_rows(
        changed(
            data,
            {"truncated": truncated},
            final_rewards=final,
            lone_rewards=lone if len(lone) else None,
        ),
        rows,
    )


def cut_at(data: Transitions, limit: int) -> Transitions:
    """Episodes that end at this length were cut by a time limit, whatever their flags say."""
    late = (ages(data) == limit) & data.terminated
    stand_ins = np.equal(*flat_views(data)).all(axis=1), np.r_[follows_on(data), True]
    unknown = late & any(rows[late].all() for rows in stand_ins)
    flags = {"terminated": data.terminated & ~late, "truncated": data.truncated | late}
    return without_successors(changed(data, flags), unknown)


def ages(data: Transitions) -> np.ndarray:
    """Each row's number within its trajectory, counted from 1."""
    rows = np.arange(len(data))
    return rows + 1 - np.maximum.accumulate(rows * np.r_[True, data.ends()[:-1]])
