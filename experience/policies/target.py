"""A policy that is to be evaluated on a log, where no env gives it spaces or steps it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from kerneltd.core.arguments import as_finite, as_probabilities
from kerneltd.core.types import Floats
from kerneltd.experience.observations import stack, unflatten
from kerneltd.experience.policies.adapters import as_policy
from kerneltd.experience.policies.base import Episode, Policy
from kerneltd.experience.policies.logged_actions import MISFIT, LoggedActions
from kerneltd.experience.policies.model import ModelPolicy, is_model
from kerneltd.experience.policies.plain import BatchPolicy

_UNLOGGED = 0.1  # a policy that takes more actions beyond the log's is for another task
_DRAWS, _MOST_DRAWS, _BUDGET = 8, 4000, 300_000  # for each state, and in all where states are few

Chooser = Callable[[Floats], Floats]
"""What `Target.choices` is."""


class Target:
    """``layout`` is that of the log's observations, which the policy sees in their own form."""

    def __init__(self, given: Any, layout: Any, actions: LoggedActions, seed: int | None) -> None:
        self._layout, self.actions, self._given = layout, actions, given
        self._policy: Policy | None = None
        self._table: Floats | None = None
        self._tells = (
            BatchPolicy.fits(given)
            and hasattr(given, "probabilities")
            and not isinstance(given, ModelPolicy)
        )
        if isinstance(given, ModelPolicy) or is_model(given):
            model = getattr(given, "model", given)
            self._policy = as_policy(given, model.observation_space, model.action_space, seed)
        elif self._is_table(given):
            table = as_finite("the policy table", given)
            if table.ndim != 2:
                raise ValueError(
                    f"the policy table has shape {table.shape}: give a row of probabilities for "
                    "each state. For one action a state, that is np.eye(A)[actions]"
                )
            self._table = as_probabilities("the policy table", table, table.shape)
        elif not self._tells or (actions.count is None and hasattr(given, "sample")):
            self._tells, self._policy = (
                False,
                as_policy(given, spaces.Space(), spaces.Space(), seed),
            )
        if (self._tells or self._table is not None) and actions.count is None:
            raise ValueError(
                "the policy gives probabilities, but the log's actions are continuous: give it a "
                "method sample(observations, rng)"
            )

    def choices(self, points: Floats) -> Floats:
        """The (n, A) probabilities of discrete actions, or else (draws, n, width) samples."""
        if self.actions.count is None:
            return self._samples(unflatten(points, self._layout), _DRAWS)
        distinct, where = np.unique(points, axis=0, return_inverse=True)
        return self._probabilities(distinct, self.actions.count)[where.ravel()]

    def _probabilities(self, points: Floats, count: int) -> Floats:
        observations, table = unflatten(points, self._layout), None
        if self._table is not None:
            if (
                points.shape[1] > 1
                or (points % 1).any()
                or not 0 <= points.min() <= points.max() < len(self._table)
            ):
                raise ValueError(
                    f"the policy table has rows for the states 0 to {len(self._table) - 1}, but "
                    "the log's observations are not those: pass a function"
                )
            table = self._table[points[:, 0].astype(int)]
        elif self._tells:
            found = as_finite(
                "the policy's probabilities",
                self._asked(self._given.probabilities, stack(observations)),
            )
            table = as_probabilities(
                "the policy's probabilities", found, (len(points), found.shape[-1])
            )
        elif self._policy is not None:
            with self._policy.acting():
                table = self._asked(self._policy.probabilities, observations)
        if table is None:
            draws = self._samples(
                observations, int(np.clip(_BUDGET // len(points), _DRAWS, _MOST_DRAWS))
            )
            return np.stack([(draws == action).mean(axis=0) for action in range(count)], axis=1)
        unlogged = table[:, count:].sum(axis=1)
        if table.shape[1] < count or unlogged.mean() > _UNLOGGED:
            raise ValueError(
                f"the policy has {table.shape[1]} actions, but the log has {count}: {MISFIT}"
            )
        return table[:, :count]  # What a row lacks of one is not covered by the log.

    def _samples(self, observations: list[Any], draws: int) -> np.ndarray:
        """One draw is enough for a policy that proves to be deterministic."""
        policy = self._policy
        assert policy is not None

        def draw(some: list[Any]) -> np.ndarray:
            actions = self._asked(policy.act, some, [Episode()] * len(some))
            if isinstance(actions[0], tuple) and any(x is None for x in actions[0]):
                raise TypeError(
                    "the policy gave an action and a state, as predict does: pass the model "
                    "itself, or return predict(...)[0]"
                )
            return self.actions.encoded(actions, "the policy's actions", _UNLOGGED)

        with policy.acting():
            first, every = draw(observations), 1 + len(observations) // 500
            repeats = range(max(2, min(draws, 2000 // len(first[::every]))))
            if all(
                np.allclose(draw(observations[::every]), first[::every], atol=1e-5) for _ in repeats
            ):
                return first[None]
            return np.stack([first, *(draw(observations) for _ in range(draws - 1))])

    def _asked(self, method: Any, *arguments: Any) -> Any:
        if self._policy and (self._policy.needs_masks or self._policy.has_memory):
            raise ValueError(
                "this policy needs action masks or a memory, which a log's rows do not hold: run "
                "it on an env, or wrap it as a function of the observation"
            )
        try:
            return method(*arguments)
        except (IndexError, KeyError, TypeError, ValueError, RuntimeError, AssertionError) as error:
            raise ValueError(
                f"the policy failed on the log's observations, such as {arguments[0][0]!r:.80} "
                f"({error!r:.200}): give it the observations that it was made for, in their order"
            ) from error

    @staticmethod
    def _is_table(given: Any) -> bool:
        is_code = callable(given) or hasattr(given, "predict") or BatchPolicy.fits(given)
        return not (is_code or isinstance(given, str | bytes))
