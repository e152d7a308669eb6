"""Sort a table's rows. A column that was guessed from its name is first checked on the data."""

from dataclasses import dataclass

import numpy as np

from kerneltd.core.types import Flags, Indices
from kerneltd.core.warning import warn
from kerneltd.experience.logs.columns import LogColumns
from kerneltd.experience.logs.evidence import SAMPLE, Evidence, Pairs
from kerneltd.experience.logs.roles import is_well_known
from kerneltd.experience.tables.cells import Cells
from kerneltd.experience.tables.dates import are_dates, read_times

_RARE = 0.1  # a column whose steps are odd more often than this is no regular clock


@dataclass
class Episodes:
    """The table's ``rows`` in order. ``last`` marks each episode's last row, or is None."""

    rows: Indices
    last: Flags | None

    @property
    def numbers(self) -> Indices:
        assert self.last is not None
        return np.cumsum(self.last) - self.last

    def keep(self, kept: Flags) -> None:
        numbers = self.numbers[kept]
        self.rows, self.last = self.rows[kept], np.r_[numbers[1:] != numbers[:-1], True]

    def pairs(self) -> Pairs:
        rows = self.rows[: 10 * SAMPLE]
        return Pairs.of(rows, np.ones(len(rows), bool) if self.last is None else ~self.last)


def order_rows(columns: LogColumns, rows: Indices) -> Episodes:
    """Order rows by episode and time. Episodes that are whole and in order stay in place."""
    return _Ordering(columns, rows).episodes()


class _Ordering:
    """Orders the given ``rows``. Its per-row arrays cover the whole table."""

    def __init__(self, columns: LogColumns, rows: Indices) -> None:
        self._columns, self._rows, self._evidence = columns, rows, Evidence(columns)
        self._drop_unreadable_successors()
        self._episode = self._episode_numbers()

    def episodes(self) -> Episodes:
        columns, options = self._columns, self._columns.options
        if not columns.is_guess("time"):
            times = [
                self._checked(x, read_times(x, options.date_format)) for x in columns.cells("time")
            ]
            episodes = self._by_times(columns.cells("time"), times)
        else:
            episodes = self._by_guessed_time() or self._by_times([], [])
        if "next_observations" in columns.roles and columns.is_guess("next_observations"):
            self._check_successors(episodes)
        self._warn_of_folders(episodes)
        return episodes

    def _drop_unreadable_successors(self) -> None:
        columns = self._columns
        names = columns.roles.get("next_observations")
        if names and columns.is_guess("next_observations"):
            try:
                _ = columns.successors
            except ValueError:
                if is_well_known("next_observations", names[0]):
                    raise
                columns.keep("next_observations", [])

    def _episode_numbers(self) -> Indices | None:
        columns, rows = self._columns, self._rows
        ids = [cells.identities() for cells in columns.cells("episode")]
        for cells, own in zip(columns.cells("episode"), ids, strict=True):
            if own.min() < 0:
                self._checked(cells, np.where(own < 0, np.nan, 0))
        if not ids:
            return None
        episode = ids[0]
        if len(ids) > 1:
            episode = np.unique(np.c_[*ids], axis=0, return_inverse=True)[1].ravel()
        if columns.is_guess("episode") and "next_observations" in columns.roles:
            # If trajectories run on across changes in the column, it is not an episode id.
            sample = rows[: 10 * SAMPLE]
            across = Pairs.of(sample, np.diff(episode[sample]) != 0)
            is_mixed = len(across) > len(np.unique(episode[sample]))
            if (
                is_mixed
                and self._evidence.matches(across) == 1
                and self._evidence.match_often(across)
            ):
                columns.keep("episode", [])
                return None
        return episode

    def _by_guessed_time(self) -> Episodes | None:
        """Order by the first candidate column that the data show to be the time, if any."""
        columns, date_format = self._columns, self._columns.options.date_format
        candidates, doubtful = columns.cells("time"), list[Cells]()
        columns.keep("time", [])
        if columns.options.max_episode_steps == 1 or columns.flagged[self._rows].all():
            return None  # No row follows another.
        first = candidates[:1]
        if date_format:  # The time is the column that fits the format, if any does.
            candidates = [x for x in candidates if _fits(x, date_format)][:1] or candidates[-1:]
        for cells in candidates:
            if (times := self._times_of(cells)) is None:
                continue
            if date_format and first[0] is not cells and self._is_counter(first[0]):
                columns.roles["time"] = [cells.name, first[0].name]  # which orders a day's steps
                both = [self._checked(cells, times), read_times(first[0], None)]
                return self._by_times([cells, first[0]], both)
            is_clock, episodes = (True, None) if date_format else self._test_clock(cells, times)
            if is_clock:
                columns.roles["time"] = [cells.name]
                return self._by_times([cells], [self._checked(cells, times)], episodes)
            doubtful += [cells] * (is_clock is None)
        for cells in doubtful[:1]:
            warn(
                f"the rows of {columns.table.origin} are kept in their own order, which is not "
                f"that of the column {cells.name!r}. {_time_advice(cells)}"
            )
        return None

    def _is_counter(self, cells: Cells) -> bool:
        try:
            return self._episode is not None and not (cells.scalars() % 1).any()
        except ValueError:
            return False

    def _times_of(self, cells: Cells) -> np.ndarray | None:
        """A column's times, or None if it is unreadable. Raises if the order may depend on it."""
        try:
            times = read_times(cells, self._columns.options.date_format)
            return times.astype(np.int64) if times.dtype.kind in "bu" else times
        except ValueError:
            is_text = not isinstance(cells.values, np.ndarray)
            if not is_text and cells.values[:1].size > 1:
                return None
            has_digits = not is_text or any(map(str.isdigit, "".join(cells.texts[1][:SAMPLE])))
            follows_on = self._evidence.matches(self._grouped([]).pairs()) == 1
            if self._columns.options.date_format or (has_digits and not follows_on):
                raise
            return None

    def _test_clock(self, cells: Cells, times: np.ndarray) -> tuple[bool | None, Episodes | None]:
        """Whether a column is the time (None if unclear), and the order it gives, if computed."""
        if not np.isfinite(times).all() and not np.isfinite(times[self._rows]).all():
            known = self._grouped([]).pairs()
            return None if (times[known.later] < times[known.earlier]).any() else False, None
        if self._episode is None:
            return self._test_clock_without_ids(cells, times), None
        by_time = self._grouped([times])
        assert by_time.last is not None
        within = ~by_time.last[:-1]
        if not (moved := within & (by_time.rows[1:] < by_time.rows[:-1])).any():
            repeats = within & (np.diff(times[by_time.rows]) == 0)
            # A clock that seldom repeats shows a doubled row. One that often does is only coarse.
            allowed = min(max(1, _RARE * within.sum()), within.sum() - 1)
            return bool(repeats.sum() <= allowed), by_time
        numbers = np.r_[0, np.cumsum(by_time.last[:-1][: moved.argmax() + 10 * SAMPLE])]
        chosen = np.isin(numbers, numbers[:-1][moved[: len(numbers) - 1]])
        rows, numbers = by_time.rows[: len(numbers)][chosen], numbers[chosen]
        file_order = rows[np.lexsort((rows, numbers))]
        pairs = [Pairs.of(order, np.diff(numbers) == 0) for order in (file_order, rows)]
        is_clock = self._evidence.is_clock(times, dated := are_dates(cells), *pairs)
        if is_clock is None:
            is_mixed = np.mean(pairs[0].later - pairs[0].earlier != 1) > 0.5
            firsts = times[np.setdiff1d(pairs[1].earlier, pairs[1].later)]
            decreases = np.all(times[pairs[0].later] < times[pairs[0].earlier])
            counts_down = decreases and not np.ptp(firsts)
            if (is_mixed and not dated) or counts_down:
                raise ValueError(
                    f"the rows of {cells.table.origin} are not in the order of the column "
                    f"{cells.name!r}, and nothing shows which is right. {_time_advice(cells)}"
                )
            has_late_entries = dated and moved.sum() <= _RARE * within.sum()
            is_clock = bool(is_mixed or has_late_entries) or None
        return is_clock, by_time

    def _test_clock_without_ids(self, cells: Cells, times: np.ndarray) -> bool | None:
        """Whether a column is the time (None if unclear), in a table with no episode ids."""
        rows, columns = self._rows, self._columns
        ongoing = ~columns.flagged[rows[:-1]]
        steps = np.diff(times[rows])
        if "starts" in columns.roles or not np.ptp(times[rows]):
            return False
        if (steps[ongoing] > 0).all():
            return bool((steps > 0).all()) or self._restarts(times[rows]) is not None
        if (steps >= 0).all() or self._restarts(times[rows]) is not None:
            return True  # It may yet show that the rows of several episodes are mixed.
        orders = rows, rows[np.argsort(times[rows], kind="stable")]
        pairs = [Pairs.of(order[: SAMPLE + 1], np.ones(SAMPLE, bool)) for order in orders]
        if len(np.unique(times[rows])) < len(rows):
            is_counter = np.mean(steps[ongoing] == np.median(steps[ongoing])) > 1 - 2 * _RARE
            return True if is_counter else self._evidence.is_clock(times, False, *pairs) and None
        return self._evidence.is_clock(times, are_dates(cells), *pairs)

    def _by_times(
        self, clocks: list[Cells], times: list[np.ndarray], episodes: Episodes | None = None
    ) -> Episodes:
        if self._episode is None:
            return self._without_ids(clocks, times)
        episodes = episodes or self._grouped(times)
        if times and self._columns.options.max_episode_steps != 1:
            assert episodes.last is not None
            rows, within = episodes.rows, ~episodes.last[:-1]
            times = [own.take(rows) for own in times]
            if (repeated := within & np.all([x[1:] == x[:-1] for x in times], axis=0)).any():
                earlier, later = rows[repeated.argmax() :][:2]
                raise clocks[-1].error(
                    later,
                    "this time is repeated in its episode, from "
                    f"{clocks[0].table.row_name(earlier)}: remove one row, or name a finer time "
                    "column",
                )
            if (
                len(times) == 1
                and "next_observations" not in self._columns.roles
                and not are_dates(clocks[0], self._columns.options.date_format)
            ):
                _warn_of_gaps(clocks[0], rows, within & (np.diff(times[0]) != 1), within)
        return episodes

    def _grouped(self, times: list[np.ndarray]) -> Episodes:
        rows = self._rows
        if self._episode is None:
            return Episodes(rows, None)
        is_whole = len(rows) == len(self._episode)
        episode, *times = (x if is_whole else x[rows] for x in (self._episode, *times))
        changes = episode[1:] != episode[:-1]
        is_grouped = changes.sum() <= episode.max() and changes.sum() < np.count_nonzero(
            np.bincount(episode)
        )
        if not (
            is_grouped
            and len(times) < 2
            and all((changes | (t[1:] >= t[:-1])).all() for t in times)
        ):
            order = _sorted_rows(episode, times)
            rows, episode = order if is_whole else rows[order], episode[order]
            changes = episode[1:] != episode[:-1]
        return Episodes(rows, np.r_[changes, True])

    def _without_ids(self, clocks: list[Cells], times: list[np.ndarray]) -> Episodes:
        """Find episodes with no ids: from flags for first or last rows, or a clock's restarts."""
        rows, columns = self._rows, self._columns
        for cells in columns.cells("starts"):
            return Episodes(rows, np.r_[self._checked(cells, cells.flags())[rows[1:]] == 1, True])
        for cells in columns.cells("slot_end"):
            return Episodes(rows, np.r_[self._checked(cells, cells.flags())[rows[:-1]] == 1, True])
        if len(times) != 1 or not (back := (own := times[0][rows])[1:] <= own[:-1]).any():
            return Episodes(rows, None)
        if len(np.unique(own)) == len(rows):
            return Episodes(rows[np.argsort(own)], None)
        if (last := self._restarts(own)) is not None:
            return Episodes(rows, last)
        back &= ~columns.flagged[rows[:-1]]
        if (
            back.any()
            and "next_observations" not in columns.roles
            and columns.options.max_episode_steps != 1
        ):
            raise clocks[0].error(
                rows[back.argmax() + 1],
                "the time goes back or repeats, and nothing shows which episode the row is in: "
                "name an episode column, or give max_episode_steps=1 if each row is its own "
                "decision",
            )
        return Episodes(rows, None)

    @staticmethod
    def _restarts(times: np.ndarray) -> Flags | None:
        """The rows before a clock starts again, if it always goes back to the same time."""
        back = times[1:] <= times[:-1]
        is_regular = back.any() and back.mean() <= 0.5 and (times[1:][back] == times.min()).all()
        return np.r_[back, True] if is_regular else None

    def _check_successors(self, episodes: Episodes) -> None:
        columns, pairs, is_named = self._columns, episodes.pairs(), episodes.last is not None
        name = columns.roles["next_observations"][0]
        is_usual = is_well_known("next_observations", name)
        if columns.options.max_episode_steps == 1:
            found: bool | None = is_usual
        elif (found := self._evidence.are_successors(pairs)) is not True:
            if (often := self._evidence.match_often(pairs)) and is_named and not is_usual:
                raise ValueError(
                    f"in {columns.table.origin}, {name!r} is often the next row's observation, but "
                    f"not always. {_successor_advice(name)}"
                )
            # A sample from a replay buffer shows nothing, but there the name leaves no doubt.
            found = often or (found is None and is_usual and not is_named) or found
        if found is None and (self._evidence.states_recur or not is_named):
            warn(
                f"in {columns.table.origin}, {name!r} is not the next row's observation, so it is "
                f"not used. {_successor_advice(name)}"
            )
        if not found:
            columns.keep("next_observations", [])

    def _warn_of_folders(self, episodes: Episodes) -> None:
        columns, parts = self._columns, self._columns.table.parts
        if parts is None or columns.roles.keys() & {"time", "next_observations"}:
            return
        across = (np.diff(parts[episodes.rows]) != 0) & ~columns.flagged[episodes.rows[:-1]]
        across &= True if episodes.last is None else ~episodes.last[:-1]
        if across.any() and columns.options.max_episode_steps != 1:
            warn(
                f"episodes in {columns.table.origin} run across its folders or files, which are "
                "taken in the order of their names: name a time column, or the steps may be out of "
                "order"
            )

    def _checked(self, cells: Cells, values: np.ndarray) -> np.ndarray:
        cells.require_complete(values, self._rows)
        return values


def _fits(cells: Cells, date_format: str) -> bool:
    try:
        read_times(cells, date_format)
    except ValueError:
        return False
    return True


def _time_advice(cells: Cells) -> str:
    return (
        f"If that is the time, give columns={{'time': {cells.name!r}}}, and otherwise "
        "columns={'time': None}"
    )


def _successor_advice(name: str) -> str:
    return (
        f"If it is the successor, give columns={{'next_observations': [{name!r}, ...]}}, and "
        "otherwise columns={'next_observations': None}"
    )


def _sorted_rows(episode: np.ndarray, times: list[np.ndarray]) -> np.ndarray:
    """Argsort by episode, time and row. Keys are packed in one int64 if they fit, for speed."""
    count, packed = len(episode), episode.astype(np.int64)
    room = 2.0**62 / count / (int(episode.max()) + 1)
    for key in times:
        room /= (span := int(key.max()) - int(key.min()) + 1)
        if (
            room < 1
            or abs(key[0]) > 2**62
            or ((whole := key.astype(np.int64, copy=False)) != key).any()
        ):
            return np.lexsort([*times[::-1], episode])
        packed *= span
        packed += whole
        packed -= int(key.min())
    packed *= count
    packed += np.arange(count, dtype=np.min_scalar_type(-count))
    packed.sort()  # in place, as fresh memory costs about as much as the sort
    return np.remainder(packed, count, out=packed)


def _warn_of_gaps(clock: Cells, rows: Indices, gaps: Flags, within: Flags) -> None:
    if 0 < gaps.sum() < _RARE * within.sum():
        first = clock.table.row_name(rows[gaps.argmax() + 1])
        warn(
            f"{clock.name} skips a step {gaps.sum():,} times, from {first}, and each gap is taken "
            "as one step: restore the missing rows, or make each stretch an episode of its own"
        )
