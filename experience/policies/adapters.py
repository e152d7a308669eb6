"""Pick the adapter for whatever was passed as a policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import ArrayLike

from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience.observations import unstack
from kerneltd.experience.policies import plain
from kerneltd.experience.policies.base import Episode, Policy, PolicyWrapper
from kerneltd.experience.policies.kinds import Kind, resettable
from kerneltd.experience.policies.memory import Remembering
from kerneltd.experience.policies.model import as_model_policy, unwrapped
from kerneltd.experience.policies.model_on_env import BatchModelPolicy
from kerneltd.experience.policies.sb3 import SB3Policy, network_inputs


class Predictor(Protocol):
    """A model whose ``predict`` takes a batch, or gives an action and a state as SB3's does."""

    def predict(self, observations: Any, /) -> Any: ...


class GivesProbabilities(Protocol):
    def probabilities(self, observations: Any, /) -> ArrayLike: ...


class GivesSamples(Protocol):
    def sample(self, observations: Any, rng: np.random.Generator, /) -> ArrayLike: ...


PolicyLike: TypeAlias = (
    Callable[[Any], object] | ArrayLike | Predictor | GivesProbabilities | GivesSamples
)
"""A function of one observation, an (S, A) table, a model, or an object with those methods."""


@dataclass(frozen=True)
class WithNormalizer:
    """A policy, and the ``VecNormalize`` for its observations, which replaces any of its own."""

    policy: Any
    normalizer: Any


def as_policy(
    given: Any, observed: Space[Any], actions: Space[Any], seed: int | None, resets: bool = True
) -> Policy:
    """The adapter for a `PolicyLike`, a `WithNormalizer`, or None for uniform actions.

    With ``resets``, it calls any ``reset()`` of the policy at each episode's start.
    """
    seed = derive_seed(seed, Purpose.ACTIONS)
    if (policy := given.policy if isinstance(given, WithNormalizer) else given) is None:
        return plain.UniformPolicy(actions, seed)
    code, kind, outputs, deterministic = unwrapped(policy)
    adapter: Policy
    match kind:
        case Kind.SB3:
            model = as_model_policy(policy)
            normalizer = (given if isinstance(given, WithNormalizer) else model).normalizer
            model.check_spaces(_normalized_space(observed, normalizer), actions)
            return SB3Policy(code, normalizer, deterministic, seed)
        case Kind.METHODS:
            adapter = plain.BatchPolicy(code, actions, seed)
        case Kind.MODEL:
            adapter = BatchModelPolicy(code, outputs, deterministic, actions, seed)
        case Kind.PREDICTOR:
            adapter = plain.PredictorPolicy(code, actions)
        case Kind.FUNCTION:
            adapter = plain.FunctionPolicy(code, actions)
        case Kind.TABLE:
            adapter = plain.TablePolicy(code, observed, actions, seed)
    if resets and (owner := resettable(code)) is not None:
        adapter = Remembering(adapter, owner)
    normalizes = isinstance(given, WithNormalizer) and getattr(given.normalizer, "norm_obs", False)
    return _Normalized(adapter, given.normalizer) if normalizes else adapter


def _normalized_space(observed: Space[Any], normalizer: Any) -> Space[Any]:
    """The observation space after normalisation, which differs for images."""
    if not getattr(normalizer, "norm_obs", False):
        return observed
    if spaces.flatdim(normalizer.observation_space) != spaces.flatdim(observed):
        raise ValueError(
            f"the env's observation space, {observed}, does not match that of the model's "
            "VecNormalize statistics: use the env that it was trained on, and for stacked frames "
            "a VecEnv with VecFrameStack"
        )
    return (
        normalizer.observation_space if getattr(observed, "dtype", None) == np.uint8 else observed
    )


class _Normalized(PolicyWrapper):
    def __init__(self, policy: Policy, normalizer: Any) -> None:
        super().__init__(policy)
        self._normalizer = normalizer

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        return super().act(unstack(network_inputs(observations, self._normalizer)), episodes)

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        return super().probabilities(unstack(network_inputs(observations, self._normalizer)))
