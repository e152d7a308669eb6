"""Every kind of policy that users pass, behind one interface."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import ArrayLike

from kerneltd.core.arguments import as_probabilities
from kerneltd.core.seeds import Purpose, derive_seed, draw_index
from kerneltd.core.types import Floats
from kerneltd.experience.policies import sb3

_PROBES = 4096  # calls that a function must answer consistently to count as deterministic


class Predictor(Protocol):
    """A Stable-Baselines3 model, or any object whose ``predict`` gives an action and a state."""

    def predict(self, observation: Any, /) -> tuple[Any, Any]: ...


PolicyLike: TypeAlias = Callable[[Any], object] | ArrayLike | Predictor | sb3.ModelPolicy
"""A function of one observation, an (S, A) table of probabilities, or a model."""


class Actor:
    """A policy tied to an env's spaces and to a seed.

    ``policy`` is None (uniform), a function of one observation, an (S, A) table of probabilities,
    or an object with Stable-Baselines3's ``predict``.
    """

    def __init__(self, policy: Any, observed: Space[Any], actions: Space[Any], seed: int | None):
        seed = derive_seed(seed, Purpose.ACTIONS)
        self._observed: Any = observed
        self._actions: Any = copy.deepcopy(actions)
        self._actions.seed(seed)
        self._policy, self._table, self._model = policy, None, None
        if isinstance(policy, sb3.ModelPolicy) or sb3.is_model(policy):
            self._model = sb3.as_model_policy(policy)
            self._model.check_spaces(observed, actions)
            self._randomness = sb3.PrivateRandomness(self._model.model, seed)
        elif hasattr(policy, "predict"):
            self._policy = lambda observation: policy.predict(observation)[0]
        elif isinstance(policy, str | bytes):
            raise TypeError(f"policy is the text {policy!r}: open a saved model with load_policy")
        elif policy is not None and not callable(policy):
            self._table = as_probabilities("the policy table", policy, self._table_shape())
            self._cumulative = self._table.cumsum(axis=1)

    def acting(self) -> contextlib.AbstractContextManager[None]:
        """The context in which to call `act`."""
        return contextlib.nullcontext() if self._model is None else self._randomness

    def act(self, observations: Sequence[Any]) -> list[Any]:
        """One action for each observation."""
        if self._model is not None:
            return self._model.act(observations)
        if self._policy is None:
            return [self._actions.sample() for _ in observations]
        if self._table is not None:
            rows = (self._cumulative[int(x) - self._observed.start] for x in observations)
            first = int(self._actions.start)
            return [first + draw_index(row, self._actions.np_random) for row in rows]
        return [self._checked(self._policy(x)) for x in observations]

    def table(self) -> Floats | None:
        """The (S, A) probabilities, or None for a function that acts at random."""
        states, actions = self._table_shape()
        if self._table is not None:
            return self._table
        if self._policy is None:
            return np.full((states, actions), 1 / actions)
        observations = (self._observed.start + np.arange(states)).tolist()
        if self._model is not None:
            return self._model.probabilities(observations)
        chosen = self.act(observations)
        if any(self.act(observations) != chosen for _ in range(max(8, _PROBES // states))):
            return None
        return np.eye(actions)[np.array(chosen) - self._actions.start]

    def _table_shape(self) -> tuple[int, int]:
        if not all(isinstance(s, spaces.Discrete) for s in (self._observed, self._actions)):
            raise ValueError(
                "a policy table needs Discrete observations and actions, but the env has "
                f"{self._observed} and {self._actions}: pass a function instead"
            )
        return int(self._observed.n), int(self._actions.n)

    def _checked(self, action: Any) -> Any:
        space = self._actions
        if isinstance(space, spaces.Discrete):
            value = np.asarray(action, dtype=object if isinstance(action, tuple) else None)
            if value.size == 1 and value.item() in range(space.start, space.start + space.n):
                return int(value.item())
        elif isinstance(space, spaces.Box):
            with contextlib.suppress(TypeError, ValueError):
                value = np.asarray(action, dtype=space.dtype).reshape(space.shape)
                if np.isfinite(value).all():
                    return value
        else:
            return action
        raise ValueError(
            f"the policy returned {action!r}, which is not in the env's {space}: return one "
            "action alone, or pass a model itself rather than its predict method"
        )
