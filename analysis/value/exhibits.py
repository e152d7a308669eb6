"""What a report shows of a policy beside its value, kept small so that its fit can be dropped."""

from dataclasses import dataclass

import numpy as np

from kerneltd.agents.lstdq.fits import Fit
from kerneltd.agents.lstdq.log_model import LogModel
from kerneltd.core.types import Floats
from kerneltd.experience.schema import Schema

_MOST_STATES = 5000


@dataclass(frozen=True)
class Exhibit:
    """V at a sample of the logged states, and how many of the policy's steps each stands for."""

    name: str
    schema: Schema | None
    points: Floats
    values: Floats | None
    visits: Floats | None
    predicted: Floats
    returns: Floats
    """With ``predicted``: held-out returns and their estimates, if the policy wrote the log."""


def exhibit(name: str, model: LogModel, fit: Fit, visits: Floats | None) -> Exhibit:
    """``visits`` is None for the policy that wrote the log. At γ = 1, V may not be finite."""
    data, gamma = model.data, model.episodes.gamma
    rows = np.random.default_rng(0).permutation(len(data))[:_MOST_STATES]
    points, predicted, returns = data.points()[0][rows], np.zeros(0), np.zeros(0)
    has_values = gamma < 1 or data.terminated.any()
    if visits is None and has_values and len(data) > 20:
        _, here, there = fit.cross_fitted()
        sums, leftover, last = data.returns(gamma)
        predicted, returns = here, sums + leftover * there[last]
    values = fit.values(points) if has_values else None
    shares = None if visits is None else visits[rows]
    return Exhibit(name, data.schema, points, values, shares, predicted, returns)
