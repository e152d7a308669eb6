"""Check and repair rows, from a table or built by hand. Every log passes through `mend`."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from kerneltd.core.types import Flags, Indices
from kerneltd.core.warning import warn
from kerneltd.experience.episodes import Positions
from kerneltd.experience.logs import faults
from kerneltd.experience.logs.faults import MIN_ROWS, Check, Rows
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import Transitions, changed, details_of, positions_of

_NOT_MENDED = "This evaluator learns every row that it is given: mend them with load_dataset(data)"


@dataclass(frozen=True)
class Draft:
    """Steps that have not been searched for faults, and what their source or the user has said."""

    steps: Steps
    row_name: Callable[[int], str] = lambda row: f"row {row}"
    is_shifted: bool = False
    """Whether the source had no successors, so that each is just the next row's observation."""
    is_named: bool = False
    """Whether the source marked every episode, so that an unflagged row is in the next one's."""
    limit: int | None = None
    ends_are_known: bool = False
    timing_is_known: bool = False
    """Whether the user has said which roles, if any, are stored on arrival."""
    finish: Callable[[Steps, Indices], Steps] = lambda steps, kept: steps
    """The last change to the mended steps, which is told which of the draft's they are."""


@dataclass(frozen=True)
class Mended:
    """A log, the draft's rows that are its transitions, and a warning for each kind of fault."""

    data: Transitions
    kept: Indices
    warnings: dict[str, str]

    def warn(self, except_kinds: Collection[str] = ()) -> None:
        for kind, text in self.warnings.items():
            if kind not in except_kinds:
                warn(text)


def mend(source: Draft | Transitions, is_used: bool = True) -> Mended:
    """Run the checks that have not run yet, repair faults, and store each row's position.

    ``is_used`` says whether the caller is going to use the mended log, or only its warnings.
    """
    if isinstance(source, Draft):
        return _Mending(source, is_used).result()
    if (details := details_of(source)).flags_checked and details.order_checked:
        return Mended(source, np.arange(len(source)), {})
    steps = Steps.of(source)
    rows = np.cumsum(~steps.no_successor) - 1
    found = _Mending(Draft(steps, lambda row: f"row {rows[row]}"), is_used).result()
    return replace(found, kept=rows[found.kept])


def mended_batch(
    batch: Transitions, reported: frozenset[str], is_used: bool
) -> tuple[Transitions, frozenset[str]]:
    """`mend` one batch of a stream. Returns it, and the kinds of fault reported so far."""
    if len(batch) < MIN_ROWS:
        return batch, reported
    (found := mend(batch, is_used)).warn(except_kinds=reported)
    return found.data, reported.union(found.warnings)


class _Mending:
    def __init__(self, draft: Draft, is_used: bool) -> None:
        self._draft, self._is_used, self._steps = draft, is_used, draft.steps
        self._rows, self._kept = Rows(draft.steps, draft.is_shifted), np.arange(len(draft.steps))
        self._warnings: dict[str, str] = {}
        self._left_out = Counter(details_of(draft.steps.rows).reading.left_out)

    def result(self) -> Mended:
        draft, details = self._draft, details_of(self._steps.rows)
        if not details.flags_checked:
            self._search(*faults.SPURIOUS_ROW_CHECKS)
        if draft.limit is not None:
            self._update(self._cut_at(draft.limit))
        if not details.flags_checked:
            self._search(faults.cut_at_next_start, unless=draft.is_shifted)
            self._search(faults.filler_rows, unless=draft.timing_is_known or not draft.is_shifted)
            self._search(faults.time_limit_as_end, unless=draft.ends_are_known)
        self._search(faults.out_of_order, unless=details.order_checked)
        steps = self._steps
        if not self._is_used:
            return Mended(steps.rows, self._kept, self._warnings)
        reading = replace(details.reading, left_out=dict(self._left_out))
        if faults.FILLER in self._warnings:
            reading = replace(reading, doubts=[*reading.doubts, self._warnings[faults.FILLER]])
        rows = changed(
            steps.rows,
            positions=self._positions(),
            reading=details.reading if reading == details.reading else reading,
            flags_checked=True,
            order_checked=True,
        )
        data = draft.finish(Steps(rows, steps.no_successor), self._kept).transitions()
        return Mended(data, self._kept[~steps.no_successor], self._warnings)

    def _search(self, *checks: Check, unless: bool = False) -> None:
        for check in () if unless else checks:
            if len(self._steps) > 2 and (fault := check(self._rows)) is not None:
                self._report(fault.kind, fault.rows, fault.text)
                if fault.mend is not None:
                    self._warnings[fault.kind] += (
                        f". {fault.mended if self._is_used else _NOT_MENDED}"
                    )
                    self._update(steps := fault.mend(self._steps, fault.rows))
                    if len(steps) < len(self._kept):
                        self._left_out[fault.kind] += len(self._kept) - len(steps)
                        self._kept = self._kept[~fault.rows]

    def _report(self, kind: str, rows: Flags, text: str) -> None:
        first = self._draft.row_name(int(self._kept[rows.argmax()]))
        self._warnings[kind] = text.format(count=f"{rows.sum():,}", first=first)

    def _update(self, steps: Steps) -> None:
        self._steps, self._rows = steps, Rows(steps, self._draft.is_shifted)

    def _cut_at(self, limit: int) -> Steps:
        """Truncate the episodes that reach this time limit."""
        steps, rows, data = self._steps, self._rows, self._steps.rows
        at_limit = rows.ages % limit == 0
        # Where some episodes reach the limit and do not terminate, the flag is a true end.
        ended = at_limit & data.terminated & data.terminated[:-1][at_limit[:-1]].all()
        if (stated := details_of(data).positions) is not None:
            # An episode that began before the log does not show its length. It ended as most do.
            whole = data.terminated & ~stated.start_missing
            ended |= data.terminated & stated.start_missing & (2 * ended.sum() > whole.sum())
        unflagged = at_limit & ~rows.flagged
        is_stated = self._draft.is_named or stated is not None
        if self._draft.is_named and limit > 1 and (split := unflagged & ~data.ends()).any():
            text = (
                "episodes go on beyond max_episode_steps {count} times, from {first}, and a new "
                "one begins there each time: correct it if they should stay whole"
            )
            self._report("long episodes", split, text)
        is_self_loop = (rows.here == rows.there).all(axis=1)
        continued = np.r_[rows.continued[:-1], True]
        # The successors are placeholders if all repeat their state, or all are the next start.
        for cut, is_real in ((ended, False), (unflagged, is_stated)):
            is_next_start = not is_real and (rows.shifted or continued[cut].all())
            steps = steps.cut(cut, bool(is_self_loop[cut].all() or is_next_start))
        if limit == 1 and not self._draft.is_shifted:  # Each is then a decision of its own.
            flags = {"terminated": steps.rows.terminated | steps.no_successor}
            flags["truncated"] = steps.rows.truncated & ~steps.no_successor
            return Steps(changed(steps.rows, flags), np.zeros(len(steps), bool))
        return steps

    def _positions(self) -> Positions | None:
        """Each row's episode and step, or None for shuffled rows, which may still be sorted."""
        data, stated = self._steps.rows, details_of(self._steps.rows).positions
        if stated is not None and self._steps is self._draft.steps:
            return stated
        if stated is None and faults.SHUFFLED in self._warnings:
            return None
        rows = self._rows
        first = np.r_[True, rows.flagged[:-1]]
        breaks = np.r_[False, (~rows.flagged & ~rows.continued)[:-1]]
        if stated is not None:
            begins = (stated := positions_of(data)).step == 0
            return Positions.of(
                first | breaks | begins, np.where(begins, stated.start_missing, breaks)
            )
        if self._draft.is_named and breaks.any():
            return Positions.of(first).with_gaps(breaks)
        return Positions.of(first | breaks, breaks)
