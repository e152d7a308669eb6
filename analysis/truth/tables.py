"""Read an env's ``P`` table, and check that it describes the env as wrapped and subclassed."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import chdtrc

from kerneltd.core.generators import GeneratorStates, generators_of, restoring_states
from kerneltd.core.patching import patched
from kerneltd.core.references import names_and_strings_in
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.inspection.adjustments import extended_time_limit
from kerneltd.experience.inspection.clock import time_dependence
from kerneltd.experience.inspection.layers import chain, is_library_class
from kerneltd.experience.inspection.passthrough import (
    altering_layer,
    has_original_dynamics,
    passes_through,
)
from kerneltd.experience.masks import action_masks

_MAX_OUTCOMES = 250_000  # A larger table is not checked outcome by outcome.
_WALK_STEPS, _SAMPLES = 3000, 40_000
_DTYPES = int, int, float, int, float, bool
_STATE_NAMES = ("s", "_state", "state")

Outcomes = dict[tuple[int, float, bool], float]  # probabilities by successor, reward and end


class NoTableError(ValueError):
    """The env and policy do not make a known finite chain."""


@dataclass(frozen=True)
class TransitionTable:
    """A row for each outcome of each action in each state. States and actions count from zero."""

    states: np.ndarray
    actions: np.ndarray
    probabilities: Floats
    successors: np.ndarray
    rewards: Floats
    done: Flags
    start: Floats  # all zeros if it is not known
    masks: np.ndarray | None  # (S, A), if they were asked for


class Table(TransitionTable):
    """A `TransitionTable` as older pickles of a `Result` hold it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, probabilities=state["chances"])


def has_table(env: gym.Env[Any, Any]) -> bool:
    base = env.unwrapped
    discrete = all(
        isinstance(s, gym.spaces.Discrete) for s in (base.observation_space, base.action_space)
    )
    return discrete and ("P" in vars(base) or hasattr(type(base), "P"))


def read_table(env: gym.Env[Any, Any], masks: bool) -> TransitionTable:
    """The env's table, or a `NoTableError` that says how the env departs from it."""
    base: Any = env.unwrapped
    if not has_table(env):
        raise NoTableError(f"{base} has no transition table P")
    if getattr(base, "fickle_passenger", False):
        raise NoTableError("P leaves out the fickle passenger")
    if (env.observation_space, env.action_space) != (base.observation_space, base.action_space):
        raise NoTableError("a wrapper changes the states or the actions that P describes")
    first_state, first_action = int(base.observation_space.start), int(base.action_space.start)
    try:
        rows = [
            (state - first_state, action - first_action, p, successor - first_state, reward, done)
            for state in _elements(base.observation_space)
            for action in _elements(base.action_space)
            for p, successor, reward, done in base.P[state][action]
        ]
    except (LookupError, TypeError, ValueError):
        raise NoTableError("P is not laid out as P[state][action] = [(p, next, r, done)]") from None
    suspect = altering_layer(env, "P")
    with restoring_states(generators_of(env)), extended_time_limit(env, _WALK_STEPS):
        if suspect or not _has_library_step(base):
            _TableChecker(env, suspect).check(len(rows))
        legal = _masks(env) if masks else None
    unknown = np.zeros(base.observation_space.n)
    start = unknown if suspect else getattr(base, "initial_state_distrib", unknown)
    columns: list[Any] = [
        np.array(column, kind)
        for column, kind in zip(zip(*rows, strict=True), _DTYPES, strict=True)
    ]
    columns += np.array(start, float), legal
    return TransitionTable(*columns)


def _has_library_step(base: Any) -> bool:
    """Whether ``step`` is Gymnasium's or ours, which are known to follow their ``P`` table."""
    return any(
        is_library_class(k) and "step" in vars(k) for k in type(base).__mro__ if k is not gym.Env
    )


def _state_attribute(env: gym.Env[Any, Any]) -> str | None:
    """The attribute by which the env can be put in any state."""
    observation, attributes = env.reset(seed=0)[0], vars(env.unwrapped)
    return next(
        (n for n in _STATE_NAMES if np.array_equal(attributes.get(n, ()), observation)), None
    )


def _elements(space: Any) -> range:
    return range(int(space.start), int(space.start + space.n))


def _masks(env: gym.Env[Any, Any]) -> np.ndarray:
    if (name := _state_attribute(env)) is None:
        raise NoTableError("the env cannot be put in each state to read its action masks")
    found = []
    for state in _elements(env.observation_space):
        with patched(env.unwrapped, **{name: state}):
            found += action_masks(env)
    return np.array(found)


class _FixedGenerator(np.random.Generator):
    """A generator whose single uniform draws all give ``value``, and are counted."""

    value, draws = 0.5, 0

    def random(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options:
            return super().random(*arguments, **options)
        self.draws += 1
        return self.value


class _TableChecker:
    """Checks ``P`` by putting the env in every state, and forcing each action's every outcome."""

    def __init__(self, env: gym.Env[Any, Any], suspect: str | None) -> None:
        self._env, self._suspect = env, suspect
        self._base: Any = env.unwrapped
        self._state_name = _state_attribute(env)
        self._suspect_layers = [
            (w, {"env", "_cached_spec"}) for w in chain(env)[:-1] if not passes_through(w)
        ]
        if suspect and not has_original_dynamics(self._base, "P"):
            stock = (
                vars(kind).values() for kind in type(self._base).__mro__ if is_library_class(kind)
            )
            code = (x.__code__ for members in stock for x in members if isinstance(x, FunctionType))
            ignored = {"P", *_STATE_NAMES}.union(*map(names_and_strings_in, code))
            self._suspect_layers.append((self._base, ignored))

    def check(self, size: int) -> None:
        self._walk()
        if self._suspect and (sees_time := time_dependence(self._env)):
            raise self._mismatch(f"{sees_time}, and P does not")
        if self._state_name is None or size > _MAX_OUTCOMES:
            if self._suspect:
                raise NoTableError(
                    f"{self._suspect} may change what P describes, and it cannot be checked state "
                    "by state"
                )
            return
        pairs = [
            (state, action)
            for state in _elements(self._base.observation_space)
            for action in _elements(self._base.action_space)
            if any(to != state or not done for _, to, _, done in self._base.P[state][action])
        ]
        with self._fixed_generator() as generator:
            others = GeneratorStates(g for g in generators_of(self._env) if g is not generator)
            matched = [self._force_outcomes(generator, *pair) for pair in pairs]
            if all(matched) and not others.have_moved():
                return
        if self._suspect and all(matched):
            raise self._mismatch("it draws random numbers that P does not account for")
        self._test_frequencies(pairs)

    @contextlib.contextmanager
    def _fixed_generator(self) -> Iterator[_FixedGenerator]:
        self._env.reset(seed=0)
        with patched(self._base, _np_random=_FixedGenerator(np.random.PCG64(0))):
            yield self._base._np_random

    def _force_outcomes(self, generator: _FixedGenerator, state: int, action: int) -> bool:
        """Whether one uniform draw at either end of an outcome's range gives that outcome."""
        matched, cumulative = True, 0.0
        for probability, successor, reward, done in self._base.P[state][action]:
            for share in (1e-6, 1 - 1e-6) if probability > 0 else ():
                self._set_state(state)
                generator.value, generator.draws = cumulative + share * probability, 0
                before, outcome = self._snapshot(), self._step(state, action)
                if changed := [
                    name for name, value in self._snapshot().items() if before.get(name) != value
                ]:
                    raise self._mismatch(f"{changed[0]} remembers earlier steps, and P does not")
                matched &= outcome == (successor, reward, done) and generator.draws <= 1
            cumulative += probability
        return matched

    def _test_frequencies(self, pairs: list[tuple[int, int]]) -> None:
        """Run a χ² test of the outcomes' frequencies, for an env whose draws cannot be forced."""
        self._env.reset(seed=0)
        statistic, degrees_of_freedom, repeats = 0.0, 0, max(_SAMPLES // len(pairs), 20)
        for state, action in pairs:
            probabilities = self._outcomes(state, action)
            counts = dict.fromkeys(probabilities, 0)
            for _ in range(repeats):
                self._set_state(state)
                counts[self._step(state, action)] += 1
            if self._suspect and not all(counts.values()):
                raise self._mismatch(f"an outcome of action {action} in state {state} never came")
            expected = {k: repeats * p for k, p in probabilities.items() if repeats * p >= 2}
            statistic += sum((counts[k] - mean) ** 2 / mean for k, mean in expected.items())
            degrees_of_freedom += len(expected) - (len(expected) == len(probabilities))
        if degrees_of_freedom and chdtrc(degrees_of_freedom, statistic) < 1e-7:
            raise self._mismatch("outcomes do not come with the probabilities in P")

    def _walk(self) -> None:
        """Run whole episodes of random actions, to catch any dependence on earlier steps."""
        actions = copy.deepcopy(self._env.action_space)
        actions.seed(0)
        state = self._env.reset(seed=0)[0]
        for step in range(_WALK_STEPS):
            state, _, done = self._step(state, int(actions.sample()))
            if done or step % 500 == 499:
                state = self._env.reset()[0]

    def _snapshot(self) -> dict[str, str]:
        """A snapshot of the suspect layers' attributes, other than those a stock env has too."""
        return {
            f"{type(layer).__name__}.{name}": repr(value)
            for layer, ignored in self._suspect_layers
            for name, value in vars(layer).items()
            if name not in ignored
        }

    def _set_state(self, state: int) -> None:
        self._env.reset()
        vars(self._base)[self._state_name] = state

    def _step(self, state: int, action: int) -> tuple[int, float, bool]:
        """Step the env, and return the matching outcome in the table. Raise if none matches."""
        observation, reward, terminated, _, _ = self._env.step(action)
        for _, successor, listed_reward, done in self._base.P[state][action]:
            if (observation, terminated) != (successor, done):
                continue
            if abs(float(reward) - listed_reward) <= 1e-6 * abs(listed_reward):
                return successor, listed_reward, done
        raise self._mismatch(
            f"action {action} in state {state} led to state {observation} with reward {reward}, "
            f"{'and ended' if terminated else 'and did not end'} the episode, which P does not list"
        )

    def _outcomes(self, state: int, action: int) -> Outcomes:
        outcomes: Outcomes = {}
        for probability, successor, reward, done in self._base.P[state][action]:
            if probability > 0:
                outcome = successor, reward, done
                outcomes[outcome] = outcomes.get(outcome, 0) + probability
        return outcomes

    def _mismatch(self, how: str) -> NoTableError:
        under = f" under {self._suspect}" if self._suspect else ""
        return NoTableError(f"P does not describe the env{under}: {how}")
