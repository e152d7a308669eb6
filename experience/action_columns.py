"""Check the actions of a batch, and their probabilities, as people pass them."""

from typing import Any

import numpy as np

from kerneltd.core.arguments import as_column
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.action_spaces import in_space, labels_of
from kerneltd.experience.observations import as_batch, as_points
from kerneltd.experience.tables.named import Block
from kerneltd.experience.tables.table import from_mapping


def as_actions(actions: Any, count: int, space: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    batch, labels = as_batch("actions", actions).copy(), tuple[str, ...]()
    if batch.dtype.kind in "US":
        block = Block(from_mapping({}, "the batch"), {"actions": batch})
        block.require_complete()
        batch, labels = block.array(), tuple(block.schema.categories.get("actions", ()))
    if len(as_points("actions", batch)) != count:
        raise ValueError(f"there are {len(batch)} actions for {count} transitions: give one each")
    return (batch, labels) if space is None else (in_space(batch, labels, space), labels_of(space))


def as_action_probabilities(given: Any, actions: np.ndarray | None) -> Floats:
    if actions is None:
        raise ValueError("action_probabilities are those of the actions: give actions too")
    found = as_column("action_probabilities", given, len(actions)).copy()
    if (bad := impossible_probabilities(found, actions)).any():
        raise ValueError(
            f"action_probabilities has {found[bad][0]:g} at index {bad.argmax()}: give "
            "probabilities, not their logarithms or percentages"
        )
    return found


def impossible_probabilities(probabilities: Floats, actions: np.ndarray) -> Flags:
    """A density may be above one, but not the probability of a discrete action."""
    return (probabilities < 0) | ((probabilities > 1 + 1e-6) & (actions.dtype.kind in "biu"))
