"""The true values that an env itself provides, once they are shown to be for the env as given."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from kerneltd.analysis.truth.exact import PolicyTable, policy_table
from kerneltd.analysis.truth.tables import NoTableError, has_table
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.clock import first_time_limit
from kerneltd.experience.inspection.hosting import ask_members
from kerneltd.experience.inspection.layers import chain, time_limit
from kerneltd.experience.inspection.passthrough import altering_layer, defines

Distribution = tuple[np.ndarray, Floats]


class UnusableTruth(ValueError):
    """The env has true values of its own, but they may not be those of the env as given."""


@dataclass(frozen=True)
class Known:
    source: Literal["true_value", "exact_values"]
    values: Callable[[np.ndarray], Any]
    distribution: Distribution | None
    table: PolicyTable | None = None


def known_truth(env: Any, policy: Any, gamma: float) -> Known | None:
    """From ``true_value`` or a ``P`` table. None if the env has neither."""
    offers = ask_members(env, _offer)
    if not offers:
        return None
    has_function, _, tabular = offers[0]
    suspect = next(filter(None, (offer[1] for offer in offers)), None)
    if not isinstance(env, gym.Env):
        suspect = suspect or altering_layer(env)
    if all(offer[0] for offer in offers) and not suspect:
        distribution = ask_members(env, _distribution, gamma)[0]
        return Known("true_value", functools.partial(_agreed_values, env, gamma), distribution)
    if tabular:
        try:
            return _from_table(policy_table(env, policy), gamma, first_time_limit(env))
        except NoTableError as error:
            raise UnusableTruth(str(error)) from None
    if has_function:
        raise UnusableTruth(f"{suspect or 'a member'} may change what true_value describes")
    return None


def _offer(env: gym.Env[Any, Any]) -> tuple[bool, str | None, bool]:
    """Whether there is a ``true_value``, what may make it wrong, and whether there is a table."""
    has_function = _owner(env) is not None
    return has_function, altering_layer(env, "true_value") if has_function else None, has_table(env)


def _owner(env: gym.Env[Any, Any]) -> Any:
    return next((layer for layer in chain(env) if defines(layer, "true_value")), None)


def _distribution(env: gym.Env[Any, Any], gamma: float) -> Distribution | None:
    owner = _owner(env)
    if isinstance(owner, gym.Wrapper):
        return None
    if gamma == 1:  # the env refuses it if episodes need not end, whatever truth is given
        owner.true_value(np.array([copy.deepcopy(owner.observation_space).sample()]), gamma=gamma)
    rule = getattr(owner, "stationary_distribution", None)
    is_valid = callable(rule) and altering_layer(env, "stationary_distribution") is None
    return owner.stationary_distribution(time_limit(env)) if is_valid else None


def _values(env: gym.Env[Any, Any], states: np.ndarray, gamma: float) -> Any:
    return _owner(env).true_value(states.copy(), gamma=gamma)


def _agreed_values(env: Any, gamma: float, states: np.ndarray) -> Any:
    first, *others = ask_members(env, _values, states, gamma)
    if not all(np.allclose(first, other) for other in others):
        raise UnusableTruth("the members of the vector env have different true values")
    return first


def _from_table(table: PolicyTable, gamma: float, limit: int | None) -> Known:
    found, distribution = table.chain(), None
    values = found.values(gamma)
    if found.start.any():
        weights = found.distribution(limit)
        states = np.flatnonzero(weights)
        distribution = states + table.first_state, weights[states]
    return Known(
        "exact_values", lambda x: values[x.ravel() - table.first_state], distribution, table
    )
