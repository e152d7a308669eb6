"""A table's actions, and the probabilities that the logging policy gave them."""

from typing import Any

import numpy as np

from kerneltd.core.types import Floats, Indices
from kerneltd.experience.action_columns import impossible_probabilities
from kerneltd.experience.action_spaces import Declared, are_one_hot, in_space, labels_of
from kerneltd.experience.logs.columns import LogColumns


def read_actions(
    columns: LogColumns, rows: Indices
) -> tuple[Any, tuple[str, ...], Declared | None]:
    """The actions in these rows, their labels and their space, as far as those are known."""
    space = columns.options.action_space
    if "actions" not in columns.roles:
        if space is not None:
            raise ValueError(
                f"action_space is given, but {columns.table.origin} has no column of actions: name "
                "it with columns={'actions': NAME}"
            )
        return None, (), None
    block = columns.block("actions")
    if block.schema.categories and len(block.parts) > 1:
        raise ValueError(
            "an action of several columns must be numbers: join the text into one column"
        )
    block.require_complete(rows)
    actions, labels = block.array(rows), tuple(next(iter(block.schema.categories.values()), ()))
    is_column = actions.ndim == 1 and (columns.table.is_frame or labels)
    if actions.dtype.kind == "b" or (
        is_column and (actions.dtype.kind != "f" or not (actions % 1).any())
    ):
        actions = actions.astype(np.int64, copy=False)
    if space is None and not labels and len(block.cells) == 1 and block.cells[0].is_categorical:
        space = tuple(np.unique(actions).tolist())
    if space is None:
        return actions, labels, None

    def error(row: int, dimension: int, problem: str) -> ValueError:
        return block.cells_of(dimension).error(rows[row], problem)

    return in_space(actions, labels, space, error), labels_of(space), space


def read_probabilities(
    columns: LogColumns, rows: Indices, actions: Any, space: Any
) -> Floats | None:
    logarithms = columns.cells("log_probabilities")
    if actions is None or not (found := logarithms or columns.cells("action_probabilities")):
        return None
    cells = found[0]
    cells.require_complete(table := cells.numbers(), rows)
    table = table[rows].reshape(len(rows), -1).astype(float)
    table = np.exp(table) if logarithms else table
    if table.shape == actions.shape and are_one_hot(actions):
        probabilities = (table * actions).sum(axis=1)
    elif table.shape[1] == actions[0].size:  # of each dimension, as in SCOPE-RL
        probabilities = table.prod(axis=1)
    else:  # of every action
        indices = actions.reshape(len(rows), -1) - getattr(space, "start", 0)
        if isinstance(space, tuple) and not labels_of(space):
            indices = (indices == np.array(space)).argmax(axis=1, keepdims=True)
        if (
            indices.dtype.kind not in "iu"
            or indices.shape[1] > 1
            or not 0 <= indices.min() <= indices.max() < table.shape[1]
        ):
            raise cells.error(rows[0], "it must hold the probability of the action that was taken")
        probabilities = np.take_along_axis(table, indices, axis=1)[:, 0]
    if (bad := impossible_probabilities(probabilities, actions) | (table < 0).any(axis=1)).any():
        raise cells.error(
            rows[bad.argmax()],
            f"{probabilities[bad.argmax()]:g} is not a probability: give them between 0 and 1",
        )
    return probabilities
