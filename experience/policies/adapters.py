"""Pick the adapter for whatever was passed as a policy."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import ArrayLike

from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience.observations import unstack
from kerneltd.experience.policies import plain
from kerneltd.experience.policies.base import Episode, Policy
from kerneltd.experience.policies.batch_models import may_take_batches
from kerneltd.experience.policies.model import ModelPolicy, as_model_policy, is_model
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


def as_policy(given: Any, observed: Space[Any], actions: Space[Any], seed: int | None) -> Policy:
    """The adapter for a `PolicyLike`, a `WithNormalizer`, or None for uniform actions."""
    seed = derive_seed(seed, Purpose.ACTIONS)
    policy = given.policy if isinstance(given, WithNormalizer) else given
    if is_model(policy.model if isinstance(policy, ModelPolicy) else policy):
        policy = as_model_policy(policy)
        normalizer = given.normalizer if isinstance(given, WithNormalizer) else policy.normalizer
        policy.check_spaces(_normalized_space(observed, normalizer), actions)
        return SB3Policy(policy.model, normalizer, policy.deterministic, seed)
    adapter = _plain(policy, observed, actions, seed)
    normalizes = isinstance(given, WithNormalizer) and getattr(given.normalizer, "norm_obs", False)
    return _Normalized(adapter, given.normalizer) if normalizes else adapter


def _plain(policy: Any, observed: Space[Any], actions: Space[Any], seed: int) -> Policy:
    if policy is None:
        return plain.UniformPolicy(actions, seed)
    if isinstance(policy, ModelPolicy):
        return BatchModelPolicy(policy.model, policy.outputs, policy.deterministic, actions, seed)
    require_an_instance(policy)
    if plain.BatchPolicy.fits(policy):
        return plain.BatchPolicy(policy, actions, seed)
    if may_take_batches(policy):
        return BatchModelPolicy(policy, None, False, actions, seed)
    if hasattr(policy, "predict"):
        return plain.PredictorPolicy(policy, actions)
    if callable(policy):
        return plain.FunctionPolicy(policy, actions)
    return plain.TablePolicy(policy, observed, actions, seed)


def require_an_instance(policy: Any) -> None:
    if isinstance(policy, str | bytes):
        raise TypeError(f"policy is the text {policy!r}: open a saved model with load_policy")
    if isinstance(policy, type):
        raise TypeError(f"policy is a class: pass an instance, such as {policy.__name__}()")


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


class _Normalized(Policy):
    def __init__(self, policy: Policy, normalizer: Any) -> None:
        self._policy, self._normalizer = policy, normalizer
        self.reads_env = policy.reads_env

    def acting(self) -> AbstractContextManager[None]:
        return self._policy.acting()

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        actions = self._policy.act(
            unstack(network_inputs(observations, self._normalizer)), episodes
        )
        self.has_memory = self._policy.has_memory
        return actions

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        return self._policy.probabilities(unstack(network_inputs(observations, self._normalizer)))
