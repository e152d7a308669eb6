"""Decisions whose outcome was lost. They count among the cases, and teach a fit nothing."""

import numpy as np

from kerneltd.core.types import Flags
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import changed, details_of


def lost_outcomes(steps: Steps) -> Flags:
    """Mark those decisions: single ones, and the last of episodes that all have one length.

    Elsewhere, a record that was cut shows that its episode went on.
    """
    data, details = steps.rows, details_of(steps.rows)
    is_lost = details.context.column("is_lost", len(data))
    if None not in details.reading.outcomes.values() or not data.terminated.any():
        return is_lost
    is_final = (step := data.step) == step.max()
    has_one_length = (is_final == (data.terminated | (is_final & steps.no_successor))).all()
    return is_lost | (is_final & steps.no_successor & has_one_length)


def with_stand_ins(steps: Steps, is_lost: Flags) -> Steps:
    """End those steps, with rewards drawn from the known ones.

    No fit gives them weight. They keep the rewards' range and spread what they are without them.
    """
    data = steps.rows
    if not is_lost.any():
        return steps
    rewards, known = (
        data.rewards.copy(),
        data.rewards[data.terminated if data.terminated.any() else ~is_lost],
    )
    rewards[is_lost] = np.random.default_rng(0).choice(known, is_lost.sum())
    flags = {"terminated": data.terminated | is_lost, "truncated": data.truncated & ~is_lost}
    return Steps(changed(data, flags | {"rewards": rewards}), steps.no_successor & ~is_lost)
