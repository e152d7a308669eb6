"""Reduce wide observations to the columns that a forest finds most telling of the returns."""

from dataclasses import replace

import numpy as np

from kerneltd.agents.linear.search import UserChoices
from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Indices
from kerneltd.experience.transitions import Transitions, changed, flat_views, with_positions

KEPT = 64  # columns. On Humanoid they leave less error than as many principal components.
_MOST_CELLS = 4_000_000  # steps times columns, which bounds the forest's time to a few seconds
_TREES, _LEAST_LEAF = 32, 10
_TRIED = 0.3  # of the columns at each split, which is the usual third for a regression


def telling_columns(data: Transitions, gamma: float) -> Indices | None:
    """The columns to keep, in their own order, or None if there are few enough to keep all.

    If dropping the constant ones is enough, nothing else is dropped.
    """
    points = flat_views(data)[0]
    if points.shape[1] <= MAX_LSTD_WIDTH:
        return None
    if len(varying := np.flatnonzero(points.min(axis=0) < points.max(axis=0))) <= MAX_LSTD_WIDTH:
        return varying if len(varying) else np.zeros(1, np.intp)
    from sklearn.ensemble import ExtraTreesRegressor

    rows = sample_rows(len(data), _MOST_CELLS // len(varying))
    returns, leftover, _ = data.returns(gamma)
    returns += leftover * returns.sum() / max((1 - leftover).sum(), 1)  # for what was cut off
    centred = points[np.ix_(rows, varying)]
    centred -= np.median(centred, axis=0)
    inputs = np.arcsinh(centred / np.abs(centred).mean(axis=0).clip(1e-300))  # with short tails
    # The reward is a second target. It has less noise, and shows columns that returns drown.
    targets = np.c_[returns, data.rewards][rows]
    targets /= targets.std(axis=0).clip(1e-300)
    forest = ExtraTreesRegressor(
        _TREES, min_samples_leaf=_LEAST_LEAF, max_features=_TRIED, random_state=0
    )
    importances = forest.fit(inputs, targets).feature_importances_
    return np.sort(varying[np.argsort(-importances, kind="stable")[:KEPT]])


def reduced(
    data: Transitions, fixed: UserChoices, kept: Indices
) -> tuple[Transitions, UserChoices]:
    """The data with only those columns, and what is known of the columns in their new places."""
    here, there = flat_views(data := with_positions(data))
    states = {"observations": here[:, kept], "next_observations": there[:, kept]}
    discrete, categories = (
        np.flatnonzero(np.isin(kept, list(x))).tolist() for x in (fixed.discrete, fixed.categories)
    )
    return changed(data, states), replace(fixed, discrete=discrete, categories=categories)
