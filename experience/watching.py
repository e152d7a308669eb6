"""See what a user's own loop does with an env, without changing what the env does."""

import contextlib
import copy
from collections import deque
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.limits import MAX_LSTD_WIDTH
from kerneltd.core.patching import patched
from kerneltd.core.references import fallback_on_error
from kerneltd.experience.details import Details
from kerneltd.experience.inspection.layers import is_env, layers, local_members
from kerneltd.experience.inspection.passthrough import altering_layer
from kerneltd.experience.observations import as_points, snapshot, stack
from kerneltd.experience.transitions import Transitions, assemble

KEPT_STEPS = 512  # that a watcher holds until they are taken
_COLUMNS = "observations", "actions", "rewards", "next_observations", "terminated", "truncated"
_WATCHED = "reset", "step"
# By Hoeffding's inequality, one sum of symmetric terms passes this with a chance of 3·10⁻⁸.
_SIGNIFICANT = 6.0
_TESTED_STEPS = 4096  # which show a loop that leaves uniform actions on one step in six


class Watcher:
    """Stands in for one env's ``reset`` and ``step``, and keeps the latest of what they give."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._reset, self._step = env.reset, env.step
        self.replaced = {name: vars(env)[name] for name in _WATCHED if name in vars(env)}
        self._state: Any = None  # unknown until the first reset or step
        self._is_first = False
        self._first_states: deque[Any] = deque(maxlen=KEPT_STEPS)
        self._rows: deque[tuple[Any, ...]] = deque(maxlen=KEPT_STEPS)

    def reset(self, *arguments: Any, **options: Any) -> Any:
        result = self._reset(*arguments, **options)
        self._state, self._is_first = snapshot(result[0]), True
        return result

    def step(self, action: Any) -> Any:
        taken, result = snapshot(action), self._step(action)
        state, self._state = self._state, snapshot(result[0])
        if self._is_first:
            self._first_states.append(state)
            self._is_first = False
        if state is not None:
            self._rows.append((state, taken, snapshot(result[1]), self._state, *result[2:4]))
        return result

    def take(self) -> tuple[np.ndarray, Transitions | None]:
        """The first states of episodes, and the transitions, since the last call."""
        first_states, rows = stack(list(self._first_states)), list(self._rows)
        self._first_states.clear()
        self._rows.clear()
        if not rows:
            return first_states, None
        # The user's loop may mix forms, such as 1 and array([1]), so each stays an object.
        columns = dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True))
        arrays = {
            "observations": stack(columns["observations"]),
            "next_observations": stack(columns["next_observations"]),
            "actions": np.fromiter(columns["actions"], object, len(rows)),
            "rewards": np.array([np.asarray(x).item() for x in columns["rewards"]], float),
        }
        flags = {name: np.array(list(map(bool, columns[name]))) for name in _COLUMNS[-2:]}
        return first_states, assemble(arrays | flags, Details())


@contextlib.contextmanager
def watching(env: Any) -> Iterator[list[Watcher]]:
    """Watch an env, or a vector env's members if they are here and emit what it emits."""
    members = [env] if isinstance(env, gym.Env) else []
    if is_env(env) and not members and not altering_layer(env):
        members = local_members(env)
    with contextlib.ExitStack() as context:
        watchers = [Watcher(member) for member in members]
        for member, watcher in zip(members, watchers, strict=True):
            context.enter_context(patched(member, reset=watcher.reset, step=watcher.step))
        yield watchers


def remove_watchers(clone: Any) -> None:
    """Undo `watching` in a copy that was made while it lasted."""
    for layer in layers(clone):
        while isinstance(watcher := getattr(vars(layer).get("step"), "__self__", None), Watcher):
            for name in _WATCHED:
                del vars(layer)[name]
            vars(layer).update(watcher.replaced)


class UniformityTest:
    """Whether a loop's actions clearly are not those of ``space.sample()``.

    If they are, an action less a fresh draw is symmetric about zero in every state. So is the sum
    of those differences, whether plain or signed by a coordinate of the state.
    """

    def __init__(self, space: gym.Space[Any]) -> None:
        self._space, self._steps = copy.deepcopy(space), 0
        self._space.seed(0)
        self._sums = self._squares = np.zeros(1)

    @fallback_on_error(False)  # for a space that does not flatten
    def is_refuted(self, batch: Transitions) -> bool:
        """By this batch together with the earlier ones."""
        if self._steps >= _TESTED_STEPS or batch.actions is None:
            return False
        space, self._steps = self._space, self._steps + len(batch)
        taken = np.array([gym.spaces.flatten(space, action) for action in batch.actions], float)
        differences = taken - [gym.spaces.flatten(space, space.sample()) for _ in taken]
        states = as_points("observations", batch.observations)[:, :MAX_LSTD_WIDTH]
        signs = np.c_[np.ones(len(states)), np.sign(states - np.median(states, axis=0))]
        self._sums = self._sums + signs.T @ differences
        self._squares = self._squares + np.square(signs).T @ np.square(differences)
        return bool((np.square(self._sums) > _SIGNIFICANT**2 * self._squares).any())
