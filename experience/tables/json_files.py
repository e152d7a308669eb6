"""JSON Lines, and the batches that RLlib writes in it."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from kerneltd.core.printing import listed
from kerneltd.experience.tables.decoding import opened_text, text_check
from kerneltd.experience.tables.table import Table, exact_column, from_frame

_BATCH = {"type": "SampleBatch"}


def read_json_lines(path: Path, encoding: str | None) -> Table:
    """Read one JSON object per step, one array of such objects, or RLlib's batches of steps."""
    records: list[Any] = []
    lines: list[int] = []
    policies: set[str] = set()
    with opened_text(path, encoding) as file:
        for number, line in enumerate(file, 1):
            if not line.strip() or line.lstrip().startswith(("```", "//")):
                continue
            try:
                is_array = line.lstrip().startswith("[") and not records
                found = (
                    json.loads(line + file.read())
                    if is_array
                    else _steps(json.loads(line.strip().rstrip(",")), policies)
                )
            except (ValueError, TypeError, RecursionError) as error:
                raise ValueError(
                    f"{path}, line {number} is not JSON ({error}): correct it"
                ) from None
            if not all(isinstance(record, dict) for record in found):
                raise ValueError(
                    f"{path}, line {number}: write each step as an object with named fields"
                )
            lines += range(1, len(found) + 1) if is_array else [number] * len(found)
            records += found
    if len(policies) > 1:
        raise ValueError(
            f"{path} holds the steps of several policies, {listed(sorted(policies))}: write those "
            "of one to a file of their own"
        )
    if not records:
        raise ValueError(f"{path} is empty: export it again")
    names = dict.fromkeys(name for record in records for name in record)
    frame = pd.DataFrame({k: exact_column([record.get(k) for record in records]) for k in names})
    table = from_frame(frame, str(path))
    table.row_name, table.check_text = lambda row: f"row {lines[row]}", text_check(path, encoding)
    return table


def _steps(record: Any, policies: set[str]) -> list[Any]:
    """The steps on one line. The names of RLlib's policies are added to ``policies``."""
    kind = record.get("type") if isinstance(record, dict) else None
    if kind == "MultiAgentBatch" and isinstance(batches := record.get("policy_batches"), dict):
        policies.update(batches)
        return [x for batch in batches.values() for x in _steps(batch | _BATCH, policies)]
    if kind != "SampleBatch":
        return [record]
    count = len(record.get("rewards", ()))
    columns = {
        k: v if isinstance(v, list) and len(v) == count else [v] * count for k, v in record.items()
    }
    return [dict(zip(columns, step, strict=True)) for step in zip(*columns.values(), strict=True)]
