"""Whether the future depends on more than the observation, and the log with that added."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from kerneltd.agents.linear.columns import Columns
from kerneltd.agents.offpolicy.action_features import contrasts_of
from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.fit import Fit
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.agents.verdict.thresholds import MATTERS, ROUNDING, STRONG, TEST_LEVEL
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Floats, Indices
from kerneltd.experience.policies.logged_actions import LoggedActions
from kerneltd.experience.schema import Schema
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import changed

_TESTED = 30_000  # the most steps on which TD errors are tested
_BINS, _MOST_STAGES, _MOST_CONTRASTS = 8, 32, 6


@dataclass(frozen=True)
class History:
    """What is added to the observation: the step number, and so many earlier steps."""

    step: bool = False
    lags: int = 0

    def __str__(self) -> str:
        earlier = [
            "the previous observation and action",
            "the previous two observations and actions",
        ]
        return " and ".join(["the step number"] * self.step + earlier[self.lags - 1 : self.lags])


def has_fixed_length(episodes: LoggedEpisodes) -> bool:
    """Whether episodes terminate at one step and only there, which the observation may not show."""
    ages = episodes.ages[episodes.data.terminated]
    is_last = episodes.ages == episodes.ages.max()
    return len(ages) > 1 and ages.min() > 0 and bool((is_last == episodes.data.terminated).all())


def screened(case: Case, base: Problem, history: History) -> History:
    """The history, with whatever more of it predicts the fit's TD errors enough to matter.

    If nothing does, the fit also solves the longer problem, and the estimate cannot move.
    """
    episodes, actions, ratios = base.episodes, case.target.actions, case.fit.occupancy_ratios
    if np.abs(case.fit.td_errors).max() <= ROUNDING * np.abs(episodes.data.rewards).max():
        return history
    rows = sample_rows(len(episodes.data), _TESTED)
    rows = rows[episodes.ages[rows] < (base.horizon or np.inf)]
    contrasts, ages = contrasts_of(actions), episodes.ages[rows]

    def predicts(rows: Indices, added: np.ndarray, crossed: np.ndarray, visits: np.ndarray) -> bool:
        both = contrasts(actions.taken[rows]), contrasts.expected(case.target.choices.at(rows))
        present = [
            np.c_[np.ones(len(rows)), base.inputs[rows], x[:, :_MOST_CONTRASTS]] for x in both
        ]
        extra = [np.c_[added, _products(crossed, x[:, :_MOST_CONTRASTS])] for x in both]
        return _matters(case.fit, rows, present, extra, visits)

    step, lags = history.step, history.lags
    if not step and ages.any() and len(episodes) >= _BINS and base.objective.depends_on_starts:
        edges = np.quantile(ages, np.linspace(0, 1, _BINS + 1), method="nearest")
        later = 1.0 * (ages[:, None] >= np.unique([1, *edges[edges > 0]]))
        step = predicts(rows, later, later[:, :: _BINS // 2], episodes.gamma**ages)
    if len(rows := rows[ages > lags]):
        past = rows - lags - 1
        before, states = contrasts(actions.taken[past])[:, :_MOST_CONTRASTS], base.inputs[past]
        added = np.c_[before, states]
        lags += predicts(rows, added, added[:, : _BINS + 2], ratios[rows - 1])
    return History(step, lags)


def with_history(problem: Problem, history: History, actions: LoggedActions) -> Problem:
    """The same steps, whose observations also hold the history. The policy still sees its own."""
    data, episodes = problem.data, problem.episodes
    here, there = data.points()
    schema, rows = data.schema or Schema(), np.arange(len(data))
    names = list(Columns().completed(here.shape[1], schema, "observation").names)
    own, labels, parts = list(names), dict(schema.categories), [[here, there]]

    def add(name: str, now_and_next: list[np.ndarray], levels: int) -> None:
        names.append(name)
        parts.append(now_and_next)
        labels.update({name: tuple(map(str, range(levels)))} if levels else {})

    if history.step:
        last = int(episodes.ages.max())
        stages = (last + 1) * (last < _MOST_STAGES)
        add("(step)", [episodes.ages, np.minimum(episodes.ages + 1, last)], stages)
    for lag in range(1, history.lags + 1):
        before = [(rows - np.minimum(k, episodes.ages), episodes.ages >= k) for k in (lag, lag - 1)]
        for place, name in enumerate(own):
            earlier = [here[past, place] for past, _ in before]
            add(f"({name}, {lag} back)", earlier, len(labels.get(name, ())))
        for place, (column, levels, none) in enumerate(_action_columns(actions)):
            earlier = [np.where(exists, column[past], none) for past, exists in before]
            add(f"(action {place}, {lag} back)", earlier, levels)
    here, there = (np.column_stack(x) for x in zip(*parts, strict=True))
    states = {"observations": here, "next_observations": there}
    longer = changed(data, states, schema=Schema(tuple(names), labels, schema.actions))
    steps = Steps(longer, problem.steps.no_successor)
    return Problem(steps, episodes.gamma, problem.horizon, problem.rank, type(problem.objective))


def _action_columns(actions: LoggedActions) -> list[tuple[Floats | Indices, int, float]]:
    """Each with its number of levels, and what stands in before an episode's first step."""
    if actions.count is None:
        return [(column, 0, float(column.mean())) for column in actions.rows.T]
    return [(actions.taken, actions.count + 1, actions.count)] if actions.count > 1 else []


def _products(first: np.ndarray, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _matters(
    fit: Fit, rows: Indices, present: list[Floats], extra: list[Floats], visits: Floats
) -> bool:
    """Whether the ``extra`` features predict TD errors, and so change the value to first order.

    Features come with the logged actions, and with the policy's. ``visits`` are proportional to the
    policy's visits to the steps' histories. The score test allows for unequal variances
    (Wooldridge, 1990).
    """
    roots, ratios = np.sqrt(fit.precisions[rows, None]), fit.occupancy_ratios
    known, both = roots * present[0], roots * np.c_[extra[0], fit.td_errors[rows]]
    explained = np.linalg.lstsq(known, both, rcond=1e-8)[0]
    rest = both - known @ explained
    axes, sizes, turn = np.linalg.svd(rest[:, :-1], full_matrices=False)
    kept, errors = sizes > 1e-6 * np.linalg.norm(extra[0]), rest[:, -1]
    if not kept.any() or np.abs(errors).max() <= ROUNDING * np.abs(both[:, -1]).max():
        return False
    scores = axes[:, kept] * errors[:, None]
    statistic = np.sum(scores @ np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-8)[0])
    share = np.square(scores.sum(axis=0)).sum() / np.square(errors).sum()
    # The robust test alone would fire on a slight misfit where there is next to no noise.
    if chdtrc(kept.sum(), min(statistic, len(rows) * share)) >= TEST_LEVEL:
        return False
    slopes = (scores.sum(axis=0) / sizes[kept]) @ turn[kept]
    logged, own = (
        (x - y @ explained[:, :-1]) @ slopes for x, y in zip(extra, present, strict=True)
    )
    effect = ratios.sum() * (
        visits @ own / visits.sum() - ratios[rows] @ logged / ratios[rows].sum()
    )
    return bool(share > STRONG or not abs(effect) <= MATTERS * fit.estimate.error)
