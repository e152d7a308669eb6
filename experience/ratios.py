"""Importance ratios: a target policy's probability of an action over the behavior policy's."""

from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.inspection.layers import is_env, spaces_of
from kerneltd.experience.policies.adapters import as_policy
from kerneltd.experience.policies.probabilities import UnknownProbabilities, probabilities_at
from kerneltd.experience.vec_normalize import in_raw_units

_KINDS = "an (S, A) table, a Stable-Baselines3 model, or an object with probabilities(observations)"


class Ratios:
    """Two policies on one env. Asking them does not disturb the one that acts in a run."""

    def __init__(self, env: Any, behavior: Any, target: Any) -> None:
        if not is_env(env):
            raise ValueError(
                "target_policy needs an env: for a log, use policy_value or KernelLSTDQ"
            )
        (source, behavior), self.target = in_raw_units(env, behavior), in_raw_units(env, target)[1]
        observed, actions = spaces_of(source)
        if not isinstance(actions, gym.spaces.Discrete):
            raise ValueError(
                f"importance ratios need Discrete actions, and these are {actions}: discretise "
                "them, or collect a log and use policy_value or KernelLSTDQ(gamma, policy)"
            )
        self._actions = actions
        self._behavior = as_policy(behavior, observed, actions, 0)
        self._target = as_policy(self.target, observed, actions, 0)
        self._is_probed = False

    def check(self, observations: Any) -> tuple[Floats, Floats]:
        """The behavior's and the target's probabilities at states that the behavior visits."""
        with self._behavior.acting():
            behavior = self._behavior.probabilities(observations)
        if behavior is None:
            raise ValueError(
                "the behavior policy has no probabilities, and the importance ratios need them: "
                f"give policy as {_KINDS}"
            )
        target = self._target_probabilities(observations)
        if (is_missed := (target > 0) & (behavior == 0)).any():
            row, action = np.argwhere(is_missed)[0]
            raise ValueError(
                f"in state {observations[row]} the target policy takes action "
                f"{action + self._actions.start}, which the behavior policy never takes there, so "
                "no run can show its value: give that action some probability in policy"
            )
        return behavior, target

    def __call__(self, observations: Any, actions: Any) -> Floats:
        behavior, target = self.check(observations)
        taken = np.arange(len(behavior)), np.asarray(actions, int).ravel() - self._actions.start
        if ((taken[1] < 0) | (taken[1] >= self._actions.n)).any() or not behavior[taken].all():
            raise ValueError(
                "an action was taken to which the behavior policy gives no chance: pass as policy "
                "the one that acts"
            )
        return target[taken] / behavior[taken]

    def _target_probabilities(self, observations: Any) -> Floats:
        try:
            found = probabilities_at(self._target, observations, self._actions, not self._is_probed)
        except UnknownProbabilities as error:
            raise ValueError(
                f"the target policy has no probabilities, as {error.reason}: give target_policy as "
                f"{_KINDS}"
            ) from None
        self._is_probed = True
        return found
