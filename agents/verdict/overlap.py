"""The share of a policy's steps that the log does not cover, so that their outcome is a guess."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, solve_triangular

from kerneltd.agents.offpolicy.counts import CountsFit
from kerneltd.agents.offpolicy.estimators import Case
from kerneltd.agents.offpolicy.kernel import KernelFit
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Flags, Floats, Indices

_DRAWS = 1500  # of the policy's steps, which gives a share to within a percent
_NEVER = 0.02  # of a uniform choice: an action that is logged less often is not covered
_ENOUGH = 20  # steps over the whole log, from which even such an action is covered
_RIDGE, _USUAL, _NOVEL = 1e-5, 0.99, 1.5  # A step is novel at 1.5 times nearly any logged leverage.
_PIECES = 8  # of the log, from which the usual leverage is taken
_MARGIN = 0.05  # of the logged range, by which a quantity may pass it


@dataclass(frozen=True)
class Overlap:
    guessed: float
    effective_sample_size: float
    """The number of equally weighted steps that the log is worth for the policy (Kish, 1965)."""


def overlap_of(case: Case) -> Overlap:
    fit, ratios = case.fit, case.fit.occupancy_ratios
    size = float(ratios.sum() ** 2 / max(np.square(ratios).sum(), 1e-300))
    if isinstance(fit, CountsFit):
        return Overlap(fit.unlogged_share, size)
    assert isinstance(fit, KernelFit)
    return Overlap(0.0 if case.target.policy is None else _guessed(case, fit), size)


def _guessed(case: Case, fit: KernelFit) -> float:
    """Draw the policy's steps, as first states and successors, and see which are covered."""
    episodes, actions, count = case.problem.episodes, case.target.actions, len(case.problem.data)
    goes_on = ~episodes.data.terminated & ~episodes.no_successor & (case.problem.horizon != 1)
    at_starts = episodes.starts / len(episodes) * case.problem.objective.depends_on_starts
    mass = np.r_[at_starts, np.abs(fit.occupancy_ratios) * episodes.gamma * goes_on]
    drawn = np.random.default_rng(0).choice(2 * count, _DRAWS, p=mass / mass.sum())
    steps, are_first = drawn % count, drawn < count
    places = np.where(are_first, steps, episodes.successors[steps])
    points = np.where(are_first[:, None], *episodes.data[steps].points())
    choices = case.target.choices.at(places)
    if actions.known is None:
        low, high = actions.rows.min(axis=0), actions.rows.max(axis=0)
        margin = _MARGIN * (high - low) + 1e-6 * np.abs(high)
        covered = ((low - margin <= choices) & (choices <= high + margin)).all(axis=2).mean(axis=0)
    else:
        covered = np.sum(
            choices * _are_taken(case, np.where(places < count, places, steps)), axis=1
        )
    return float(1 - np.mean(covered * ~_are_novel(fit, points, choices, actions.known is None)))


def _are_taken(case: Case, steps: Indices) -> Flags:
    """Whether the logging policy takes each action in states like these."""
    count = case.target.actions.count or 1
    if count == 1:
        return np.ones((len(steps), 1), bool)
    least = min(_NEVER / count, _ENOUGH / len(case.problem.data))
    return case.problem.behavior_model.at(steps, sharp=True) >= least


def _are_novel(fit: KernelFit, points: Floats, choices: Floats, with_actions: bool) -> Flags:
    """Whether each point's leverage is beyond that of nearly all the logged steps."""
    design, states = fit.model.design, fit.model.states
    own = slice(None) if with_actions else design.state_columns
    gram, count = design.grams[-1][own, own], len(states.episodes.data)
    factor = cho_factor(gram + _RIDGE * count * np.eye(len(gram)), lower=True)[0]

    def leverage(features: np.ndarray) -> Floats:
        return np.square(solve_triangular(factor, features[:, own].T, lower=True)).sum(axis=0)

    pieces = sample_rows(len(states.pieces), _PIECES)
    steps = (design.of_steps(i) for i in pieces)
    logged = leverage(
        np.concatenate([x[sample_rows(len(x), 2 * _DRAWS // len(pieces))] for x in steps])
    )
    usual = np.quantile(logged, _USUAL)
    return leverage(design(points, design.contrasts.expected(choices))) > _NOVEL * usual / max(
        1 - usual, 0.1
    )
