"""Where a table's episodes end, and how: from its flags, its outcomes, and what the user says."""

from dataclasses import dataclass

import numpy as np

from kerneltd.core.types import Flags, Indices
from kerneltd.core.warning import warn
from kerneltd.experience.episodes import Positions
from kerneltd.experience.logs.columns import FLAGS, LogColumns
from kerneltd.experience.logs.faults import MIN_ROWS
from kerneltd.experience.logs.ordering import Episodes
from kerneltd.experience.tables.cells import Cells

_ARRAY_NAMES = {"observations", "rewards", "next_observations", "actions", "truncated"}
_ONE_STEP = "If each row is its own decision, give max_episode_steps=1 (--max-episode-steps 1)"


@dataclass
class Endings:
    """The flags of the steps, in order."""

    terminated: Flags
    truncated: Flags

    @property
    def flagged(self) -> Flags:
        return self.terminated | self.truncated


def read_endings(
    columns: LogColumns, episodes: Episodes, final_rows: Indices | None
) -> tuple[Endings, int]:
    """The steps' flags, and the number of rows after an end, which are taken out of ``episodes``.

    ``final_rows`` holds the rows of the episodes' final states, whose flags are their last steps'.
    """
    done_truncates = _done_means_truncated(columns, episodes, final_rows)
    endings = _flags_at(columns, episodes.rows, done_truncates)
    if final_rows is not None:
        final = _flags_at(columns, final_rows, done_truncates)
        endings.terminated[episodes.last] |= final.terminated
        endings.truncated[episodes.last] |= final.truncated
    after = np.zeros(0, bool)
    if episodes.last is not None and (endings.flagged & ~episodes.last).any():
        after = _after_the_end(columns, episodes, endings)
        episodes.keep(~after)
        endings = Endings(endings.terminated[~after], endings.truncated[~after])
    for cells in (cells for role in FLAGS for cells in columns.cells(role)):
        cells.require_complete(cells.flags(), episodes.rows)
    return endings, int(after.sum())


def settle_ends(
    columns: LogColumns, last: Flags | None, endings: Endings, breaks: Flags | None
) -> int | None:
    """Flag the episodes' last rows that have no flag, or raise if their meaning is unknown.

    ``breaks`` marks the rows whose successor is not the next row's state, and is None for a table
    with no successors. Returns the time limit that is still to be applied.
    """
    roles, ends, limit = columns.roles, columns.options.ends, columns.options.max_episode_steps
    has_terminal_flag, is_named = "terminated" in roles or "done" in roles, last is not None
    has_flags = any(role in roles for role in FLAGS)
    if limit == 1 and "terminated" in roles and endings.terminated.all():
        return None
    if limit == 1 and breaks is None and ends != "truncated":
        endings.terminated[:], endings.truncated[:] = True, False
        return None
    if last is None:
        last = np.zeros(len(endings.terminated), bool)
        if has_terminal_flag and (breaks is None or ends is None):
            return limit
        if ends is None and breaks is not None and _has_transitions_layout(columns):
            return limit
        if breaks is not None:
            last |= breaks
        last[-1] = (breaks is None and "truncated" not in roles) or (
            ends is not None and not has_terminal_flag
        )
    unflagged = last & ~endings.flagged
    if limit is not None:
        at_limit = (Positions.of(np.r_[True, (last | endings.flagged)[:-1]]).step + 1) % limit == 0
        # Where every episode ends at the limit, `ends` can only describe the limit.
        if limit == 1 or not (is_named or has_flags or last[:-1].any()):
            unflagged = at_limit & ~endings.flagged
            if ends == "terminated":
                endings.terminated |= unflagged
                return None
            if limit > 1 or ends is not None or has_flags:
                return limit
        elif ends == "terminated" and not has_flags and (at_limit == last).all():
            limit = None
        elif ends is None:
            endings.truncated |= unflagged & at_limit
            unflagged &= ~at_limit
    if ends is None and not has_terminal_flag and unflagged.any():
        raise ValueError(
            f"nothing in {columns.table.origin} says whether its episodes ended or were cut "
            "short. Give ends='terminated' (--ends terminated) if nothing can be earned after "
            "an episode's last row, or ends='truncated' if it would have gone on"
            + (f". {_ONE_STEP}" if not (is_named or has_flags or limit) else "")
        )
    is_one_episode = not (is_named or has_flags or "time" in roles) and breaks is None
    if is_one_episode and ends == "terminated" and len(last) >= MIN_ROWS:
        warn(
            f"{columns.table.origin} names no episodes, so its {len(last):,} rows are taken as "
            f"one. {_ONE_STEP}, and otherwise name an episode column"
        )
    (endings.terminated if ends == "terminated" else endings.truncated)[unflagged] = True
    return limit


def check_outcomes(columns: LogColumns, episodes: Episodes, rows: Indices, flagged: Flags) -> None:
    """Refuse outcomes that repeat on all of an episode's rows, or censor it before its end."""
    if columns.options.outcomes is None or (episodes.last is None and not flagged[:-1].any()):
        return
    cells = columns.reward_cells
    within = ~(flagged if episodes.last is None else episodes.last)[:-1]
    codes = cells.texts[0][rows]
    is_repeated = within.any() and (codes[1:] == codes[:-1])[within].all()
    if is_repeated and len(np.unique(columns.rewards[rows][:-1][within])) > 1:
        raise cells.error(
            rows[within.argmax()],
            "each episode has the same outcome on all its rows, so it would be earned at every "
            "step: keep it on the last row only. If it is earned at every step, give numbers",
        )
    if (resumed := columns.lost[rows[:-1]] & within).any():
        raise cells.error(
            rows[resumed.argmax()],
            "this outcome cuts the record, but the episode has later rows: remove those, or give "
            "the outcome a reward",
        )


def repeated_outcome(columns: LogColumns, episodes: Episodes, rows: Indices, flagged: Flags) -> str:
    """A warning if a 0 or 1 never changes within an episode, as it may be the episode's outcome."""
    within = ~(flagged if episodes.last is None else episodes.last)[:-1]
    if "rewards" not in columns.roles or within.sum() < MIN_ROWS:
        return ""
    rewards = columns.rewards.take(rows)
    if (rewards[1:] != rewards[:-1])[within].any() or set(np.unique(rewards[:-1][within])) not in (
        {0, 1},
        {-1, 1},
    ):
        return ""
    problem = (
        "each episode has the same reward on all its rows. If that is its outcome, keep it on the "
        "last row only, with 0 on the others. If it is earned at every step, say so by giving the "
        f"rewards as a function, such as lambda table: table[{columns.reward_cells.name!r}]"
    )
    return str(columns.reward_cells.error(rows[within.argmax()], problem))


def _has_transitions_layout(columns: LogColumns) -> bool:
    """Whether the arrays are named as the arguments of `Transitions`, whose defaults then apply."""
    return not columns.table.is_frame and _ARRAY_NAMES.issuperset(columns.table.names)


def _flags_at(columns: LogColumns, rows: Indices, done_truncates: bool) -> Endings:
    found = {
        role: columns.cells(role)[0].flags()[rows] == 1 for role in FLAGS if role in columns.roles
    }
    terminated, truncated = (found.get(role, np.zeros(len(rows), bool)) for role in FLAGS[:2])
    if "slot_end" in found:
        _check_slots(columns.cells("slot_end")[0], columns.roles.get("done", ["done"])[0])
        truncated = found["slot_end"]
    if "done" in found:
        if "terminated" in found or (done_truncates and len(found) == 1):
            truncated = truncated | (found["done"] & ~terminated)
        else:
            terminated = found["done"] & ~truncated
    lost = columns.lost[rows]
    return Endings(terminated & ~lost, truncated | lost)


def _done_means_truncated(
    columns: LogColumns, episodes: Episodes, final_rows: Indices | None
) -> bool:
    """Whether ``ends="truncated"`` describes ``done``, as no episode ends without that flag."""
    if columns.options.ends != "truncated" or "done" not in columns.roles:
        return False
    if episodes.last is None:
        return True
    done = columns.cells("done")[0].flags() == 1
    ended = done[episodes.rows[episodes.last]] | (False if final_rows is None else done[final_rows])
    return bool(ended[:-1].all())


def _check_slots(cells: Cells, done: str) -> None:
    """Raise unless ``terminal`` marks the ends of slots of equal length, as in SCOPE-RL."""
    marks = cells.flags() == 1
    if len(np.unique(np.diff(np.flatnonzero(np.r_[True, marks])))) > 1 or not marks.any():
        raise ValueError(
            f"{cells.table.origin} has both {done!r} and {cells.name!r}, and programs use those "
            "names in opposite ways: say which marks a true end, as in "
            f"columns={{'terminated': {cells.name!r}}}"
        )


def _after_the_end(columns: LogColumns, episodes: Episodes, endings: Endings) -> Flags:
    """The rows that follow their episode's terminated one, or pad it after it was cut."""
    numbers, table = episodes.numbers, columns.table
    first = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])

    def follows(flags: Flags) -> Flags:
        earlier: np.ndarray = np.cumsum(flags) - flags
        return earlier > earlier[first][numbers]

    no_reward = ~(np.abs(columns.rewards[episodes.rows]) > 0)
    padding = follows(endings.truncated) & endings.truncated & no_reward
    after = follows(endings.terminated) | padding
    if after.any():
        row = table.row_name(episodes.rows[after.argmax()])
        if "time" not in columns.roles and np.mean(np.diff(episodes.rows) != 1) > 0.5:
            raise ValueError(
                f"{table.origin} looks shuffled: its episodes are mixed together, and {row} comes "
                "after the end of its own. Name a time column, or keep the rows in order"
            )
        warn(
            f"{after.sum():,} rows, from {row}, come after the end of their episode, and are left "
            "out. If they are new episodes, give each its own name"
        )
    return after
