"""A saved evaluator's values at the observations in a file: the work of ``kerneltd predict``."""

from pathlib import Path
from typing import Any

import numpy as np

from kerneltd.agents.base import Agent
from kerneltd.experience.logs.roles import assign_roles, recognises
from kerneltd.experience.schema import Schema
from kerneltd.experience.tables.files import open_table
from kerneltd.experience.tables.named import Block, read_as
from kerneltd.experience.tables.table import Table


def predictions(
    agent: Any, path: Path, names: list[str], confidence: float, encoding: str | None
) -> dict[str, list[Any]]:
    """The columns of a table, as they were written, and then the values and any intervals."""
    schema = agent.schema if isinstance(agent, Agent) and agent.schema else Schema()
    table = open_table(path, encoding, recognises({"observations": [*names, *schema.names]}))
    observations = _observations(table, names, schema)
    if not len(observations):
        raise ValueError(f"{path} has no rows: export it again")
    found = {"value": agent.predict(observations)}
    if hasattr(agent, "interval"):
        found |= dict(
            zip(("low", "high"), agent.interval(observations, confidence)[1:], strict=True)
        )
    given = table.read(table.names, table.names) if table.is_frame else {}
    columns = {
        name: [_plain(x) for x in cells.astype(object).where(cells.notna(), None)]
        for name, cells in given.items()
    }
    prefix = ""
    while any(prefix + name in columns for name in found):
        prefix += "predicted_"
    return columns | {prefix + name: values.tolist() for name, values in found.items()}


def _observations(table: Table, names: list[str], schema: Schema) -> np.ndarray:
    if schema.names and table.is_frame:
        if names:
            raise ValueError(
                f"this evaluator finds its columns by name: leave --observations out, and name "
                f"them {', '.join(schema.names)}"
            )
        return read_as(table, schema)
    roles = assign_roles(table, {"observations": names} if names else None, required=())
    chosen = roles.get("observations") or table.names
    block = Block(table, table.read(chosen, ()))
    block.require_complete()
    for cells in block.cells:
        cells.numbers()  # which refuses text, and names its first cell
    return block.array()


def _plain(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell
