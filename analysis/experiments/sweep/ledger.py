"""A sweep's CSV as the record from which it resumes.

The last column, ``cell``, holds a hash of the row's settings and a checksum of its outcome. The
hash keeps other settings out. The checksum shows a row that was cut short, or that a spreadsheet
rounded, and such a row is simply run again.
"""

import re
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from kerneltd.analysis.reporting.tables import read_csv

_CELL = re.compile(r"(c[0-9a-f]{16})-([0-9a-f]{8})")


class Outcome(NamedTuple):
    status: str  # "ok", "diverged" or "failed"
    squared_error: float | None = None
    held_out_error: float | None = None
    cause: str = ""

    @property
    def error(self) -> float | None:
        return self.held_out_error if self.squared_error is None else self.squared_error

    def columns(self, key: str) -> dict[str, Any]:
        return self._asdict() | {"cell": f"{key}-{zlib.crc32(ascii(tuple(self)).encode()):08x}"}


def read_outcomes(
    path: Path, keys: Collection[str], columns: Collection[str]
) -> dict[str, Outcome]:
    """The finished cells in the file. Failed ones are left out, to be tried again."""
    if not path.exists() or not path.stat().st_size:
        return {}
    rows = read_csv(path, ["cell", *Outcome._fields])
    if rows is None:
        raise ValueError(f"{path} is not a sweep's CSV, and would be lost: choose another file")
    outcomes = {}
    for number, row in enumerate(rows, 1):
        match = _CELL.fullmatch(row["cell"].lower())
        if match is None and number == len(rows):
            continue  # cut short by a kill
        known = {name.lower() for name in columns}
        if match is None or match[1] not in keys or any(row[c] for c in row.keys() - known if c):
            raise ValueError(
                f"result {number} in {path} comes from other settings, seeds or code, or has been "
                "added to: resume with the same ones, or choose another file with --out"
            )
        errors = _number(row["squared_error"]), _number(row["held_out_error"])
        outcome = Outcome(row["status"].lower(), *errors, row["cause"])
        if outcome.status != "failed" and outcome.columns(match[1])["cell"] == match[0]:
            outcomes[match[1]] = outcome
    return outcomes


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
