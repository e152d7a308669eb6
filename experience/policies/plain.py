"""Policies that need no library: uniform, tables, functions, and objects with a few methods."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from kerneltd.core.arguments import as_probabilities
from kerneltd.core.seeds import draw_index
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.readers import reads_an_env
from kerneltd.experience.observations import snapshot, stack
from kerneltd.experience.policies.base import Episode, Policy
from kerneltd.experience.policies.kinds import (
    argument_names,
    gives_probabilities,
    gives_samples,
    info_parameter,
)
from kerneltd.experience.policies.networks import evaluation_mode, networks_in


class UniformPolicy(Policy):
    """Samples actions at random from the action space."""

    def __init__(self, actions: Space[Any], seed: int) -> None:
        self._count = int(actions.n) if isinstance(actions, spaces.Discrete) else None
        self._actions: Any = (copy.copy if self._count else copy.deepcopy)(actions)
        self._actions.seed(seed)
        self._probability = self._count and 1 / self._count
        if isinstance(actions, spaces.Box) and actions.is_bounded() and actions.dtype.kind == "f":
            volume = math.prod((actions.high.astype(float) - actions.low).ravel().tolist())
            self._probability = 1 / volume if 1e-300 < volume < 1e300 else None

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        for episode in episodes:
            episode.probability = self._probability
        return [self._actions.sample() for _ in observations]

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        return np.full((len(observations), self._count), 1 / self._count) if self._count else None

    def draws(self, count: int) -> Floats:
        """As `TablePolicy.draws`, for discrete actions."""
        space = self._actions
        return (space.np_random.integers(space.n, size=count) + 0.5) / space.n


class TablePolicy(Policy):
    """An (S, A) table of probabilities."""

    def __init__(self, table: Any, observed: Space[Any], actions: Space[Any], seed: int) -> None:
        if not (isinstance(observed, spaces.Discrete) and isinstance(actions, spaces.Discrete)):
            raise ValueError(
                "a policy table needs Discrete observations and actions, but the env has "
                f"{observed} and {actions}: pass a function instead"
            )
        self._table = as_probabilities("the policy table", table, (int(observed.n), int(actions.n)))
        self._cumulative, self._rng = self._table.cumsum(axis=1), np.random.default_rng(seed)
        self._first_state, self._first_action = int(observed.start), int(actions.start)

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        actions = []
        for observation, episode in zip(observations, episodes, strict=True):
            state = int(observation) - self._first_state
            index = draw_index(self._cumulative[state], self._rng)
            episode.probability = self._table[state, index]
            actions.append(self._first_action + index)
        return actions

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats:
        return self._table[np.array(observations, int).ravel() - self._first_state]

    def draws(self, count: int) -> Floats:
        """Numbers in [0, 1) that pick, by the cumulative probabilities, what `act` would."""
        return self._rng.random(count)


class UsersCode(Policy):
    """A policy that runs the user's code in torch's evaluation mode, and checks its actions."""

    def __init__(self, code: Any, actions: Space[Any]) -> None:
        self._code, self._actions, self._networks = code, actions, networks_in(code)
        self.reads_env = reads_an_env(code)

    def acting(self) -> contextlib.AbstractContextManager[None]:
        return evaluation_mode(self._networks)

    def _checked(self, action: Any) -> Any:
        space = self._actions
        if isinstance(space, spaces.Discrete):
            value = np.asarray(action, dtype=object if isinstance(action, tuple) else None)
            if value.size == 1 and value.item() in range(space.start, space.start + space.n):
                return int(value.item())
        elif isinstance(space, spaces.Box):
            with contextlib.suppress(TypeError, ValueError):
                value = np.array(np.asarray(action), dtype=space.dtype).reshape(space.shape)
                if np.isfinite(value).all():
                    return value
        else:
            return action
        raise ValueError(
            f"the policy returned {action!r}, which is not in the env's {space}: return one "
            "action alone, or pass a model itself rather than its predict method"
        )


class FunctionPolicy(UsersCode):
    """A function of one observation. It gets a copy, in case it works in place."""

    def __init__(self, code: Any, actions: Space[Any]) -> None:
        super().__init__(code, actions)
        self.needs_info = info_parameter(code) is not None

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        options = ({"info": x.info} if self.needs_info else {} for x in episodes)
        pairs = zip(observations, options, strict=True)
        return [self._checked(called(self._code, snapshot(x), x, **own)) for x, own in pairs]


class PredictorPolicy(UsersCode):
    """An object whose ``predict`` gives an action and a state, as Stable-Baselines3's does."""

    def __init__(self, code: Any, actions: Space[Any]) -> None:
        super().__init__(code, actions)
        self._argument_names = argument_names(code, "predict")

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        actions = []
        for observation, episode in zip(observations, episodes, strict=True):
            carried = {"state": episode.memory, "episode_start": np.array([episode.memory is None])}
            options = {k: v for k, v in carried.items() if k in self._argument_names[1:]}
            answer = called(self._code.predict, snapshot(observation), observation, **options)
            if "state" in options and len(answer) > 1 and answer[1] is not None:
                episode.memory, self.has_memory = copy.deepcopy(answer[1]), True
            actions.append(self._checked(answer[0]))
        return actions


class BatchPolicy(UsersCode):
    """An object with ``probabilities(observations)``, ``sample(observations, rng)``, or both."""

    def __init__(self, code: Any, actions: Space[Any], seed: int) -> None:
        super().__init__(code, actions)
        self._rng, self._gives_samples = np.random.default_rng(seed), gives_samples(code)
        is_discrete = isinstance(actions, spaces.Discrete)
        self._gives_probabilities = gives_probabilities(code) and is_discrete
        if not (self._gives_samples or self._gives_probabilities):
            raise ValueError(
                f"probabilities() is for Discrete actions, and these are {actions}: "
                "give the policy a method sample(observations, rng)"
            )

    def act(self, observations: Sequence[Any], episodes: Sequence[Episode]) -> list[Any]:
        table, first = self.probabilities(observations), int(getattr(self._actions, "start", 0))
        if self._gives_samples:
            actions = self._sampled(observations)
        else:
            assert table is not None
            actions = [first + draw_index(row, self._rng) for row in table.cumsum(axis=1)]
        for row, episode in enumerate(episodes if table is not None else ()):
            assert table is not None
            episode.probability = table[row, actions[row] - first]
            if not episode.probability:
                raise ValueError(
                    f"the policy's sample() gave the action {actions[row]}, to which its "
                    "probabilities() gives no chance: make the two describe one policy"
                )
        return actions

    def probabilities(self, observations: Sequence[Any], masks: Any = None) -> Floats | None:
        if not self._gives_probabilities:
            return None
        shape = len(observations), int(getattr(self._actions, "n", 0))
        found = called(self._code.probabilities, stack(observations), observations)
        return as_probabilities("the result of the policy's probabilities()", found, shape)

    def _sampled(self, observations: Sequence[Any]) -> list[Any]:
        actions = called(
            lambda x: self._code.sample(x, self._rng), stack(observations), observations
        )
        if not hasattr(actions, "__len__") or len(actions) != len(observations):
            raise ValueError(
                f"the policy's sample() must give one action for each of the {len(observations)} "
                f"observations, but gave {actions!r:.60}"
            )
        return [self._checked(action) for action in actions]


def called(code: Callable[..., Any], argument: Any, shown: Any, **options: Any) -> Any:
    """Call the user's code. If it raises, add to its error a note of what it was given."""
    try:
        return code(argument, **options)
    except Exception as error:
        error.add_note(f"The policy was given {shown!r:.300}")
        raise
