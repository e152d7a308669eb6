"""Wrap a trained model as a policy, without importing the model's library."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

from gymnasium import Space, spaces

from kerneltd.core.arguments import as_choice
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.observations import Observation
from kerneltd.experience.policies.base import Episode
from kerneltd.experience.policies.batch_models import Outputs
from kerneltd.experience.policies.kinds import Kind, is_sb3, kind_of
from kerneltd.experience.policies.sb3 import SB3Policy, network_inputs


@dataclass(frozen=True)
class ModelPolicy:
    """A trained model, and how it chooses actions. The methods are only for Stable-Baselines3.

    Args:
        model: a Stable-Baselines3 model or its ``policy`` network, a torch module, a scikit-learn
            estimator, or any object whose ``predict`` takes a batch.
        normalizer: for Stable-Baselines3, the ``VecNormalize`` that it was trained with, by default
            the model's own. Its statistics are read and never updated.
        deterministic: take the most likely action. By default actions are sampled, as in training.
        outputs: what another model's numbers are: "actions", "probabilities", "logits" to draw
            from, or "q_values" of which the largest is taken. By default it has to be evident.

    Raises:
        TypeError: if ``model`` is not a model.
        ValueError: if it was trained with ``VecNormalize`` and the statistics are missing, or an
            argument is not for this kind of model.
    """

    model: Any
    normalizer: Any = None
    deterministic: bool = False
    outputs: Outputs | None = None

    def __post_init__(self) -> None:
        if self.outputs is not None:
            as_choice("outputs", self.outputs, get_args(Outputs))
        if not is_sb3(self.model):
            if (
                isinstance(self.model, type | str | bytes)
                or kind_of(self.model, True) is not Kind.MODEL
            ):
                raise TypeError(
                    "model must be a Stable-Baselines3 model or a torch module, or have a predict "
                    f"that takes a batch, got {self.model!r:.60}"
                )
            if self.normalizer is not None:
                raise ValueError("normalizer is for Stable-Baselines3's models: leave it out")
            return
        if self.outputs is not None:
            raise ValueError("a Stable-Baselines3 model knows its outputs: leave outputs out")
        if self.normalizer is None:
            object.__setattr__(self, "normalizer", getattr(self.model, "_vec_normalize_env", None))
        if self.normalizer is None and was_normalized(self.model):
            raise ValueError(
                "this model was trained with VecNormalize, and its statistics are missing: use "
                "load_policy(path, vec_normalize='stats.pkl'), or --vec-normalize stats.pkl"
            )
        on_raw = hasattr(self.model, "gae_lambda") and not was_normalized(self.model)
        if on_raw and self.model.num_timesteps and getattr(self.normalizer, "norm_obs", False):
            warn(
                "this model was trained without VecNormalize, so normalising its observations "
                "changes the policy: leave the statistics out"
            )

    @property
    def network(self) -> Any:
        """The torch module that the model acts with."""
        return getattr(self.model, "policy", self.model)

    def check_spaces(self, observed: Space[Any], actions: Space[Any]) -> None:
        """Check that an env has the spaces that the model was trained on.

        Args:
            observed: the env's observation space.
            actions: the env's action space.

        Raises:
            ValueError: if either differs.
        """
        expected = self.model.observation_space, self.model.action_space
        for kind, own, env in zip(
            ("observation", "action"), expected, (observed, actions), strict=True
        ):
            if not same_space(own, env):
                raise ValueError(
                    f"the policy's {kind} space, {own}, does not match the env's, {env}: "
                    "use the env and wrappers, such as VecFrameStack, that the model was trained on"
                )

    def inputs(self, observations: Sequence[Observation]) -> Any:
        """Stack and normalise observations for the network.

        Args:
            observations: n raw observations, as the env emits them.

        Returns:
            An array with n rows, or a dict of such arrays.
        """
        return network_inputs(observations, self.normalizer)

    def act(self, observations: Sequence[Observation]) -> list[Any]:
        """Choose an action for each observation.

        Args:
            observations: n raw observations, as the env emits them.

        Returns:
            A list of n actions.

        Raises:
            ValueError: if the model needs masks or a memory, which only a run can give it.
        """
        policy = self._standalone_policy()
        with policy.acting():
            return policy.act(observations, [Episode() for _ in observations])

    def probabilities(self, observations: Sequence[Observation]) -> Floats:
        """Give the probability of each discrete action.

        Args:
            observations: n raw observations, as the env emits them.

        Returns:
            An array of shape (n, A), whose rows sum to one.

        Raises:
            ValueError: if the actions are not discrete, or the model needs masks or a memory.
        """
        policy = self._standalone_policy(0)
        with policy.acting():
            table = policy.probabilities(observations)
        if table is None:
            raise ValueError("only a stock model with Discrete actions tells its probabilities")
        return table

    def _standalone_policy(self, seed: int | None = None) -> SB3Policy:
        """An adapter for use outside a run, seeded by default from torch's global generator."""
        if not is_sb3(self.model):
            raise ValueError("only a Stable-Baselines3 model acts alone: pass this one as a policy")
        import torch

        seed = int(torch.randint(2**31, ())) if seed is None else seed
        policy = SB3Policy(self.model, self.normalizer, self.deterministic, seed)
        if policy.needs_masks or policy.time_dependence():
            raise ValueError(
                "a maskable or recurrent model cannot act on observations alone: "
                "pass it as the policy of evaluate or collect"
            )
        return policy


def was_normalized(model: Any) -> bool:
    """Whether an on-policy model trained with ``VecNormalize``. Off-policy ones do not show it."""
    return hasattr(model, "gae_lambda") and model._last_original_obs is not None


def same_space(own: Space[Any], env: Space[Any]) -> bool:
    """Whether two spaces are equal, allowing for SB3's channels-first transposition of images."""
    if isinstance(own, spaces.Dict) and isinstance(env, spaces.Dict):
        return own.keys() == env.keys() and all(same_space(own[key], env[key]) for key in own)
    boxes, shape = isinstance(own, spaces.Box) and isinstance(env, spaces.Box), env.shape or ()
    return own == env or (boxes and len(shape) == 3 and own.shape == (shape[2], *shape[:2]))


def unwrapped(policy: Any) -> tuple[Any, Kind, Outputs | None, bool]:
    """A policy's own code and its kind, and then the ``outputs`` and ``deterministic`` stated."""
    if isinstance(policy, ModelPolicy):
        return policy.model, kind_of(policy.model, True), policy.outputs, policy.deterministic
    return policy, kind_of(policy), None, False


def as_model_policy(policy: Any) -> ModelPolicy:
    return policy if isinstance(policy, ModelPolicy) else ModelPolicy(policy)
