"""Detect whether an env depends on the step count, in which case its time limit must be kept."""

from types import FunctionType, MethodType
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.references import fallback_on_error
from kerneltd.experience.inspection.adjustments import extended_time_limit
from kerneltd.experience.inspection.hosting import ask_members
from kerneltd.experience.inspection.layers import chain, is_from_library, time_limit
from kerneltd.experience.inspection.probing import Attribute, Probe
from kerneltd.experience.inspection.readers import reads_an_env

_PROBE_STEPS = 24
_LATE_STEP = 10_000  # the step to pretend to be at, where no time limit says when episodes end


def time_dependence(env: Any) -> str | None:
    """Describe what in an env or its members depends on the step count, or return None."""
    if not isinstance(env, gym.Env) and not all(map(is_from_library, chain(env))):
        return "a vector env or wrapper of your own may count the steps"
    return next(filter(None, ask_members(env, _member_time_dependence)), None)


def first_time_limit(env: Any) -> int | None:
    """The time limit of an env, or of a vector env's first member."""
    return next(iter(ask_members(env, time_limit)), None) or time_limit(env)


@fallback_on_error("the env cannot be looked into, so it may count the steps")
def _member_time_dependence(env: gym.Env[Any, Any]) -> str | None:
    stack = chain(env)
    for layer in stack:
        if is_from_library(layer, "TimeAwareObservation", "TimeFeatureWrapper"):
            return f"{type(layer).__name__} shows the time"
    code = (
        x
        for layer in stack
        for x in vars(layer).values()
        if isinstance(x, FunctionType | MethodType)
    )
    if all(map(is_from_library, stack)) and not any(map(reads_an_env, code)):
        return None
    with restoring_states(generators_of(env)):
        return _probed_time_dependence(env)


def _probed_time_dependence(env: gym.Env[Any, Any]) -> str | None:
    """Run the same episode early, at the limit and past it, and see whether it changes."""
    probes = [Probe.run(env, seed, _PROBE_STEPS) for seed in range(4)]
    probe, limit = max(probes, key=lambda p: len(p.actions)), time_limit(env)
    length = len(probe.actions)
    if not probe.repeats():
        return "its episodes do not repeat under a seed, so it cannot be shown to ignore the time"
    if _observations_count_steps(probes):
        return "the observations count the steps"
    nonterminal = length - int(probe.steps[-1][-1])  # at a terminated step, a limit would not show
    with extended_time_limit(env, nonterminal - limit if limit and nonterminal else 0):
        if not probe.repeats(length=nonterminal):
            return "the last step of an episode is treated differently"
    shift = max((limit or _LATE_STEP) - length // 2, 1)
    late = {
        name: probe.attributes[0][name] + shift * rate for name, rate in _counters(probes).items()
    }
    with extended_time_limit(env, shift + length):
        return None if probe.repeats(late) else "the env or a wrapper acts on a count of the steps"


def _observations_count_steps(probes: list[Probe]) -> bool:
    """Whether observations hold a counter or a one-hot clock that is the same in all episodes."""
    shortest = min(len(probe.steps) for probe in probes)
    seen = np.array([probe.steps[:shortest] for probe in probes])[..., :-2]
    scheduled = seen[0][:, (seen == seen[0]).all(axis=(0, 1))]
    growth = np.diff(scheduled, axis=0)
    even = (growth[0] != 0) & np.isclose(growth, growth[0], rtol=1e-3, atol=0).all(axis=0)
    binary = scheduled[:, np.isin(scheduled, (0, 1)).all(axis=0)]
    return bool(even.any() or len(np.unique(binary, axis=0)) == shortest > 3)


def _counters(probes: list[Probe]) -> dict[Attribute, Any]:
    """The attributes that start alike and grow linearly in every episode, with their rates."""
    found = {}
    for name, first in probes[0].attributes[0].items():
        rows: list[list[Any]] = [[step.get(name) for step in probe.attributes] for probe in probes]
        if any(np.shape(x) != np.shape(first) or x is None for row in rows for x in row):
            continue
        if isinstance(first, list) or np.asarray(first).dtype.kind == "b":
            continue
        rate = rows[0][1] - first
        is_linear = (np.allclose(x, first + t * rate) for row in rows for t, x in enumerate(row))
        if np.any(rate) and all(is_linear):
            found[name] = rate
    return found
