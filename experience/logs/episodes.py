"""Put a table's rows in order, and find where and how its episodes end."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kerneltd.core.types import Flags
from kerneltd.experience.logs.options import LogOptions
from kerneltd.experience.logs.roles import Roles
from kerneltd.experience.tables.cells import Cells

Reader = Callable[[str], list[Cells]]  # the columns of a role


@dataclass
class Episodes:
    """The table's ``rows`` in order. ``last`` marks each episode's last, if they show."""

    rows: np.ndarray
    last: Flags | None

    @property
    def numbers(self) -> np.ndarray:
        assert self.last is not None
        return np.cumsum(self.last) - self.last

    def keep(self, kept: Flags) -> None:
        numbers = self.numbers[kept]
        self.rows, self.last = self.rows[kept], np.r_[numbers[1:] != numbers[:-1], True]


def order_rows(read: Reader, count: int, options: LogOptions) -> Episodes:
    """Whole episodes in time order stay as they are. Otherwise they are sorted by their names."""
    rows, clocks = np.arange(count), read("time")
    times = [_complete(cells, cells.times(options.date_format)) for cells in clocks]
    names = []
    for cells in read("episode"):
        names.append(cells.identities())
        cells.require_complete(np.where(names[-1] < 0, np.nan, 0))
    if not names:
        return _without_names(read, rows, times)
    episode = (
        names[0]
        if len(names) == 1
        else np.unique(np.c_[*names], axis=0, return_inverse=True)[1].ravel()
    )
    changes = episode[1:] != episode[:-1]
    is_grouped = changes.sum() == episode.max()
    if not (
        is_grouped and len(times) < 2 and all((changes | (t[1:] > t[:-1])).all() for t in times)
    ):
        rows = _sorted_rows(episode, times)
        changes = np.diff(episode[rows]) != 0
    if times:
        repeated = ~changes & np.all([t[rows[1:]] == t[rows[:-1]] for t in times], axis=0)
        if repeated.any():
            earlier, later = rows[repeated.argmax() :][:2]
            raise clocks[-1].error(
                later,
                f"this time is repeated in its episode, from {clocks[0].table.row_name(earlier)}: "
                "remove one row, or name a finer time column",
            )
        if not read("next_observations"):
            _warn_of_gaps(clocks[0], times, rows, changes)
    return Episodes(rows, np.r_[changes, True])


def read_flags(
    read: Reader, roles: Roles, rows: np.ndarray, done_is_cut: bool
) -> dict[str, np.ndarray]:
    """``terminated`` and ``truncated`` for these rows, in which a missing cell is NaN."""
    found = {
        role: read(role)[0].flags()[rows]
        for role in ("terminated", "truncated", "done", "slot_end")
        if role in roles
    }
    terminated, truncated = (
        found.get(role, np.zeros(len(rows), bool)) for role in ("terminated", "truncated")
    )
    if "slot_end" in found:
        _check_slots(read("slot_end")[0], read("done")[0].name if "done" in roles else "done")
        truncated = found["slot_end"]
    if "done" in found:
        if "terminated" in found or (done_is_cut and len(found) == 1):
            truncated = np.maximum(truncated, found["done"] * (1 - terminated))
        else:
            terminated = found["done"] * (1 - truncated)
    return {"terminated": terminated, "truncated": truncated}


def done_means_cut(read: Reader, episodes: Episodes, options: LogOptions) -> bool:
    """``ends`` is for rows with no flag. If ``done`` leaves none, it can only describe ``done``."""
    if options.ends != "truncated" or not read("done"):
        return False
    if episodes.last is None:
        return True
    return bool((read("done")[0].flags()[episodes.rows[episodes.last][:-1]] != 0).all())


def _check_slots(cells: Cells, done: str) -> None:
    """SCOPE-RL's ``terminal`` marks the end of slots of one length. Others mean other things."""
    if len(np.unique(np.diff(np.flatnonzero(np.r_[True, cells.flags() == 1])))) > 1:
        raise ValueError(
            f"{cells.table.origin} has both {done!r} and {cells.name!r}, and programs use those "
            "names in opposite ways: say which marks a true end, as in "
            f"columns={{'terminated': {cells.name!r}}}"
        )


def after_the_end(episodes: Episodes, terminated: Flags, truncated: Flags, unpaid: Flags) -> Flags:
    """The rows that follow their episode's terminated one, or pad it after it was cut."""
    numbers = episodes.numbers
    first = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])

    def follows(flags: Flags) -> Flags:
        earlier: np.ndarray = np.cumsum(flags) - flags
        return earlier > earlier[first][numbers]

    return follows(terminated) | (follows(truncated) & truncated & unpaid)


def _sorted_rows(episode: np.ndarray, times: list[np.ndarray]) -> np.ndarray:
    """By episode, then time, then row. One packed number sorts much the fastest, if it fits."""
    keys, room = [episode, *times, np.arange(len(episode))], 2.0**62
    packed = np.zeros(len(episode), np.int64)
    for key in keys:
        room /= (span := int(key.max()) - int(key.min()) + 1)
        if room < 1 or (key.dtype.kind == "f" and (np.floor(key) != key).any()):
            return np.lexsort(keys[::-1])
        packed *= span
        packed += key.astype(np.int64, copy=False)
        packed -= int(key.min())
    return np.sort(packed) % len(episode)


def _complete(cells: Cells, values: np.ndarray) -> np.ndarray:
    cells.require_complete(values)
    return values


def _without_names(read: Reader, rows: np.ndarray, times: list[np.ndarray]) -> Episodes:
    """Episodes may still show in a column of first or last rows, or in a clock's restarts."""
    for cells in read("starts"):
        return Episodes(rows, np.r_[_complete(cells, cells.flags())[1:] == 1, True])
    for cells in read("slot_end"):
        return Episodes(rows, np.r_[_complete(cells, cells.flags())[:-1] == 1, True])
    if len(times) == 1 and (back := times[0][1:] <= times[0][:-1]).any():
        if len(np.unique(times[0])) == len(rows):
            return Episodes(np.argsort(times[0]), None)
        if (
            back.mean() <= 0.5
            and np.ptp(times[0][1:][back]) == 0
            and times[0][1:][back][0] == times[0].min()
        ):
            return Episodes(rows, np.r_[back, True])
        if not read("next_observations"):
            raise read("time")[0].error(
                back.argmax() + 1,
                "the time goes back or repeats, and nothing shows which episode the row is in: "
                "name an episode column",
            )
    return Episodes(rows, None)


def _warn_of_gaps(clock: Cells, times: list[np.ndarray], rows: np.ndarray, changes: Flags) -> None:
    if len(times) > 1 or not isinstance(clock.values, np.ndarray) or changes.all():
        return
    gaps = (np.diff(times[0][rows]) != 1) & ~changes
    if 0 < gaps.sum() < 0.1 * np.count_nonzero(~changes):
        first = clock.table.row_name(rows[gaps.argmax() + 1])
        warnings.warn(
            f"{clock.name} skips a step {gaps.sum():,} times, from {first}, and each gap is taken "
            "as one step: restore the missing rows, or make each stretch an episode of its own",
            stacklevel=5,
        )
