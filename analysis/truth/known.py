"""The true values that an env provides, checked to hold under its wrappers too."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from kerneltd.analysis.truth.exact import PolicyTable, policy_table, state_probabilities
from kerneltd.analysis.truth.tables import NoTableError, has_table
from kerneltd.core.types import Floats
from kerneltd.envs.finite import FiniteMDP
from kerneltd.experience.inspection.clock import first_time_limit
from kerneltd.experience.inspection.hosting import ask_members
from kerneltd.experience.inspection.layers import chain, has_choices, time_limit
from kerneltd.experience.inspection.passthrough import altering_layer, defines

Distribution = tuple[np.ndarray, Floats]


class UnusableTruth(ValueError):
    """The env has true values of its own, but they may not be those of the env as given."""


@dataclass(frozen=True)
class KnownTruth:
    source: Literal["true_value", "exact_values"]
    values: Callable[[np.ndarray], Any]
    distribution: Distribution | None
    table: PolicyTable | None = None


def known_truth(env: Any, policy: Any, gamma: float, target: Any = None) -> KnownTruth | None:
    """Get true values from ``true_value`` or a ``P`` table, or None if the env has neither.

    They are the values of ``target``, if there is one, at the states that ``policy`` visits.
    """
    sources = ask_members(env, _truth_sources)
    if not sources:
        return None
    has_function, _, tabular = sources[0]
    suspect = next(filter(None, (source[1] for source in sources)), None)
    if not isinstance(env, gym.Env):
        suspect = suspect or altering_layer(env)
    try:
        if all(source[0] for source in sources) and not suspect:
            return _from_function(env, policy, gamma, target)
        if tabular:
            return _from_table(env, policy, gamma, target)
    except NoTableError as error:
        raise UnusableTruth(str(error)) from None
    if has_function:
        raise UnusableTruth(f"{suspect or 'a member'} may change what true_value describes")
    return None


def _from_function(env: Any, policy: Any, gamma: float, target: Any) -> KnownTruth:
    acting: dict[str, Floats] = {}
    if has_choices(env) and all(ask_members(env, _takes_policy)):
        acting = {"policy": state_probabilities(env, policy)}
    elif has_choices(env) and target is not None:
        raise UnusableTruth("true_value does not say which policy's values it gives")
    valued = (
        {"policy": state_probabilities(env, target)} if acting and target is not None else acting
    )
    distribution = ask_members(env, _distribution, gamma, acting, valued)[0]
    values = functools.partial(_agreed_values, env, gamma, valued)
    return KnownTruth("true_value", values, distribution)


def _takes_policy(env: gym.Env[Any, Any]) -> bool:
    return getattr(_true_value_layer(env).true_value, "__func__", None) is FiniteMDP.true_value


def _truth_sources(env: gym.Env[Any, Any]) -> tuple[bool, str | None, bool]:
    """Whether there is a ``true_value``, what may make it wrong, and whether there is a table."""
    has_function = _true_value_layer(env) is not None
    return has_function, altering_layer(env, "true_value") if has_function else None, has_table(env)


def _true_value_layer(env: gym.Env[Any, Any]) -> Any:
    return next((layer for layer in chain(env) if defines(layer, "true_value")), None)


def _distribution(
    env: gym.Env[Any, Any], gamma: float, acting: dict[str, Floats], valued: dict[str, Floats]
) -> Distribution | None:
    layer = _true_value_layer(env)
    if isinstance(layer, gym.Wrapper):
        return None
    if gamma == 1:  # the env refuses it if episodes need not end, whatever truth is given
        _values(env, np.array([copy.deepcopy(layer.observation_space).sample()]), gamma, valued)
    rule = getattr(layer, "stationary_distribution", None)
    is_valid = callable(rule) and altering_layer(env, "stationary_distribution") is None
    return layer.stationary_distribution(time_limit(env), **acting) if is_valid else None


def _values(
    env: gym.Env[Any, Any], states: np.ndarray, gamma: float, valued: dict[str, Floats]
) -> Any:
    return _true_value_layer(env).true_value(states.copy(), gamma=gamma, **valued)


def _agreed_values(env: Any, gamma: float, valued: dict[str, Floats], states: np.ndarray) -> Any:
    first, *others = ask_members(env, _values, states, gamma, valued)
    if not all(np.allclose(first, other) for other in others):
        raise UnusableTruth("the members of the vector env have different true values")
    return first


def _from_table(env: Any, policy: Any, gamma: float, target: Any) -> KnownTruth:
    table, distribution = policy_table(env, policy), None
    valued = table if target is None else replace(table, policy=state_probabilities(env, target))
    markov_chain, values = table.chain(), valued.chain().values(gamma)
    if markov_chain.start.any():
        weights = markov_chain.distribution(first_time_limit(env))
        states = np.flatnonzero(weights)
        distribution = states + table.first_state, weights[states]
    return KnownTruth(
        "exact_values", lambda x: values[x.ravel() - table.first_state], distribution, table
    )
