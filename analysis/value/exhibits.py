"""What a report shows of a policy beside its value, kept small so that its fit can be dropped."""

from dataclasses import dataclass

import numpy as np

from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.problem import Problem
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
    gamma = base.episodes.gamma
    if is_logger and (gamma < 1 or data.terminated.any()) and len(data) > 20:
        endless = base if base.horizon is None else Problem(base.steps, gamma, None)
        crossed, (sums, _, last) = endless.logger_fit.cross_fit(), data.returns(gamma)
        predicted = data.rewards + crossed.onward - crossed.td_errors
        returns = sums + gamma ** (last - np.arange(len(data))) * crossed.onward[last]
    values = fit.values(case.problem.data[rows].points()[0], case.target.choices.at(rows))
    visits = None if is_logger else fit.occupancy_ratios[rows]
    return Exhibit(name, data.schema, data[rows].points()[0], values, visits, predicted, returns)
