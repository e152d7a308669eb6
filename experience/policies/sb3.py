"""Stable-Baselines3 models as policies. The library is imported only once a model is in use."""

from __future__ import annotations

import json
import pickle
import sys
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from kerneltd.core.extras import import_extra
from kerneltd.core.types import Floats, PathLike
from kerneltd.experience.observations import Observation

# A saved model does not name its algorithm, but only that algorithm saves this setting.
_TELLTALE_SETTINGS = {
    "clip_range": "PPO",
    "gae_lambda": "A2C",
    "exploration_rate": "DQN",
    "target_entropy": "SAC",
    "policy_delay": "TD3",
}
_STATISTICS_FILES = ("{stem}_vecnormalize.pkl", "vecnormalize.pkl", "vec_normalize.pkl")


def _is_instance(value: Any, module: str, name: str) -> bool:
    loaded = sys.modules.get(f"stable_baselines3.common.{module}")
    return loaded is not None and isinstance(value, getattr(loaded, name))


def is_model(value: Any) -> bool:
    return _is_instance(value, "base_class", "BaseAlgorithm") or _is_instance(
        value, "policies", "BasePolicy"
    )


def is_vec_env(value: Any, name: str = "VecEnv") -> bool:
    return _is_instance(value, "vec_env", name)


@dataclass(frozen=True)
class ModelPolicy:
    """A Stable-Baselines3 model, with what it needs to act on an env's raw observations.

    Args:
        model: the model, or its ``policy`` network.
        normalizer: the ``VecNormalize`` that it was trained with, by default the model's own. Its
            statistics are read and never updated.
        deterministic: take the most likely action. By default actions are sampled, as in training.

    Raises:
        TypeError: if ``model`` is not a model.
        ValueError: if it was trained with ``VecNormalize``, and the statistics are missing.
    """

    model: Any
    normalizer: Any = None
    deterministic: bool = False

    def __post_init__(self) -> None:
        if not is_model(self.model):
            raise TypeError(f"model must be a Stable-Baselines3 model, got {self.model!r:.60}")
        if self.normalizer is None:
            object.__setattr__(self, "normalizer", getattr(self.model, "_vec_normalize_env", None))
        if self.normalizer is None and _was_normalized(self.model):
            raise ValueError(
                "this model was trained with VecNormalize, and its statistics are missing: use "
                "load_policy(path, vec_normalize='stats.pkl'), or --vec-normalize stats.pkl"
            )
        on_raw = hasattr(self.model, "gae_lambda") and not _was_normalized(self.model)
        if on_raw and self.model.num_timesteps and getattr(self.normalizer, "norm_obs", False):
            warnings.warn(
                "this model was trained without VecNormalize, so normalising its observations "
                "changes the policy: leave the statistics out",
                stacklevel=3,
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
            if own != env and not _is_transposed_image(own, env):
                raise ValueError(
                    f"the policy's {kind} space, {own}, does not match the env's, {env}: "
                    "use the env and wrappers that the model was trained on"
                )

    def inputs(self, observations: Sequence[Observation]) -> Any:
        """Stack and normalise observations for the network.

        Args:
            observations: n raw observations, as the env emits them.

        Returns:
            An array with n rows, or a dict of such arrays.
        """
        batch: Any = observations
        if isinstance(observations[0], Mapping):
            batch = {key: np.array([x[key] for x in batch]) for key in observations[0]}
        else:
            batch = np.array(observations)
        return batch if self.normalizer is None else self.normalizer.normalize_obs(batch)

    def act(self, observations: Sequence[Observation]) -> list[Any]:
        """Choose an action for each observation.

        Args:
            observations: n raw observations, as the env emits them.

        Returns:
            A list of n actions.
        """
        inputs = self.inputs(observations)
        if self._exploration_rate():  # DQN tosses one coin a call, so the envs would share it
            rate, space = self._exploration_rate(), self.model.action_space
            greedy = self.model.predict(inputs, deterministic=True)[0]
            return [space.sample() if space.np_random.random() < rate else a for a in greedy]
        return list(self.model.predict(inputs, deterministic=self.deterministic)[0])

    def probabilities(self, observations: Sequence[Observation]) -> Floats:
        """Give the probability of each discrete action.

        Args:
            observations: n raw observations, as the env emits them.

        Returns:
            An array of shape (n, A), whose rows sum to one.
        """
        inputs = self.inputs(observations)
        if self.deterministic or not hasattr(self.network, "get_distribution"):
            count, rate = self.model.action_space.n, self._exploration_rate()
            greedy = self.model.predict(inputs, deterministic=True)[0]
            return (1 - rate) * np.eye(count)[greedy] + rate / count
        distribution = self.network.get_distribution(self.network.obs_to_tensor(inputs)[0])
        table = distribution.distribution.probs.detach().cpu().numpy().astype(np.float64)
        return table / table.sum(axis=1, keepdims=True)

    def _exploration_rate(self) -> float:
        return 0.0 if self.deterministic else getattr(self.model, "exploration_rate", 0.0)


def _was_normalized(model: Any) -> bool:
    """Only on-policy models show it: the others keep this attribute either way."""
    return hasattr(model, "gae_lambda") and model._last_original_obs is not None


def _is_transposed_image(own: Space[Any], env: Space[Any]) -> bool:
    boxes = isinstance(own, spaces.Box) and isinstance(env, spaces.Box)
    shape = env.shape or ()
    return boxes and len(shape) == 3 and own.shape == (shape[2], *shape[:2])


def as_model_policy(policy: Any) -> ModelPolicy:
    return policy if isinstance(policy, ModelPolicy) else ModelPolicy(policy)


def without_normalizer(env: Any, policy: Any) -> tuple[Any, Any]:
    """Move a ``VecNormalize`` from the env to the policy, so that transitions are in raw units."""
    inner, blocked = env, False
    while is_vec_env(inner, "VecEnvWrapper") and not is_vec_env(inner, "VecNormalize"):
        blocked |= not (is_vec_env(inner, "VecMonitor") or is_vec_env(inner, "VecCheckNan"))
        inner = inner.venv
    if not is_vec_env(inner, "VecNormalize"):
        return env, policy
    if blocked:
        raise ValueError(
            f"raw observations cannot be recovered under {type(env).__name__}: "
            "make VecNormalize the outermost wrapper"
        )
    if is_model(policy):
        policy = ModelPolicy(policy, inner)
    elif isinstance(policy, ModelPolicy) and policy.normalizer is None:
        policy = ModelPolicy(policy.model, inner, policy.deterministic)
    return inner.venv, policy


class PrivateRandomness:
    """A context in which a model samples from its own seed, and disturbs nobody else's."""

    def __init__(self, model: Any, seed: int) -> None:
        import torch

        self._space, self._device = model.action_space, model.device
        self._torch = torch if self._device.type == "cpu" else torch.get_device_module(self._device)
        self._state = torch.Generator(self._device).manual_seed(seed).get_state()
        self._generator = np.random.default_rng(seed)

    def _swap(self) -> None:
        where = () if self._device.type == "cpu" else (self._device,)
        outside = self._torch.get_rng_state(*where)
        self._torch.set_rng_state(self._state, *where)
        self._state = outside
        self._space._np_random, self._generator = self._generator, self._space._np_random

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *exception: object) -> None:
        self._swap()


def load_policy(
    path: PathLike,
    vec_normalize: PathLike | None = None,
    deterministic: bool = False,
) -> ModelPolicy:
    """Open a saved PPO, A2C, DQN, SAC, TD3 or DDPG model.

    This unpickles the files, which can run any code: open only what you trust.

    Args:
        path: the ``.zip`` file that ``model.save`` wrote.
        vec_normalize: the file of the model's ``VecNormalize`` statistics. If PPO or A2C needs one,
            it is also looked for beside the model, as ``<model>_vecnormalize.pkl``,
            ``vecnormalize.pkl`` or ``vec_normalize.pkl``. Other algorithms do not record the need.
        deterministic: take the most likely action. By default actions are sampled.

    Returns:
        A policy for `evaluate` and `collect`.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if it is not a model, or its statistics are missing or do not fit.
        ImportError: if the ``sb3`` extra is not installed.
    """
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    if not file.is_file():
        raise FileNotFoundError(f"there is no saved model at {path}")
    library = import_extra("stable_baselines3", "sb3")
    model = getattr(library, _algorithm_of(file)).load(file, device="cpu")
    if vec_normalize is None and _was_normalized(model):
        beside = (file.with_name(name.format(stem=file.stem)) for name in _STATISTICS_FILES)
        vec_normalize = next((found for found in beside if found.is_file()), None)
    normalizer = None if vec_normalize is None else _load_normalizer(Path(vec_normalize))
    if normalizer is not None and normalizer.observation_space != model.observation_space:
        raise ValueError(f"{vec_normalize} is for other observations: give this model's statistics")
    return ModelPolicy(model, normalizer, deterministic)


def _algorithm_of(file: Path) -> str:
    try:
        with zipfile.ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
        return next(name for setting, name in _TELLTALE_SETTINGS.items() if setting in data)
    except (zipfile.BadZipFile, KeyError, ValueError, StopIteration):
        raise ValueError(f"{file} is not a model: give the .zip that model.save wrote") from None


def _load_normalizer(file: Path) -> Any:
    try:
        normalizer = pickle.loads(file.read_bytes())
    except (pickle.UnpicklingError, EOFError):
        normalizer = None
    if not is_vec_env(normalizer, "VecNormalize"):
        raise ValueError(f"{file} holds no statistics: give the file that VecNormalize.save wrote")
    return normalizer
