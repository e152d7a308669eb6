"""The data behind a report's diagnostic figures, kept small so that the fit can be freed."""

from dataclasses import dataclass

import numpy as np

from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.fit import CrossFit
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Floats
from kerneltd.experience.schema import Schema

_MAX_STATES = 5000


@dataclass(frozen=True)
class Exhibit:
    """V at a sample of the logged states. ``visits`` holds their occupancy ratios."""

    name: str
    schema: Schema | None
    points: Floats
    values: Floats
    visits: Floats | None
    predicted: Floats
    returns: Floats
    """With ``predicted``: held-out returns and their estimates, if the policy wrote the log."""


def make_exhibit(name: str, base: Problem, case: Case) -> Exhibit:
    """``base`` has the log's own observations, while ``case`` may have extra history columns."""
    data, fit, is_behavior_policy = base.data, case.fit, case.target.policy is None
    rows = sample_rows(len(data), _MAX_STATES)
    predicted = returns = np.zeros(0)
    if is_behavior_policy and len(data) > 20 and base.objective.depends_on_starts:
        predicted, returns = _calibration_data(base, fit.cross_fit())
    values = fit.values(case.problem.data[rows].points()[0], case.target.choices.at(rows))
    visits = None if is_behavior_policy else fit.occupancy_ratios[rows]
    return Exhibit(name, data.schema, data[rows].points()[0], values, visits, predicted, returns)


def behavior_exhibit(name: str, problem: Problem) -> list[Exhibit]:
    """The logging policy's exhibit, or none if its value is undefined or the log is too wide."""
    if problem.width > MAX_LSTD_WIDTH or problem.objective.refusal():
        return []
    return [make_exhibit(name, problem, Case(problem, problem.behavior_policy))]


def _calibration_data(problem: Problem, cross_fit: CrossFit) -> tuple[Floats, Floats]:
    """Cross-fitted values and observed returns at sampled steps, or with a horizon at starts."""
    data, gamma = problem.data, problem.episodes.gamma
    if problem.horizon is not None:
        returns, cut_off = problem.objective.returns()
        return cross_fit.first_values[cut_off == 0], returns[cut_off == 0]
    sums, _, last = data.returns(gamma)
    rows = sample_rows(len(data), _MAX_STATES)
    tails = gamma ** (last - np.arange(len(data))) * cross_fit.onward[last]
    return (data.rewards + cross_fit.onward - cross_fit.td_errors)[rows], (sums + tails)[rows]
