"""Detect faults in a log's rows, each of which would give a confident but wrong value.

All are reported, and unambiguous ones are repaired. Every test looks for a pattern across
episodes, because a single row can look faulty by chance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.core.warning import warn
from kerneltd.experience.episodes import Positions
from kerneltd.experience.logs.unfilled import UNFILLED, unfilled_rows
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import Transitions, flat_views, follows_on

SHUFFLED, FILLER = "shuffled", "filler"
MIN_ROWS = 20  # in a batch that is worth searching


_AUTORESET = (
    "{count} rows, from {first}, start where an episode ended and pay nothing, as a vector env's "
    "steps do when it resets"
)
_REMOVE_ADVICE = ". If that is what they are, remove them"


@dataclass(frozen=True)
class Fault:
    """A fault in the marked ``rows``. ``text`` is a template with ``{count}`` and ``{first}``."""

    kind: str
    rows: Flags
    text: str
    mend: Callable[[Steps, Flags], Steps] | None = None
    mended: str = "They are left out"


def inspect_live(data: Transitions) -> None:
    """Warn if a live env seems to flag its time limit as termination, its only possible fault."""
    if len(data) > 2 and (fault := time_limit_as_end(Rows(Steps.of(data), False))) is not None:
        text = fault.text.partition(" If it is,")[0] + " If it is, the env should return truncated."
        warn(text.format(count=f"{fault.rows.sum():,}", first=f"step {fault.rows.argmax() + 1}"))


class Rows:
    """Arrays that the checks share. ``shifted`` means that successors come from the next row."""

    def __init__(self, steps: Steps, shifted: bool) -> None:
        self.data = data = steps.rows
        self.shifted, self.no_successor = shifted, steps.no_successor
        self.here, self.there = flat_views(data)
        self.flagged = data.terminated | data.truncated

    @cached_property
    def continued(self) -> Flags:
        """Whether the next row starts where each one ended, judged by distance if ``shifted``."""
        continued = np.r_[follows_on(self.data), False]
        if self.shifted:
            rows = np.flatnonzero(self.flagged[:-1])
            gaps = self.step_sizes(rows)
            near = gaps <= 1.5 * self.long_step
            # Only resets that stand well apart from ordinary steps show which is which.
            apart = (
                near.any() and not near.all() and np.median(gaps[~near]) > 2.5 * gaps[near].max()
            )
            continued[rows] = near & apart
        return continued

    @cached_property
    def scale(self) -> Floats:
        spread = self.here[:: 1 + len(self.here) // 10_000].std(axis=0)
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def long_step(self) -> float:
        """The 90th percentile of the distance that an unflagged step moves."""
        rows = _subsample(np.flatnonzero(~self.flagged))
        return float(np.quantile(self.step_sizes(rows), 0.9)) if len(rows) else 0.0

    @cached_property
    def states_recur(self) -> bool:
        """Whether states repeat. If they do not, two equal states in a log are the same visit."""
        sample = self.here[:2000]
        return len(_distinct(sample)) < 0.9 * len(sample)

    @cached_property
    def ages(self) -> Indices:
        """Each row's number within its trajectory, counted from 1."""
        return Positions.of(np.r_[True, self.data.ends()[:-1]]).step + 1

    @cached_property
    def first(self) -> np.ndarray:
        return np.flatnonzero(np.r_[True, self.flagged[:-1]])

    def distance(self, start: np.ndarray, end: np.ndarray) -> Floats:
        return np.linalg.norm(np.subtract(end, start, dtype=float) / self.scale, axis=1)

    def step_sizes(self, rows: np.ndarray) -> Floats:
        """The distance that each of these rows moves."""
        following = np.minimum(rows + 1, len(self.here) - 1)
        ends = self.here[following] if self.shifted else self.there[rows]
        return self.distance(self.here[rows], ends)

    def mask(self, rows: np.ndarray) -> Flags:
        found = np.zeros(len(self.here), dtype=bool)
        found[rows] = True
        return found


Check = Callable[[Rows], Fault | None]


def _without_rows(steps: Steps, rows: Flags) -> Steps:
    return steps.only(~rows)


def _without_padding(steps: Steps, padding: Flags) -> Steps:
    """Drop the padding, and mark the step before it as truncated unless it terminated."""
    last = np.r_[padding[1:], False] & ~padding & ~steps.rows.terminated
    return steps.cut(last).only(~padding)


def _unfilled(rows: Rows) -> Fault | None:
    data = rows.data
    if data.rewards[-1] or rows.flagged[-1] or rows.here[-1].any():
        return None
    at_zero, to_zero = ~rows.here.any(axis=1), ~rows.there.any(axis=1) & ~rows.flagged
    blank = at_zero & to_zero & (data.rewards == 0)
    for column in (data.actions, data.action_probabilities):
        if column is not None and column.dtype != object:
            blank &= ~column.reshape(len(data), -1).any(axis=1)
    found = unfilled_rows(blank, np.asarray(at_zero), np.r_[False, to_zero[:-1]])
    return Fault("unfilled", found, UNFILLED, _without_padding) if found.any() else None


def _padding(rows: Rows) -> Fault | None:
    """Rows that do nothing and fill episodes up to one length."""
    data = rows.data
    idle = data.rewards == 0
    idle[idle] = (rows.here[idle] == rows.there[idle]).all(axis=1)
    if not (idle[1:] & ~(rows.continued & ~rows.flagged)[:-1]).any():
        return None
    first = np.r_[True, data.ends()[:-1]]
    pieces = np.cumsum(first) - 1
    padding = (np.bincount(pieces, ~idle) == 0)[pieces]
    # The first row after a stretch of padding must begin one of the equal slots.
    resumed = np.flatnonzero(padding[:-1] & ~padding[1:]) + 1
    slot = int(np.gcd.reduce(resumed))
    real = np.flatnonzero(first & ~padding)
    if len(resumed) < 2 or slot < 3 or padding[::slot].any() or (real % slot).any():
        return None
    if np.ptp(np.bincount(pieces)[:-1]) == 0:  # whole episodes in which nothing happened
        return None
    text = f"{{count}} rows, from {{first}}, only pad episodes to {slot} steps"
    return Fault("padding", padding, text, _without_padding)


def _autoreset_rows(rows: Rows) -> Fault | None:
    """Find a vector env's reset steps: from a final state to the next start, with no reward.

    A log that takes its successors from the next row looks alike if first rewards are zero. In
    such a log the jump back to the start is in the flagged row, and not in the row after it.
    """
    data, ends = rows.data, np.flatnonzero(rows.flagged[:-1])
    blank = (data.rewards == 0) & ~rows.flagged
    fits = blank[ends + 1] & (rows.shifted or rows.continued[ends])
    if len(ends) < 2 or fits.mean() < 0.9:
        return None
    ends = ends[fits]
    resets = ends + 1
    if len(resets) < 10 and len(_distinct(rows.here[:2000])) < 10:  # it could be chance
        return None
    before, after = (np.median(rows.step_sizes(_subsample(x))) for x in (ends, resets))
    ends_at_start, begins_at_start = (
        (x[resets] == rows.here[0]).all(axis=1).any() for x in (rows.there, rows.here)
    )
    mended = Fault("autoreset", rows.mask(resets), _AUTORESET, _without_rows)
    if after > 3 * before and after > rows.long_step:
        return mended
    if before > 3 * after or (rows.shifted and (begins_at_start or blank[0])):
        return None
    one_start = len(_distinct(rows.there[resets])) == 1 < len(_distinct(rows.here[resets]))
    if not blank[0] or (ends_at_start and (one_start or not begins_at_start)):
        return mended if len(resets) >= 10 or not rows.shifted else None
    if begins_at_start and len(_distinct(rows.here[resets])) == 1:
        return None
    if len(resets) >= 10 and np.delete(blank, resets).mean() < 0.5:
        return mended
    return Fault("autoreset", mended.rows, _AUTORESET + _REMOVE_ADVICE)


def _scattered_autoreset_rows(rows: Rows) -> Fault | None:
    """Find reset steps in a log sorted by episode, where neighbours come from different envs."""
    first, blank = rows.first, (rows.data.rewards == 0) & ~rows.flagged
    if rows.shifted or len(first) < 5 or blank[first].mean() < 0.5:
        return None
    if rows.continued[first[1:] - 1].mean() >= 0.9:
        return None
    finals = rows.there[rows.flagged]
    resets = first[blank[first] & _is_in(rows.here[first], finals) & (first > 0)]
    if not rows.states_recur and len(resets) >= len(first) / 2:
        jumps = np.median(rows.step_sizes(_subsample(resets))) > rows.long_step
        return Fault("autoreset", rows.mask(resets), _AUTORESET, _without_rows) if jumps else None
    is_suspicious = np.delete(blank, first).mean() < 0.5 and len(_distinct(rows.here[resets])) > 5
    if is_suspicious and len(resets) >= max(0.9 * len(first), 20):
        return Fault("autoreset", rows.mask(resets), _AUTORESET + _REMOVE_ADVICE)
    return None


def _rows_after_the_end(rows: Rows) -> Fault | None:
    """Rows that carry on from a terminated one, in a log whose episodes otherwise begin afresh."""
    terminated = rows.data.terminated
    if not (terminated & rows.continued).any() or terminated.all():
        return None
    first = np.r_[True, ~rows.continued[:-1]]
    chains = np.cumsum(first) - 1
    earlier: np.ndarray = np.cumsum(terminated) - terminated
    after = earlier > earlier[first][chains]
    begun = np.flatnonzero(after & ~np.r_[False, after[:-1]])
    ended = np.count_nonzero(np.bincount(chains, terminated))
    if len(begun) < (max(5, ended / 2) if rows.shifted else max(2, ended / 10)):
        return None
    if rows.flagged[after & ~rows.continued].mean() < 0.6:  # flags along one endless trajectory
        return None
    starts = _distinct(rows.here[first])
    if np.mean([state in starts for state in _keys(rows.here[_subsample(begun)])]) > 0.1:
        return None
    revived = np.count_nonzero(after[1:] & ~rows.flagged[1:] & terminated[:-1])
    if revived > 3 * len(begun) or (
        revived and np.median(rows.step_sizes(_subsample(begun - 1))) > 2 * rows.long_step
    ):
        return None
    text = "{count} rows, from {first}, carry on after their episode has terminated"
    if revived > len(begun):  # The flags may mark lost lives, after each of which a new one begins.
        return Fault("after the end", after, f"{text}. If they are no new episodes, remove them")
    return Fault("after the end", after, text, _without_rows)


SPURIOUS_ROW_CHECKS = (
    _unfilled,
    _padding,
    _autoreset_rows,
    _scattered_autoreset_rows,
    _rows_after_the_end,
)


def filler_rows(rows: Rows) -> Fault | None:
    """Find episodes that all start with a zero reward or action, unlike similar steps."""
    data, first = rows.data, rows.first
    inner = first[~rows.flagged[first]] + 1
    second = inner[(inner < len(data)) & ~rows.flagged[inner.clip(max=len(data) - 1)]]
    columns = {"rewards": data.rewards}
    if data.actions is not None and (data.actions.dtype.kind == "f" or data.actions[0].size > 1):
        columns["actions"] = data.actions  # A discrete action 0 is as real as any other.
    if not (columns := {role: x for role, x in columns.items() if not x[first].any()}):
        return None
    # Later visits to the initial states show whether those states really give zeros.
    later = _subsample(np.flatnonzero(~rows.mask(first)))
    revisits = later[_is_in(rows.here[later], rows.here[_subsample(first)])]
    similar, late = revisits if len(revisits) >= 10 else second, []
    for role, column in columns.items():
        zero = ~column[similar].reshape(len(similar), column[0].size).any(axis=1)
        zero_rate = (zero.sum() + 1) / (len(similar) + 2)
        late += [role] * bool(zero_rate < 0.5 and zero_rate ** len(first) < 1e-6)
    if not late:
        return None
    text = (
        f"all {{count}} episodes, from {{first}}, open with a row whose {' and '.join(late)} are "
        f"zero, as if each were stored on the row after its step. If so, give "
        f"stored_on_arrival={late}, and otherwise stored_on_arrival=[]"
    )
    # States that only ever come first, as a stage 0 does, may really have no reward.
    is_doubtful = (
        not _are_separated(rows.here[first], rows.here[later])
        and np.ptp(rows.here[first] + 0.0, axis=0).any()
    )
    return Fault(
        FILLER if is_doubtful or len(revisits) >= 10 else "first rows", rows.mask(first), text
    )


def cut_at_next_start(rows: Rows) -> Fault | None:
    """Find truncated episodes whose last successor is really the next episode's initial state."""
    cut = rows.data.truncated & ~rows.data.terminated & ~rows.no_successor
    ends = np.flatnonzero(cut[:-1])
    if len(ends) < 2 or rows.flagged.all():
        return None
    last = cut & np.r_[rows.continued[:-1], True]
    if last[ends].mean() < 0.9:  # The next episode of its env may stand anywhere.
        if rows.states_recur:
            return None
        last[cut] = _is_in(rows.there[cut], rows.here[rows.first])
        if last[cut].mean() < 0.5:
            return None
        ends = np.flatnonzero(last)
    ends, ordinary = _subsample(ends), _subsample(np.flatnonzero(~rows.flagged))
    far = np.mean(rows.step_sizes(ends) > rows.long_step)
    one_start = len(ends) >= 5 and len(_distinct(rows.there[ends])) == 1
    is_rare = (rows.there[ordinary] == rows.there[ends[0]]).all(axis=1).mean() ** len(ends) < 1e-4
    # One in ten ordinary steps goes that far.
    if bdtrc(round(far * len(ends)) - 1, len(ends), 0.1) > 0.011 / len(ends) and not (
        one_start and is_rare
    ):
        return None
    text = (
        "{count} cut episodes, from {first}, have the next episode's first state as their last "
        "successor"
    )
    mended = "Those last steps now count only toward what was earned"
    return Fault("next start", last, text, lambda steps, cut: steps.cut(cut, True), mended)


def time_limit_as_end(rows: Rows) -> Fault | None:
    """Find terminations that look like a time limit: at the greatest length, in ordinary states."""
    data = rows.data
    if data.terminated.sum() < 3:
        return None
    age = rows.ages
    limit = age.max()
    last = data.terminated & (age == limit)
    if limit < 2 or last.sum() < 3 or data.truncated[age == limit].any():
        return None
    # Without a limit, the greatest length would be no more common than those just below it.
    lengths = min(limit, max(4, limit // 4))
    nearly = np.count_nonzero(data.terminated & (age > limit - lengths))
    if bdtrc(last.sum() - 1, nearly, 1 / lengths) > 1e-4:
        return None
    if _are_distinctive(rows, last):
        return None
    text = (
        f"{{count}} episodes, from {{first}}, terminate at exactly {limit} steps, the greatest "
        "length, so the flag may be a time limit. If it is, load the log with "
        f"max_episode_steps={limit}, or mark those rows as truncated"
    )
    return Fault("time limit", last, text)


def _are_distinctive(rows: Rows, last: Flags) -> bool:
    """Whether these rows' states, or their successors, are separable from the other rows'."""
    from scipy.spatial import KDTree  # slow to load, and seldom needed

    chosen, others = _subsample(np.flatnonzero(last)), np.flatnonzero(~rows.data.terminated)
    if any(_are_separated(points[last], points[others]) for points in (rows.here, rows.there)):
        return True
    pool = np.r_[chosen, others[:: 1 + (len(others) * len(chosen)) // (20_000 * last.sum())]]
    states = rows.here[pool] / rows.scale
    nearest = KDTree(states).query(states[: len(chosen)], 2)[0][:, 1]
    return bool(
        np.mean(KDTree(states[len(chosen) :]).query(states[: len(chosen)])[0] > nearest) > 0.75
    )


def _are_separated(points: np.ndarray, others: np.ndarray) -> bool:
    """Whether a single dimension separates the two sets of points."""
    points, others = points[:, :256], others[:, :256]
    return bool(((points.min(0) > others.max(0)) | (points.max(0) < others.min(0))).any())


def out_of_order(rows: Rows) -> Fault | None:
    breaks = ~rows.continued & ~rows.flagged
    breaks[-1] = False
    share = breaks.sum() / max(np.count_nonzero(~rows.flagged[:-1]), 1)
    if breaks.sum() <= 2:
        return None
    if share > (0.2 if rows.flagged.any() else 0.4):
        text = (
            "{count} rows, from {first}, are not followed by the state that they led to, so the "
            "log looks shuffled. It then holds no returns to tune on, and a held-out error is too "
            "low: keep the rows in order, with observations and next_observations of one dtype, "
            "or give episode and time columns"
        )
        return Fault(SHUFFLED, breaks, text)
    if rows.flagged.any():
        return None
    text = (
        "the logged trajectories break {count} times with no flag, from {first}, and are taken "
        "to go on for ever: pass terminated where episodes ended, or truncated where they were cut"
    )
    return Fault("breaks", breaks, text)


def _subsample(rows: np.ndarray) -> np.ndarray:
    """A random sample of at most 2,000 rows. A stride could alias with the episodes' length."""
    if len(rows) <= 2000:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, 2000, False))


def _keys(points: np.ndarray) -> list[bytes]:
    return [row.tobytes() for row in points + 0.0]


def _distinct(points: np.ndarray) -> set[bytes]:
    return set(_keys(points))


def _is_in(points: np.ndarray, others: np.ndarray) -> Flags:
    known = _distinct(others.astype(np.float64))
    return np.array([key in known for key in _keys(points.astype(np.float64))], dtype=bool)
