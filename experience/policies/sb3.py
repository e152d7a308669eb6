"""Act as a Stable-Baselines3 or sb3-contrib model does for its owner."""

import contextlib
import copy
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from kerneltd.core.patching import patched
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.layers import is_library_class
from kerneltd.experience.policies.base import Episode, Policy
from kerneltd.experience.policies.networks import PrivateGenerator, evaluation_mode


class SB3Policy(Policy):
    """Runs a Stable-Baselines3 model. ``normalizer`` is its ``VecNormalize``, if it has one."""

    def __init__(self, model: Any, normalizer: Any, deterministic: bool, seed: int) -> None:
        self._model, self._normalizer, self._deterministic = model, normalizer, deterministic
        self._network = network = getattr(model, "policy", model)
        self._actor = getattr(network, "actor", network)
        self._actions = copy.deepcopy(model.action_space)
        self._actions.seed(seed)
        self._generator = PrivateGenerator(model.device, seed)
        self.needs_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._recurrent = hasattr(network, "lstm_actor")
        self._has_noise = getattr(self._actor, "use_sde", False) and not deterministic
        self._rollout, self._noise_period = _noise_schedule(model)
        self.has_memory = self._recurrent or (self._has_noise and self._noise_period > 1)
        # DQN's predict makes one ε-greedy draw for the whole batch, so we draw for each env.
        self._exploration = 0.0 if deterministic else getattr(model, "exploration_rate", 0.0)
        is_standard = _not_overridden(model, "predict")
        self._explores = hasattr(model, "exploration_rate") and is_standard
        is_standard = is_standard and _not_overridden(network, "predict", "_predict")
        self._gives_probabilities = is_standard and isinstance(self._actions, spaces.Discrete)

    @contextlib.contextmanager
    def acting(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._generator)
            stack.enter_context(evaluation_mode([self._network]))
            if hasattr(self._actor, "action_dist"):  # It holds gSDE's noise and the last outputs.
                stack.enter_context(
                    patched(self._actor, action_dist=copy.copy(self._actor.action_dist))
                )
            yield

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        options: dict[str, Any] = {}
        if self.needs_masks:
            options["action_masks"] = np.array([episode.mask for episode in episodes])
        if self._recurrent:
            options |= self._recurrent_inputs(episodes)
        actions, state, table = self._predict(observations, episodes, options)
        for index, episode in enumerate(episodes):
            if self._explores and self._exploration > self._actions.np_random.random():
                actions[index] = self._actions.sample()
            if self._recurrent:
                remembered = tuple(part[:, index : index + 1] for part in state)
                episode.memory = (episode.memory or {}) | {"state": remembered}
            if table is not None:
                episode.probability = table[index, actions[index] - self._actions.start]
        return actions

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        if self._recurrent or not self._gives_probabilities or (self.needs_masks and masks is None):
            return None
        options = {"action_masks": masks} if self.needs_masks else {}
        return self._predict(observations, [], options)[2]

    def time_dependence(self) -> str | None:
        return "the policy is recurrent" if self._recurrent else None

    def _predict(
        self, observations: Sequence[Any], episodes: Sequence[Episode], options: dict[str, Any]
    ) -> tuple[list[Any], Any, Floats | None]:
        """The actions before ε-greedy exploration, the LSTM state, and any probabilities."""
        if self._has_noise:
            self._set_noise(episodes)
        inputs = network_inputs(observations, self._normalizer)
        greedy = self._deterministic or self._explores
        actions, state = self._model.predict(inputs, deterministic=greedy, **options)
        if not self._gives_probabilities:
            return list(actions), state, None
        if greedy or not hasattr(self._actor, "action_dist"):
            count, rate = self._actions.n, self._exploration
            one_hot = np.eye(count)[actions - self._actions.start]
            return list(actions), state, (1 - rate) * one_hot + rate / count
        table = self._actor.action_dist.distribution.probs.detach().cpu().numpy().astype(np.float64)
        return list(actions), state, table / table.sum(axis=1, keepdims=True)

    def _recurrent_inputs(self, episodes: Sequence[Episode]) -> dict[str, Any]:
        blank = (np.zeros(self._network.lstm_hidden_state_shape, np.float32),) * 2
        states = [(episode.memory or {}).get("state", blank) for episode in episodes]
        return {
            "state": tuple(np.concatenate(parts, axis=1) for parts in zip(*states, strict=True)),
            "episode_start": np.array([state is blank for state in states]),
        }

    def _set_noise(self, episodes: Sequence[Episode]) -> None:
        """Redraw gSDE's noise on training's schedule, since ``predict`` never does."""
        import torch

        distribution = self._actor.action_dist
        for episode in episodes:
            memory = episode.memory or {}
            age, noise = memory.get("age", 0), memory.get("noise")
            if age % self._rollout % self._noise_period == 0:
                with torch.no_grad():
                    self._actor.reset_noise(1)
                noise = distribution.exploration_mat
            episode.memory = memory | {"age": age + 1, "noise": noise}
        distribution.exploration_matrices = torch.stack([e.memory["noise"] for e in episodes])
        distribution.exploration_mat = distribution.exploration_matrices[0]


def network_inputs(observations: Sequence[Any] | np.ndarray, normalizer: Any) -> Any:
    """Raw observations as the batch that a network expects."""
    if isinstance(observations[0], Mapping):
        batch: Any = {key: np.array([x[key] for x in observations]) for key in observations[0]}
    else:
        batch = np.array(observations)
    return batch if normalizer is None else normalizer.normalize_obs(batch)


def _noise_schedule(model: Any) -> tuple[float, float]:
    """The steps in one of training's rollouts, and those between draws of the noise within it."""
    frequency = getattr(model, "train_freq", None)
    if frequency is None:
        rollout = getattr(model, "n_steps", math.inf)
    else:
        rollout = frequency.frequency if frequency.unit.value == "step" else math.inf
    period = getattr(model, "sde_sample_freq", -1)
    return rollout, min(period, rollout) if period > 0 else rollout


def _not_overridden(value: Any, *methods: str) -> bool:
    """Whether these methods are the library's own, whose probabilities we know how to read."""
    owners = (next(k for k in type(value).__mro__ if name in vars(k)) for name in methods)
    return all(map(is_library_class, owners)) and not vars(value).keys() & set(methods)
