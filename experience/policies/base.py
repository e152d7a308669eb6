"""The one interface through which every kind of policy acts."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kerneltd.core.types import Floats


@dataclass
class Episode:
    """What a policy carries through one episode of one env. Each episode gets a new one."""

    mask: np.ndarray | None = None
    """The actions that are legal now, if the policy needs to be told."""
    memory: Any = None
    """Whatever the policy keeps from step to step. It is replaced, and never changed in place."""
    probability: float | None = None
    """The probability of the latest action, if the policy knows it."""
    info: Any = None
    """What the env gave with the present observation, if the policy needs it."""
    attributes: dict[str, Any] | None = None
    """Those of a policy with a ``reset()``, while another episode has its turn."""
    before_copy: Callable[[Any], None] | None = None
    """Brings those up to date."""

    def __copy__(self) -> "Episode":
        if self.before_copy is not None:
            self.before_copy(self)
        return replace(self)


class Policy(ABC):
    """A policy tied to an env's spaces and to a seed."""

    needs_masks = needs_info = False
    resets = False
    """Whether it has a ``reset()``, and so may have a memory."""
    reads_env = False
    """Whether it may read the state of an env that it holds."""
    has_memory = False
    """Whether its actions depend on earlier steps, as far as is known yet."""

    def acting(self) -> contextlib.AbstractContextManager[None]:
        """The context for the other methods. It leaves the user's objects as it found them."""
        return contextlib.nullcontext()

    @abstractmethod
    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        """One action for each observation, each in its own episode."""

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        """The (n, A) probabilities of discrete actions, or None if they are not known."""
        return None

    def time_dependence(self) -> str | None:
        """Describe how the policy could depend on the step count, or return None."""
        if self.reads_env:
            return "the policy reads the env's state, which may hold a clock"
        return "the policy has a memory" if self.has_memory else None


class PolicyWrapper(Policy):
    """Acts as another policy does."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self.reads_env, self.needs_info = policy, policy.reads_env, policy.needs_info
        self.resets = self.resets or policy.resets

    def acting(self) -> contextlib.AbstractContextManager[None]:
        return self._policy.acting()

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        actions = self._policy.act(observations, episodes)
        self.has_memory = self._policy.has_memory
        return actions

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        return self._policy.probabilities(observations, masks)
