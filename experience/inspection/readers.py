"""Whether a piece of the user's code can read the state of an env that it holds."""

import numbers
from types import FunctionType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from kerneltd.core.references import (
    UNKNOWN,
    fallback_on_error,
    names_and_strings_in,
    names_in,
    reachable,
)
from kerneltd.experience.inspection.layers import is_env, is_from_library, layers

_CONSTANT = numbers.Number | str | tuple | gym.Space | EnvSpec | FunctionType | None
_CONSTANT_NAMES = {"P", "metadata", "spec", "_cached_spec", "action_space", "observation_space"}
_CONSTANT_NAMES |= {"_action_space", "_observation_space"}
_CONSTANT_NAMES |= {"np_random", "_np_random", "_np_random_seed"}


@fallback_on_error(True)
def reads_an_env(code: Any) -> bool:
    """Whether a function or object refers to an env, and names mutable state of that env.

    An env that a library's object holds, as a model holds its own, does not count. Code that cannot
    be looked into may read one.
    """
    found = list(reachable(code, opaque=lambda x: is_env(x) or is_from_library(x)))
    if any(value is UNKNOWN for value in found):
        return True
    held = [layer for value in found if is_env(value) for layer in layers(value)]
    if not held:
        return False
    names = {
        name for x in found if type(x) is FunctionType for name in names_and_strings_in(x.__code__)
    }
    return any(names & _mutable_names(layer) for layer in held)


def _mutable_names(layer: Any) -> set[str]:
    """The attributes that may change as the env runs, and the methods that read them."""
    members = ((name, x) for kind in type(layer).__mro__ for name, x in vars(kind).items())
    functions = ((name, getattr(x, "fget", x)) for name, x in members if name != "__init__")
    methods = [(name, x.__code__) for name, x in functions if isinstance(x, FunctionType)]
    mutable = {name for _, code in methods for name in names_in(code, "STORE_ATTR")}
    for name, value in vars(layer).items():
        is_fixed_array = isinstance(value, np.ndarray) and is_from_library(layer)
        if not (isinstance(value, _CONSTANT) or is_env(value) or is_fixed_array):
            mutable.add(name)
    mutable -= _CONSTANT_NAMES
    while (
        more := {name for name, code in methods if mutable & names_and_strings_in(code)}
        - mutable
        - _CONSTANT_NAMES
    ):
        mutable |= more
    return mutable
