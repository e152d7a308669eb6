"""Run a policy that keeps a memory in its attributes, and clears it in ``reset()``."""

import contextlib
import copy
import inspect
import weakref
from collections.abc import Sequence
from types import FunctionType
from typing import Any

from kerneltd.core.generators import generators_among
from kerneltd.core.references import reachable
from kerneltd.core.warning import warn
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
        for name, value in _copied(episode.attributes or {}).items():
            object.__setattr__(self._owner, name, value)
        self._latest, episode.before_copy = weakref.ref(episode), self._put_aside

    def _put_aside(self, episode: Episode) -> None:
        if episode is not self._latest():
            return
        if isinstance(self._owner, FunctionType):
            warn(
                "the policy is a function with a reset(), so episodes that take turns share any "
                "memory it has: keep that in an object's attributes, or use a single env"
            )
        slots = (
            x
            for kind in type(self._owner).__mro__
            for x in vars(kind).values()
            if inspect.ismemberdescriptor(x)
        )
        names = (x.__name__ for x in slots if not x.__name__.startswith("__"))
        attributes = {x: getattr(self._owner, x) for x in names if hasattr(self._owner, x)}
        episode.attributes = _copied(attributes | getattr(self._owner, "__dict__", {}))


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    """Networks, envs and random generators are not memory, and stay shared. So does a lock."""

    def is_shared(value: Any) -> bool:
        return is_network(value) or is_env(value) or is_sb3(value)

    parts = list(reachable(attributes, opaque=is_shared))
    weights = attributes.get("_parameters", {}).values()
    shared = {id(x): x for x in (*filter(is_shared, parts), *generators_among(parts), *weights)}
    copies = dict(attributes)
    for name, value in attributes.items():
        with contextlib.suppress(TypeError, RuntimeError):
            copies[name] = copy.deepcopy(value, shared)
    return copies
