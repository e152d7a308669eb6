"""A sweep's CSV as the record from which it resumes.

The last column, ``cell``, holds a hash of the row's settings and a checksum of its outcome. The
hash keeps other settings out. The checksum shows a row that was cut short, or that a spreadsheet
rounded, and such a row is simply run again.
"""

import re
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, cast

from kerneltd.analysis.reporting.tables import read_csv
from kerneltd.core.printing import call_text

_CELL = re.compile(r"(c[0-9a-f]{16})-([0-9a-f]{8})")

CURVE_COLUMNS = "seconds", "curve", "projected_curve"

Status: TypeAlias = Literal["ok", "diverged", "failed"]


class Outcome(NamedTuple):
    """How one run of a sweep ended.

    Attributes:
        status: "ok", "diverged" or "failed".
        squared_error: its final error against the true values, if they are known.
        held_out_error: otherwise, its final error against held-out returns.
        cause: why it diverged or failed.
    """

    status: Status
    squared_error: float | None = None
    held_out_error: float | None = None
    cause: str = ""

    @property
    def error(self) -> float | None:
        """Whichever of the two errors was measured, or None."""
        return self.held_out_error if self.squared_error is None else self.squared_error

    def __repr__(self) -> str:
        return call_text(self, self._asdict() | {"cause": self.cause or None})


class Curves(NamedTuple):
    """What a sweep with ``curve_points`` keeps of a run, as far as it went."""

    seconds: float = 0.0
    errors: tuple[float, ...] = ()
    projected: tuple[float, ...] = ()

    def columns(self) -> dict[str, Any]:
        texts = (" ".join(map(repr, curve)) for curve in (self.errors, self.projected))
        return dict(zip(CURVE_COLUMNS, (self.seconds, *texts), strict=True))

    @staticmethod
    def read(row: Mapping[str, str]) -> "Curves":
        seconds, *texts = (row.get(name, "") for name in CURVE_COLUMNS)
        errors, projected = (tuple(_number(x) or 0.0 for x in text.split()) for text in texts)
        return Curves(_number(seconds) or 0.0, errors, projected)


class Entry(NamedTuple):
    """A row's results. `Outcome` cannot take more fields, because users' programs unpack it."""

    outcome: Outcome
    start_value: float | None = None
    curves: Curves = Curves()
    revision: int = 0  # of the evaluator's defaults, which only the checksum records


def entry_columns(entry: Entry, key: str) -> dict[str, Any]:
    """A row's result columns. The checksum omits what is missing, as older files do."""
    outcome, value, curves, revision = entry
    kept = {} if curves == Curves() else curves.columns()
    checked = *outcome, *([] if value is None else [value]), *kept.values(), *[""] * revision
    cell = f"{key}-{zlib.crc32(ascii(checked).encode()):08x}"
    return outcome._asdict() | {"start_value": value} | kept | {"cell": cell}


def read_entries(path: Path, keys: Collection[str], columns: Collection[str]) -> dict[str, Entry]:
    """The finished cells in the file. Failed ones are left out, to be tried again."""
    if not path.exists() or not path.stat().st_size:
        return {}
    rows = read_csv(path, ["cell", *Outcome._fields])
    if rows is None:
        raise ValueError(f"{path} is not a sweep's CSV, and would be lost: choose another file")
    entries = {}
    for number, row in enumerate(rows, 1):
        match = _CELL.fullmatch(row["cell"].lower())
        if match is None and number == len(rows):
            continue  # the process was killed while writing this row
        known = {name.lower() for name in columns}
        if match is None or match[1] not in keys or any(row[c] for c in row.keys() - known if c):
            raise ValueError(
                f"result {number} in {path} comes from other settings, seeds or code, or has been "
                "added to: resume with the same ones, or choose another file with --out"
            )
        errors = _number(row["squared_error"]), _number(row["held_out_error"])
        outcome = Outcome(cast(Status, row["status"].lower()), *errors, row["cause"])
        entry = Entry(outcome, _number(row.get("start_value", "")), Curves.read(row))
        for revised in (entry, entry._replace(revision=1)):
            if outcome.status != "failed" and entry_columns(revised, match[1])["cell"] == match[0]:
                entries[match[1]] = revised
    return entries


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
