"""Run a policy that keeps a memory in its attributes, and clears it in ``reset()``."""

import copy
import weakref
from collections.abc import Sequence
from types import FunctionType
from typing import Any

from kerneltd.core.generators import generators_among
from kerneltd.core.references import reachable
from kerneltd.experience.inspection.layers import is_env
from kerneltd.experience.policies.base import Episode, Policy, PolicyWrapper
from kerneltd.experience.policies.kinds import is_sb3
from kerneltd.experience.policies.networks import is_network


class Remembering(PolicyWrapper):
    """Resets ``owner`` for each episode. Where episodes take turns, each has its own attributes.

    That is so in a vector env, and among rollouts. Otherwise nothing is ever copied.
    """

    resets = True

    def __init__(self, policy: Policy, owner: Any) -> None:
        super().__init__(policy)
        self._owner, self._latest = owner, weakref.ref(Episode())

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        actions = []
        for observation, episode in zip(observations, episodes, strict=True):
            if (latest := self._latest()) is not episode:
                if latest is not None:
                    self._put_aside(latest)
                self._take_up(episode)
            actions += super().act([observation], [episode])
        return actions

    def _take_up(self, episode: Episode) -> None:
        if episode.attributes is None:
            self._owner.reset()
        else:
            vars(self._owner).update(self._copied(episode.attributes))
        self._latest, episode.before_copy = weakref.ref(episode), self._put_aside

    def _put_aside(self, episode: Episode) -> None:
        if episode is self._latest():
            episode.attributes = self._copied(getattr(self._owner, "__dict__", {}))

    def _copied(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """Networks, envs and random generators are not memory, and stay shared."""

        def is_shared(value: Any) -> bool:
            return is_network(value) or is_env(value) or is_sb3(value)

        try:
            if isinstance(self._owner, FunctionType) or not hasattr(self._owner, "__dict__"):
                raise TypeError("it is not kept in an object's attributes")
            parts = list(reachable(attributes, opaque=is_shared))
            weights = attributes.get("_parameters", {}).values()
            shared = [*filter(is_shared, parts), *generators_among(parts), *weights]
            return copy.deepcopy(attributes, {id(x): x for x in shared})
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"the policy has a reset(), but its memory cannot be copied ({error}), so it "
                "cannot run several episodes in turn: use a single env, and no rollouts"
            ) from None
