"""What a report shows of a policy beside its value, kept small so that its fit can be dropped."""

from dataclasses import dataclass

import numpy as np

from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.fit import CrossFit
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.seeds import some_rows
from kerneltd.core.types import Floats
from kerneltd.experience.schema import Schema

_MOST_STATES = 5000


@dataclass(frozen=True)
class Exhibit:
    """V at a sample of the logged states, and how many of the policy's steps each stands for."""

    name: str
    schema: Schema | None
    points: Floats
    values: Floats
    visits: Floats | None
    predicted: Floats
    returns: Floats
    """With ``predicted``: held-out returns and their estimates, if the policy wrote the log."""


def exhibit(name: str, base: Problem, case: Case) -> Exhibit:
    """``base`` has the log's own observations, to which the case's problem may have added."""
    data, fit, is_logger = base.data, case.fit, case.target.policy is None
    rows = some_rows(len(data), _MOST_STATES)
    predicted = returns = np.zeros(0)
    if is_logger and len(data) > 20 and not base.episodes.per_step:
        predicted, returns = _held_out(base, fit.cross_fit())
    values = fit.values(case.problem.data[rows].points()[0], case.target.choices.at(rows))
    visits = None if is_logger else fit.occupancy_ratios[rows]
    return Exhibit(name, data.schema, data[rows].points()[0], values, visits, predicted, returns)


def own_exhibit(name: str, problem: Problem) -> list[Exhibit]:
    """That of the policy that wrote a log, unless it has no value or is too wide for a kernel."""
    episodes = problem.episodes
    has_end = episodes.gamma < 1 or problem.horizon or problem.data.terminated.any()
    if problem.width > MAX_LSTD_WIDTH or not (has_end or episodes.per_step):
        return []
    return [exhibit(name, problem, Case(problem, problem.logger))]


def _held_out(problem: Problem, crossed: CrossFit) -> tuple[Floats, Floats]:
    """Predicted values and returns: from every step, or with a horizon from each first one."""
    data, gamma = problem.data, problem.episodes.gamma
    if problem.horizon is not None:
        returns, cut_off = problem.episodes.returns(problem.horizon)
        return crossed.first_values[cut_off == 0], returns[cut_off == 0]
    sums, _, last = data.returns(gamma)
    rows, rest = (
        some_rows(len(data), _MOST_STATES),
        gamma ** (last - np.arange(len(data))) * crossed.onward[last],
    )
    return (data.rewards + crossed.onward - crossed.td_errors)[rows], (sums + rest)[rows]
