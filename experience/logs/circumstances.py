"""The roles that say when a step was taken, whose it was, and how many episodes it stands for."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.core.warning import warn
from kerneltd.experience.context import Context
from kerneltd.experience.logs.columns import LogColumns
from kerneltd.experience.logs.repetition import repeated
from kerneltd.experience.schema import is_dated_name, name_key
from kerneltd.experience.steps import Steps
from kerneltd.experience.tables.cells import Cells
from kerneltd.experience.tables.dates import are_dates, read_days, read_times
from kerneltd.experience.transitions import changed, details_of, positions_of

_DATE_NAMES = ("date", "datetime", "timestamp")
_MOST_BACKWARD = (
    0.25  # of the steps: between a clock, which has none, and unrelated dates, with half
)
_SUGGESTIVE = {
    "weights": (
        ("weights", "sample_weight", "sample_weights", "freq_weights"),
        "counts like episodes",
    ),
    "cluster": (("cluster", "cluster_id"), "says which episodes are not independent"),
}


class Circumstances:
    """Reads those roles at a table's ``rows``, and applies them once its episodes are known."""

    def __init__(
        self, columns: LogColumns, clocks: list[Cells], rows: Indices, lost: Flags
    ) -> None:
        """``clocks`` are the columns that may be the time. ``lost`` marks rows with no outcome."""
        self._rows, self._lost = rows, lost.take(rows)
        self._clock, self._times = _calendar(columns, clocks, rows)
        self._is_clock = not columns.is_guess("time")
        may_look = not self._clock and not self._is_clock
        self._other_dates = (
            {x.name: _calendar(columns, [x], rows)[1] for x in _dated_columns(columns)}
            if may_look
            else {}
        )
        self._is_named = "cluster" in columns.roles
        may_be_episode = columns.options.max_episode_steps and columns.is_guess("cluster")
        self._clusters = columns.cells("cluster") or columns.cells("episode") * bool(may_be_episode)
        self._weights = columns.cells("weights")
        for role, (names, meaning) in _SUGGESTIVE.items():
            for name in columns.unused if columns.is_guess(role) else ():
                if name_key(name) in names:
                    warn(
                        f"the column {name!r} is not used. If it {meaning}, give "
                        f"columns={{'{role}': {name!r}}}, and otherwise columns={{'{role}': None}}"
                    )

    def applied(self, steps: Steps, kept_rows: Indices) -> Steps:
        """``steps`` are the ``kept_rows`` of those that were read."""
        kept = slice(None) if len(steps) == len(self._rows) else kept_rows  # to save copies
        rows, lost, episode = self._rows[kept], self._lost[kept], positions_of(steps.rows).episode
        first = np.r_[True, episode[1:] != episode[:-1]]
        clock, context = self._time(kept, first)
        reading = details_of(steps.rows).reading
        roles = dict(reading.columns)
        if context.arrays:
            roles["time"] = list(dict.fromkeys([*roles.get("time", ()), clock]))
        if (cluster := self._cluster(rows, first)) is not None:
            roles["cluster"] = [cells.name for cells in self._clusters]
        spelling = details_of(steps.rows).context.spelling
        context = replace(
            context, spelling=spelling, cluster=cluster, is_lost=lost if lost.any() else None
        )
        unused = [name for name in reading.unused if name not in roles.get("time", ())]
        reading = replace(reading, columns=roles, unused=unused)
        steps = replace(steps, rows=changed(steps.rows, context=context, reading=reading))
        if lost.any():
            steps = steps.cut(lost, no_successor=True)
        for cells in self._weights:
            steps = repeated(steps, _counts(cells, rows, first), cells.name)
        return steps

    def _time(self, kept: Indices | slice, first: Flags) -> tuple[str, Context]:
        """The column that says when the steps were taken, if the episodes bear that out.

        One with an unusual name may be a date of birth or of an outcome, unless they follow it.
        """
        for name, context in ({self._clock: self._times} | self._other_dates).items():
            if not (context := context[kept]).arrays:
                continue
            (times,) = context.arrays.values()
            counts_steps = context.time is not None and not np.ptp(times[first])
            falls = np.count_nonzero((times[1:] < times[:-1]) & ~first[1:])
            goes_back = not self._is_clock and falls > _MOST_BACKWARD * np.sum(~first)
            if not (counts_steps or goes_back) and (
                name == self._clock or _is_sorted(times[first])
            ):
                return name, context
        return "", Context()

    def _cluster(self, rows: Indices, first: Flags) -> Indices | None:
        if not self._clusters:
            return None
        ids = [cells.identities() for cells in self._clusters]
        cells, names = self._clusters[0], np.column_stack(ids)[rows]
        cells.require_complete(np.where(ids[0] < 0, np.nan, 0), rows)
        count = len(pd.MultiIndex.from_arrays(names[first].T).unique())
        if not self._is_named and count in (1, first.sum()):
            return None
        _require_one_per_episode(
            cells,
            names[:, 0],
            rows,
            first,
            "an episode cannot be in two clusters: correct it. If episodes are numbered within "
            f"each cluster, name both, as in columns={{'episode': [{cells.name!r}, NAME]}}",
        )
        if count == 1:
            raise cells.error(
                rows[0],
                "every row is in this one cluster, which cannot show how clusters differ: name a "
                "finer one, or leave the role out for a value that is of this cluster alone",
            )
        texts = {
            k: np.array(x.texts[1], object)[x.texts[0][rows]] for k, x in enumerate(self._clusters)
        }
        hashes = pd.util.hash_pandas_object(pd.DataFrame(texts), index=False).to_numpy()
        return np.asarray(hashes >> 1, np.int64)


def _calendar(columns: LogColumns, clocks: list[Cells], rows: Indices) -> tuple[str, Context]:
    """The name and the values of the column that says when steps were taken. Dates come first.

    Numbers might be a duration, unless they are in order, or named or already used as a date.
    """
    found: list[tuple[str, Context]] = []
    for cells in clocks:
        is_clock = cells.name in columns.roles.get("time", ())
        try:
            is_dated = cells.values.dtype.kind != "m" and are_dates(
                cells, columns.options.date_format
            )
            read = read_days if is_dated else read_times
            times = read(cells, columns.options.date_format).take(rows)
        except ValueError as error:
            if name_key(cells.name) in _DATE_NAMES and not is_clock:
                warn(f"{error}. Until then, it is not used to look for a trend")
            continue
        if not np.isfinite(times).any():
            continue
        if is_dated:
            return cells.name, Context(date=times)
        times = times.astype(float)
        if is_clock or name_key(cells.name) in _DATE_NAMES or _is_sorted(times):
            found.append((cells.name, Context(time=times)))
    return found[0] if found else ("", Context())


def _dated_columns(columns: LogColumns) -> Iterator[Cells]:
    """The unused columns that hold dates, by their names or by their type in a DataFrame."""
    table = columns.table
    for name in columns.unused:
        if (is_named := is_dated_name(name)) or table.is_frame:
            with contextlib.suppress(ValueError):  # An unused column is no reason to refuse a log.
                values = table.read([name], [])[name]
                if np.shape(values) == (len(columns),) and (is_named or values.dtype.kind == "M"):
                    yield Cells(table, name, values)


def _is_sorted(times: Floats) -> bool:
    steps = np.diff(times)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _counts(cells: Cells, rows: Indices, first: Flags) -> Floats:
    cells.require_complete(cells.scalars(), rows, "give the number of episodes that it stands for")
    counts = cells.scalars()[rows].astype(float)
    if (invalid := (counts < 0) | (counts % 1 != 0)).any():
        raise cells.error(
            rows[invalid.argmax()],
            f"{counts[invalid.argmax()]:g} is not a count: give the number of like episodes that "
            "the row stands for, as a whole number from 0. Survey weights cannot be used, as they "
            "do not say how much was observed",
        )
    problem = "a weight counts whole episodes: give all the rows of one the same weight"
    _require_one_per_episode(cells, counts, rows, first, problem)
    if not counts.any():
        raise cells.error(rows[0], "every weight is 0: name the column that counts the episodes")
    return counts


def _require_one_per_episode(
    cells: Cells, values: np.ndarray, rows: Indices, first: Flags, problem: str
) -> None:
    if (changes := (values[1:] != values[:-1]) & ~first[1:]).any():
        before, row = rows[changes.argmax() :][:2]
        where = cells.table.row_name(int(before))
        raise cells.error(row, f"this differs from {where} of the same episode, and {problem}")
