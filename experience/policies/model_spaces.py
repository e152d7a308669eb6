"""Compare a log with the spaces that a model says it was made for."""

from typing import Any

import numpy as np
from gymnasium import Space

from kerneltd.core.printing import brief
from kerneltd.core.types import Floats
from kerneltd.experience.action_spaces import bounds_of, copied
from kerneltd.experience.logged_actions import MISMATCH_FIX, LoggedActions

_MAX_OUTSIDE = 0.1  # the share of steps allowed out of bounds, since envs do overstep their own


def outside(rows: Floats, space: Space[Any] | None, what: str, names: Any) -> list[str]:
    """A warning, in a list, if many observations or actions are outside the model's space."""
    if space is None or (own := copied(space)) is None:
        return []
    low, high, _ = bounds_of(own)
    if len(low) != rows.shape[1]:
        raise ValueError(
            f"the model's {what} are {space}, of {len(low)} numbers, but the log's have "
            f"{rows.shape[1]}: use a model that was made for them"
        )
    slack = 1e-6 * np.abs(rows)  # of single precision
    beyond = (rows < low - slack) | (rows > high + slack)
    if (share := beyond.any(axis=1).mean()) <= _MAX_OUTSIDE:
        return []
    k = int(beyond.sum(axis=0).argmax())
    return [
        f"{share:.0%} of the logged {what} are outside the model's own space: "
        f"{repr(names[k]) if len(names) == len(low) else f'number {k}'} runs from "
        f"{brief(rows[:, k].min())} to {brief(rows[:, k].max())} in the log, and from "
        f"{brief(low[k])} to {brief(high[k])} for the model. Put the log on the model's scale"
    ]


def with_models_space(actions: LoggedActions, space: Space[Any] | None) -> LoggedActions:
    """Check the logged actions against the model's space, and adopt it if the log has none."""
    if space is None or (own := copied(space)) is None:
        return actions
    low, high, whole = bounds_of(own)
    if actions.is_one_hot and len(low) == 1 and high[0] + 1 == actions.width:
        return actions
    if len(low) == actions.width and not actions.labels and actions.space is None:
        is_inside = ((actions.rows >= low) & (actions.rows <= high) & (actions.rows % 1 == 0)).all()
        if is_inside or not whole.any():
            return LoggedActions.of(actions.rows, (), own)
    elif len(low) == actions.width and whole.all() == (actions.known is not None):
        if not whole.all():
            return actions
        if not isinstance(actions.space, Space):
            actions.columns(int(np.prod(high - low + 1)))  # which refuses another number of actions
            return actions
        if np.array_equal(bounds_of(actions.space)[:2], (low, high)):
            return actions
    logged = (
        actions.space or actions.labels or f"from {actions.rows.min():g} to {actions.rows.max():g}"
    )
    raise ValueError(f"the model's actions are {space}, but the log's are {logged}: {MISMATCH_FIX}")
