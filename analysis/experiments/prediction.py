"""A saved evaluator's values at the observations in a file: the work of ``kerneltd predict``."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kerneltd.agents.base import Agent
from kerneltd.experience.logs.options import as_decimal_mark
from kerneltd.experience.logs.roles import assign_roles, column_name_test
from kerneltd.experience.schema import Schema
from kerneltd.experience.tables.files import Sheets, open_table
from kerneltd.experience.tables.named import Block, read_as
from kerneltd.experience.tables.table import REPEATED, Table


def predictions(
    agent: Any,
    path: Path,
    names: list[str],
    confidence: float,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> dict[str, list[Any]]:
    """The columns of a table, as they were written, and then the values and any intervals.

    A name that is repeated has the mark `REPEATED`.
    """
    schema = agent.schema if isinstance(agent, Agent) and agent.schema else Schema()
    table = open_table(
        path,
        encoding,
        decimal,
        column_name_test({"observations": [*names, *schema.names]}),
        Sheets(sheet),
    )
    if decimal is not None:
        table.decimal_mark, table.is_mark_stated = as_decimal_mark(decimal), True
    read = table.read_verbatim or partial(table.read, table.names, table.names)
    inputs = read() if table.is_frame else {}
    if any(not len(cells) for cells in inputs.values()):
        raise ValueError(f"{path} has no rows: export it again")
    observations = _observations(table, names, schema)
    if not len(observations):
        raise ValueError(f"{path} has no rows: export it again")
    outputs = {"value": agent.predict(observations)}
    if hasattr(agent, "interval"):
        _, outputs["low"], outputs["high"] = agent.interval(observations, confidence)
    columns = {
        name: [_to_builtin(x) for x in cells.astype(object).where(cells.notna(), None)]
        for name, cells in inputs.items()
        if name.strip(REPEATED) or cells.notna().any()
    }
    if not all(str(x).isascii() for name, cells in columns.items() for x in (name, *cells)):
        table.check_text()
    prefix = ""
    while any(prefix + name in columns for name in outputs):
        prefix += "predicted_"
    return columns | {prefix + name: values.tolist() for name, values in outputs.items()}


def _observations(table: Table, names: list[str], schema: Schema) -> np.ndarray:
    if schema.names and table.is_frame:
        if names:
            raise ValueError(
                f"this evaluator finds its columns by name: leave --observations out, and name "
                f"them {', '.join(schema.names)}"
            )
        return read_as(table, schema)
    roles = assign_roles(table, {"observations": names} if names else None)
    chosen = roles.get("observations") or [name for name in table.names if name.strip(REPEATED)]
    block = Block(table, table.read(chosen, ()))
    block.require_complete()
    for cells in block.cells:
        cells.numbers()  # which refuses text, and names its first cell
    return block.array()


def _to_builtin(cell: Any) -> Any:
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell
