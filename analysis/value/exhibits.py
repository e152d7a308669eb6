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


def bins_of(numbers: Floats, count: int = 15) -> np.ndarray:
    """Each number's bin: one for each value if there are few, or else about equally full."""
    distinct, places = np.unique(numbers, return_inverse=True)
    if len(distinct) <= 2 * count:
        return places
    edges = np.quantile(numbers, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(np.searchsorted(edges, numbers), return_inverse=True)[1]


def bin_means(bins: np.ndarray, numbers: Floats) -> Floats:
    return np.bincount(bins, numbers) / np.bincount(bins)


def telling_coordinates(exhibits: list[Exhibit], count: int = 4) -> list[int]:
    """Those that explain the most of V's variance, and at least a tenth as much as the first."""
    scores = np.zeros(exhibits[0].points.shape[1])
    for one in exhibits:
        if one.values is not None and one.values.var() > 0:
            for place, column in enumerate(one.points.T):
                bins = bins_of(column)
                scores[place] += bin_means(bins, one.values)[bins].var() / one.values.var()
    return [int(i) for i in np.argsort(-scores)[:count] if scores[i] >= scores.max() / 10]
