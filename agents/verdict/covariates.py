"""What a log holds beyond the observation, and the log with some of that added to it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.core.types import Floats
from kerneltd.experience.logged_actions import LoggedActions
from kerneltd.experience.schema import Schema
from kerneltd.experience.transitions import changed, details_of

_MOST_STAGES = 32  # step numbers that are told apart as categories. More count as a number.
_WEEK = 7


@dataclass(frozen=True)
class Covariates:
    """A choice of what to add to the observation. The last two are numbers of earlier steps."""

    time: bool = False
    weekday: bool = False
    hour: bool = False
    step: bool = False
    actions: int = 0
    observations: int = 0

    def __or__(self, other: Covariates) -> Covariates:
        return Covariates(
            *(max(getattr(self, x.name), getattr(other, x.name)) for x in fields(self))
        )

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __str__(self) -> str:
        def earlier(count: int, one: str, several: str) -> list[str]:
            return [
                f"the previous {count} {several}" if count > 1 else f"the previous {one}"
            ] * bool(count)

        words = ["the calendar time"] * self.time + ["the day of the week"] * self.weekday
        words += ["the time of day"] * self.hour + ["the step number"] * self.step
        if self.actions == self.observations:
            words += earlier(self.actions, "observation and action", "observations and actions")
        else:
            words += earlier(self.observations, "observation", "observations")
            words += earlier(self.actions, "action", "actions")
        return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

    @property
    def has_calendar(self) -> bool:
        return self.time or self.weekday or self.hour

    def width(self, observed: int, action: int) -> int:
        """The numbers in an observation with these added, given its own and an action's."""
        clocks = self.time + self.weekday + self.hour + self.step
        return observed * (1 + self.observations) + action * self.actions + clocks


class Column(NamedTuple):
    """A number at each step and at its successor. A category has so many ``levels``."""

    name: str
    here: np.ndarray
    there: np.ndarray
    levels: int = 0


def calendar_columns(episodes: LoggedEpisodes) -> dict[Covariates, Column]:
    """The time, and for dates the day of the week and the time of day, as far as they vary."""
    context = details_of(episodes.data).context
    times = context.time if context.date is None else context.date
    if times is None or not (is_known := np.isfinite(times)).any():
        return {}
    here = np.where(is_known, times, np.median(times[is_known]))
    intervals = np.diff(here)[~episodes.ends[:-1]]
    usual = np.median(intervals) if len(intervals) else 0.0
    there = np.where(episodes.ends, here + usual, np.roll(here, -1))
    found = {Covariates(time=True): Column("(time)", here, there.clip(here.min(), here.max()))}
    if context.date is not None:
        (days, hours), (next_days, next_hours) = (np.divmod(x.round(6), 1) for x in (here, there))
        if np.ptp(days) > _WEEK:
            weekdays = Column("(weekday)", days % _WEEK, next_days % _WEEK, _WEEK)
            found[Covariates(weekday=True)] = weekdays
        if np.ptp(days) > 1:
            found[Covariates(hour=True)] = Column("(hour)", hours.round(4), next_hours.round(4))
    return {key: column for key, column in found.items() if np.ptp(column.here)}


def has_fixed_length(episodes: LoggedEpisodes) -> bool:
    """Whether episodes terminate at one step and only there, which the observation may not show."""
    ages = episodes.ages[episodes.data.terminated]
    is_last = episodes.ages == episodes.ages.max()
    return len(ages) > 1 and ages.min() > 0 and bool((is_last == episodes.data.terminated).all())


def with_covariates(problem: Problem, added: Covariates, actions: LoggedActions) -> Problem:
    """The same steps, whose observations also hold those. The policy still sees its own."""
    episodes, schema = problem.episodes, problem.data.schema or Schema()
    here, there = problem.data.points()
    names = Columns().completed(here.shape[1], schema, "observation").names
    columns = [x for key, x in calendar_columns(episodes).items() if key | added == added]
    if added.step:
        last = int(episodes.ages.max())
        stages = last + 1 if last < _MOST_STAGES else 0
        columns.append(Column("(step)", episodes.ages, np.minimum(episodes.ages + 1, last), stages))
    for lag in range(1, 1 + max(added.observations, added.actions)):
        for name, values in zip(names, here.T, strict=True) if lag <= added.observations else ():
            levels = len(schema.categories.get(name, ()))
            columns.append(_lagged(episodes, name, values, lag, None, levels))
        if lag <= added.actions:
            columns += _lagged_actions(episodes, actions, lag)
    labels = {x.name: tuple(map(str, range(x.levels))) for x in columns if x.levels}
    schema = Schema(
        (*names, *(x.name for x in columns)), {**schema.categories, **labels}, schema.actions
    )
    states = {
        "observations": np.column_stack([here, *(x.here for x in columns)]),
        "next_observations": np.column_stack([there, *(x.there for x in columns)]),
    }
    return problem.observing(changed(problem.steps.rows, states, schema=schema), added.actions)


def _lagged_actions(episodes: LoggedEpisodes, actions: LoggedActions, lag: int) -> list[Column]:
    """Before an episode's first step comes one more category, or the mean quantity."""
    if (count := actions.count) is None:
        numbered = enumerate(actions.rows.T)
        return [_lagged(episodes, f"action {k}", x, lag, float(x.mean())) for k, x in numbered]
    return [_lagged(episodes, "action", actions.taken, lag, count, count + 1)] if count > 1 else []


def _lagged(
    episodes: LoggedEpisodes,
    name: str,
    values: np.ndarray,
    lag: int,
    before_start: float | None,
    levels: int = 0,
) -> Column:
    """If there is no value ``before_start``, that of the episode's first step is repeated."""

    def back(steps: int) -> Floats:
        earlier = values[np.arange(len(values)) - np.minimum(steps, episodes.ages)]
        return (
            earlier
            if before_start is None
            else np.where(episodes.ages >= steps, earlier, before_start)
        )

    return Column(f"({name}, {lag} back)", back(lag), back(lag - 1), levels)
