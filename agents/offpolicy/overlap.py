"""The share of a policy's steps that a log does not cover, where states do not recur."""

import numpy as np
from scipy.linalg import cho_factor, solve_triangular

from kerneltd.agents.offpolicy.features import Design
from kerneltd.agents.offpolicy.fit import Choices, Support
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Flags, Floats

_SAMPLE_SIZE = 1500  # Estimates the guessed share to within about 1%.
# The ridge is a hundred times what single precision leaves of the Gram matrix. In a large log it is
# only ten times, so that a direction which was never logged keeps a high leverage.
_RIDGE, _LEAST_RIDGE, _LARGE = 1e-5, 1e-6, 20_000
_PLENTY = 5  # logged steps like it, from which a step is not novel. Its leverage is the inverse.
_USUAL = 0.99  # the quantile of the logged steps' leverage that counts as the usual limit
_NOVEL = 1.5  # times that limit, so that the logging policy's own steps are hardly ever novel
_MOST_INFLATION = 10  # of a step's leverage when it is left out
_PIECES = 8  # of the log, from which the usual leverage is taken


def guessed_share(design: Design, ratios: Floats, choices: Choices, support: Support) -> float:
    """Draw the policy's steps, as first states and successors, and see which are covered.

    ``ratios`` are the policy's occupancy ratios.
    """
    objective, episodes = design.states.objective, design.states.episodes
    count = len(episodes.data)
    goes_on = ~episodes.data.terminated & ~episodes.no_successor & (objective.horizon != 1)
    at_starts = episodes.starts / len(episodes) * objective.depends_on_starts
    mass = np.r_[at_starts, np.abs(ratios) * episodes.gamma * goes_on]
    drawn = np.random.default_rng(0).choice(2 * count, _SAMPLE_SIZE, p=mass / mass.sum())
    steps, are_first = drawn % count, drawn < count
    places = np.where(are_first, steps, episodes.successors[steps])
    points = np.where(are_first[:, None], *episodes.data[steps].points())
    chosen = choices.at(places)
    covered = support(np.where(places < count, places, steps), chosen)
    return float(1 - np.mean(covered * ~_are_novel(design, points, chosen)))


def _are_novel(design: Design, points: Floats, choices: Floats) -> Flags:
    """Whether each point's leverage is beyond that of nearly all the logged steps, and is high.

    It is the state's leverage, or for continuous actions that of the state and the action.
    """
    states, are_continuous = design.states, choices.ndim == 3
    own = slice(None) if are_continuous else design.state_columns
    gram, count = design.grams[-1][own, own], len(states.episodes.data)
    ridge = max(_RIDGE * min(count, _LARGE), _LEAST_RIDGE * count)
    factor = cho_factor(gram + ridge * np.eye(len(gram)), lower=True)[0]

    def leverage(features: np.ndarray) -> Floats:
        return np.square(solve_triangular(factor, features[:, own].T, lower=True)).sum(axis=0)

    pieces = sample_rows(len(states.pieces), _PIECES)
    steps = (design.of_steps(i) for i in pieces)
    logged = np.concatenate(
        [x[sample_rows(len(x), 2 * _SAMPLE_SIZE // len(pieces))] for x in steps]
    )
    usual = np.quantile(leverage(logged), _USUAL)
    limit = max(_NOVEL * usual / max(1 - usual, 1 / _MOST_INFLATION), 1 / _PLENTY)
    return leverage(design(points, design.contrasts.expected(choices))) > limit
