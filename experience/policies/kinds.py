"""Decide what kind of thing was passed as a policy, for envs and logs alike."""

import inspect
import sys
from enum import Enum, auto
from typing import Any

from kerneltd.core.references import fallback_on_error
from kerneltd.experience.policies.networks import is_network

_SB3_ARGUMENTS = {"state", "episode_start", "deterministic"}  # as in Stable-Baselines3's predict


class Kind(Enum):
    SB3 = auto()
    METHODS = auto()  # probabilities(observations), sample(observations, rng), or both
    MODEL = auto()  # a torch module, or an object whose predict may take a batch
    PREDICTOR = auto()  # an object whose predict is like Stable-Baselines3's
    FUNCTION = auto()
    TABLE = auto()


def kind_of(code: Any, is_model: bool = False) -> Kind:
    """``is_model`` says that the user has wrapped it in a `ModelPolicy`."""
    if isinstance(code, str | bytes):
        raise TypeError(f"policy is the text {code!r}: open a saved model with load_policy")
    if isinstance(code, type):
        raise TypeError(f"policy is a class: pass an instance, such as {code.__name__}()")
    if is_sb3(code):
        return Kind.SB3
    if not is_model and (gives_samples(code) or gives_probabilities(code)):
        return Kind.METHODS
    if hasattr(code, "predict"):
        is_like_sb3 = _SB3_ARGUMENTS.intersection(argument_names(code, "predict"))
        return Kind.PREDICTOR if is_like_sb3 else Kind.MODEL
    if is_network(code):
        return Kind.MODEL
    return Kind.FUNCTION if callable(code) else Kind.TABLE


def is_sb3(value: Any) -> bool:
    """Whether it is a Stable-Baselines3 model or network. The library is not imported for this."""
    for module, name in (("base_class", "BaseAlgorithm"), ("policies", "BasePolicy")):
        loaded = sys.modules.get(f"stable_baselines3.common.{module}")
        if loaded is not None and isinstance(value, getattr(loaded, name)):
            return True
    return False


@fallback_on_error({})
def parameters(code: Any) -> Any:
    """A function's parameters by name, or none if it has no signature."""
    return inspect.signature(code).parameters


@fallback_on_error([])
def argument_names(code: Any, method: str) -> Any:
    return list(parameters(getattr(code, method)))


def gives_samples(code: Any) -> bool:
    """Whether it has ``sample(observations, rng)``, and not a network's or DataFrame's method."""
    taken = argument_names(code, "sample")
    is_other = callable(code) or hasattr(code, "predict") or hasattr(code, "__array__")
    return taken[1:2] == ["rng"] or (len(taken) >= 2 and not is_other)


def gives_probabilities(code: Any) -> bool:
    return len(argument_names(code, "probabilities")) >= 1


def info_parameter(code: Any) -> inspect.Parameter | None:
    """A function's parameter named ``info``, after that of the observation."""
    return dict(list(parameters(code).items())[1:]).get("info")


@fallback_on_error(None)
def resettable(code: Any) -> Any:
    """The policy, or the object whose method it is, if that has a ``reset()`` to call."""
    owner: Any = code.__self__ if inspect.ismethod(code) else code
    inspect.signature(owner.reset).bind()
    return None if hasattr(owner, "step") and hasattr(owner, "unwrapped") else owner  # no env
