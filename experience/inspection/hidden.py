"""Signs that an env's future depends on more than its observation."""

from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.experience.inspection.layers import chain, is_from_library, spaces_of
from kerneltd.experience.inspection.probing import Attribute, Probe

_EPISODES, _SHORT, _LONG = 40, 3, 300


def hidden_state(env: gym.Env[Any, Any]) -> str | None:
    """Describe the state that the observations leave out, or return None if none is found."""
    stack = chain(env)
    widths = [gym.spaces.flatdim(spaces_of(layer)[0]) for layer in (env, stack[-1])]
    base_space = spaces_of(stack[-1])[0]
    if widths[0] < widths[1] and isinstance(base_space, gym.spaces.Box | gym.spaces.Dict):
        return "a wrapper drops part of the env's observation"
    if all(map(is_from_library, stack)) or widths[0] > 128:
        return None
    probes = [Probe.run(env, seed, _SHORT) for seed in range(_EPISODES + 2 * widths[0])]
    observed = np.array([[1.0, *probe.steps[-1][:-2]] for probe in probes])
    for name in probes[0].attributes[0]:
        if not is_from_library(stack[name[0]]) and _is_unobserved_random(name, probes, observed):
            others = [probe.attributes[0][name] for probe in probes[:8]]
            long = Probe.run(env, 0, _LONG)
            if long.repeats() and not all(long.repeats({name: other}) for other in others):
                path = ".".join([type(stack[name[0]]).__name__, *name[1:]])
                return f"{path} is drawn at reset and not observed"
    return None


def _is_unobserved_random(name: Attribute, probes: list[Probe], observed: np.ndarray) -> bool:
    """Whether an attribute varies between episodes and is not linear in the observation.

    One that changes within an episode is presumed observed, unless it outsizes the observation.
    """
    first: list[Any] = [probe.attributes[0].get(name) for probe in probes]
    if any(x is None for x in first):
        return False
    size, last = min(map(np.size, first)), [probe.attributes[-1].get(name, ()) for probe in probes]
    if size < observed.shape[1] and not all(map(np.array_equal, first, last)):
        return False
    drawn = np.array([np.ravel(x)[:size] for x in first], float)
    if not (np.isfinite(drawn).all() and np.ptp(drawn, axis=0).any()):
        return False
    residuals = drawn - observed @ np.linalg.lstsq(observed, drawn)[0]
    return bool(np.square(residuals).sum() > 0.01 * len(drawn) * drawn.var(axis=0).sum())
