"""A policy's probabilities of discrete actions: those it gives, or those of a deterministic one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kerneltd.core.types import Floats
from kerneltd.experience.policies.base import Episode, Policy

_PROBES = 4096  # calls that a function must answer consistently to count as deterministic


class UnknownProbabilities(ValueError):
    """The policy neither gives its probabilities nor is deterministic."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(f"the policy {reason}{remedy}")
        self.reason = f"it {reason}"


def probabilities_at(
    policy: Policy, states: Sequence[Any], actions: Any, probes: bool = True, masks: Any = None
) -> Floats:
    """The (n, A) probabilities. Unless it ``probes``, a function is known to be deterministic."""

    def chosen() -> list[Any]:
        return policy.act(states, [Episode() for _ in states])

    remedy = ": pass its (S, A) table of probabilities"
    with policy.acting():
        if (given := policy.probabilities(states, masks)) is not None:
            return given
        if policy.reads_env or policy.needs_masks or policy.needs_info:
            raise UnknownProbabilities("may read the env", remedy)
        first = chosen()
        memory = UnknownProbabilities("has a memory", ", so the state alone does not fix its value")
        if policy.has_memory:
            raise memory
        if probes and any(chosen() != first for _ in range(max(8, _PROBES // len(states)))):
            raise UnknownProbabilities("acts at random", remedy)
        if (
            probes
            and policy.resets
            and policy.act([*states] * 2, [Episode()] * 2 * len(states)) != first * 2
        ):
            raise memory
    return np.eye(actions.n)[np.array(first) - actions.start]
