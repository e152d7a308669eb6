"""What our evaluators share beyond the contract: input checks, settings and saving."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from textwrap import indent
from typing import Any, Self, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.contract import require_ratio
from kerneltd.agents.recipe import Recipe
from kerneltd.agents.saving.state import Reader, State
from kerneltd.agents.saving.storage import write_agent
from kerneltd.core.arguments import as_column, as_finite, as_flag, as_number, parameters_of
from kerneltd.core.printing import call_text, labelled
from kerneltd.core.types import Floats, PathLike
from kerneltd.experience.logs.loading import is_log, load_dataset
from kerneltd.experience.logs.mending import mended_batch
from kerneltd.experience.observations import (
    Observation,
    Observations,
    as_batch,
    as_points,
    flatten,
    is_missing,
    key_paths,
)
from kerneltd.experience.schema import Schema
from kerneltd.experience.tables.named import as_row, named_table, read_as
from kerneltd.experience.tables.table import is_frame
from kerneltd.experience.transitions import Transitions, recoded_to_schema, with_ratios

Outcome: TypeAlias = tuple[float, bool, bool, float]  # reward, terminated, truncated and ratio
_SCALARS = frozenset((int, float, np.int64, np.float64))


class Agent(ABC):
    """What our evaluators share. Each argument of the constructor is kept under its own name."""

    gamma: float
    steps = 0
    """The transitions seen so far."""
    _width: int | None = None
    _keys: tuple[str, ...] = ()  # of dict observations; like the width, fixed by the first update
    _schema: Schema | None = None  # the names of the columns, if the data had any
    _warned: frozenset[str] = frozenset()  # the kinds of fault in the data that were reported
    _mends = False  # whether it leaves faulty rows out of what it learns from
    _refits = False  # whether a prediction after new data takes a whole fit
    _tunes_itself = False
    _takes_ratio = _has_had_ratio = False  # an importance ratio other than one
    _last_seed: int | None = None  # of the latest run on an env
    _learned: tuple[str, ...]  # the attributes that `_restore` rebuilds, which default to None

    @property
    def schema(self) -> Schema | None:
        """The column names and category labels of the data that it learned from, if it had any."""
        return self._schema

    def update(
        self,
        observation: Observation,
        reward: float,
        next_observation: Observation,
        terminated: bool = False,
        truncated: bool = False,
        ratio: float = 1.0,
    ) -> None:
        """Learn from one transition. A least-squares evaluator stores it for its next fit.

        Args:
            observation: the state in which the step began, as the env emitted it.
            reward: the reward of the step.
            next_observation: the state in which it ended.
            terminated: whether the episode ended there, so that ``next_observation`` is worth zero.
            truncated: whether the episode was cut there, as by a time limit. The value still
                bootstraps from ``next_observation``, unless ``terminated`` is true as well.
            ratio: off-policy, the target policy's probability of the action over the behavior
                policy's. `KernelLSTD`, `KernelMonteCarlo` and `GPTD` take only 1.

        Raises:
            ValueError: if a number is not finite, or a shape differs from earlier ones. The
                evaluator is then left as it was.
            DivergenceError: if a TD estimate blows up.
        """
        here: Any = observation
        there: Any = next_observation
        is_ready = (  # as is usual after the first step, they need no conversion
            type(here) is type(there) is np.ndarray
            and here.shape == there.shape == (self._width,)
            and here.dtype is there.dtype
            and here.dtype.char in "df"
        )
        if not is_ready and self._width == 1 and type(here) in _SCALARS and type(there) in _SCALARS:
            here, there = np.array((here,), float), np.array((there,), float)
        elif not is_ready:
            if named_table(here := as_row(here)) is not None:  # a DataFrame's row, read by name
                there = row if is_frame(row := as_row(there)) else [there]
                batch = Transitions(here, reward, there, terminated, truncated)
                return self.update_batch(batch) if ratio == 1 else self.update_batch(batch, ratio)
            if next_observation is None and as_flag("terminated", terminated):
                next_observation = observation
            here = flatten("observation", observation)
            there = flatten("next_observation", next_observation)
            if len(here) != len(there) or not len(here):
                raise ValueError(
                    "observation and next_observation must have the same, non-empty shape, "
                    f"but have {len(here)} and {len(there)} dimensions"
                )
            self._check_width(len(here))
            self._check_keys((observation, next_observation))
        # A sum in Python is the quickest test of a few numbers.
        if len(here) > 16 or not math.isfinite(sum(here.tolist() + there.tolist())):
            as_finite("observation", here)
            if is_missing(there) and as_flag("terminated", terminated):
                there = here  # it is never used
            as_finite("next_observation", there)
        if type(reward) is not float or not math.isfinite(reward):
            reward = as_number("reward", reward)
        if type(terminated) is not bool or type(truncated) is not bool:
            terminated = as_flag("terminated", terminated)
            truncated = as_flag("truncated", truncated)
        if type(ratio) is not float or not (
            ratio == 1 or (self._has_had_ratio and 0 <= ratio < 1e300)
        ):
            ratio = self._checked_ratios("ratio", ratio, 1).item()
        self._update_one(here, there, (reward, terminated, truncated, ratio), observation)

    def update_batch(self, transitions: Transitions, ratios: ArrayLike | None = None) -> None:
        """Learn from many transitions, as `update` on each would, but much faster.

        Args:
            transitions: the transitions, in the order in which they happened.
            ratios: off-policy, the ``ratio`` of each.

        Raises:
            ValueError: if a number is not finite, a shape differs from earlier ones, or actions are
                needed and missing. The evaluator is then left as it was.
            DivergenceError: if a TD estimate blows up.
        """
        if not isinstance(transitions, Transitions):
            raise TypeError(
                "update_batch takes Transitions(observations, rewards, next_observations), or "
                f"what load_dataset gives for a table, got {type(transitions).__name__}"
            )
        if ratios is not None:
            ratios = self._checked_ratios("ratios", ratios, len(transitions))
        transitions = recoded_to_schema(with_ratios(transitions, ratios), self._schema)
        self._check_batch(transitions)
        here, there = transitions.points(self._width)
        if not len(here):
            return
        self._check_width(here.shape[1])
        self._check_keys(transitions.observations, transitions.next_observations)
        points = np.empty((2 * len(here), here.shape[1]))
        points[::2], points[1::2] = here, there
        del here, there
        self._mended(transitions)
        self._schema = transitions.schema or self._schema
        self._update_many(transitions, points)

    def predict(self, observations: Observations) -> Floats:
        """Estimate the values of states.

        Kernel TD gives the average of its iterates that ``averaging`` names. A least-squares
        evaluator first fits, if there is new data.

        Args:
            observations: n observations. Pass a single one as ``[observation]``.

        Returns:
            An array of shape (n,). Before any update it is all zeros.

        Raises:
            ValueError: if the observations are not finite, or they or a policy do not fit the data.
        """
        points = self._read_points(observations)
        return self._predict(points) if self.steps and len(points) else np.zeros(len(points))

    def settings(self) -> dict[str, Any]:
        """Give the arguments that build a fresh evaluator like this one.

        Returns:
            The constructor's arguments, by name.
        """
        return {name: getattr(self, name) for name in parameters_of(type(self))}

    def save(self, path: PathLike) -> None:
        """Write the evaluator to one ``.npz`` file, which `load` opens.

        If the write fails, or the process dies, the previous file stays whole.

        Args:
            path: the file to write. Its folder must exist.

        Raises:
            TypeError: if this is a subclass of your own, which has to be pickled instead.
            ValueError: if the file would be over 8 GiB.
        """
        write_agent(self, path)

    def prepare(self, observation_space: gym.Space[Any] | None, steps: int) -> None:
        """Check that the observations suit this evaluator, and warn of a very slow or large run.

        `evaluate` calls this for you.

        Args:
            observation_space: the env's observation space, or None for logged data.
            steps: the number of transitions to come.

        Raises:
            ValueError: if the observations do not suit the evaluator or its kernel.
        """
        if observation_space is not None:
            self._check_width(width_of(observation_space))

    def run_summary(self) -> dict[str, Any]:
        """Give what ``kerneltd train`` reports of this evaluator, beside its error.

        Returns:
            Values by name, or an empty dict if there is nothing to add.
        """
        return {}

    def __getstate__(self) -> tuple[dict[str, Any], State]:
        return {k: v for k, v in vars(self).items() if k not in self._learned}, self._state()

    def __setstate__(self, state: tuple[dict[str, Any], State]) -> None:
        """Going through the reader makes arrays writable, which a joblib worker's are not."""
        vars(self).update(state[0])
        self._restore(Reader(state[1]))

    def __repr__(self) -> str:
        return call_text(self, self.settings())

    def __str__(self) -> str:
        settings = {name.replace("_", " "): value for name, value in self.settings().items()}
        return (
            f"{type(self).__name__} after {self.steps:,} steps\n{indent(labelled(settings), '  ')}"
        )

    @classmethod
    @abstractmethod
    def _from_recipe(cls, recipe: Recipe) -> Self:
        """Build one from a command's settings."""

    def _update_one(
        self, here: Floats, there: Floats, outcome: Outcome, original: Observation
    ) -> None:
        """Take a checked transition, unless `update` is overridden. ``here`` is flattened."""
        raise NotImplementedError

    @abstractmethod
    def _update_many(self, transitions: Transitions, points: Floats) -> None:
        """Take a checked batch, whose states and successors alternate in ``points``."""

    @abstractmethod
    def _predict(self, points: Floats) -> Floats: ...

    @abstractmethod
    def _state(self) -> State: ...

    @abstractmethod
    def _restore(self, saved: Reader) -> None: ...

    def _is_off_policy(self, behavior_policy: object) -> bool:
        return False

    def _check_batch(self, transitions: Transitions) -> None:
        as_finite("rewards", transitions.rewards)

    def _checked_ratios(self, name: str, ratios: ArrayLike, count: int) -> Floats:
        column = as_column(name, ratios, count)
        if column.min(initial=0) < 0:
            raise ValueError(
                f"{name} cannot be negative, as a ratio of probabilities: got {column.min():g}"
            )
        if not self._has_had_ratio and (column != 1).any():
            if not self._takes_ratio:
                require_ratio(self)
            self._has_had_ratio = True
        return column

    def _check_width(self, width: int) -> None:
        if self._width not in (None, width):
            raise ValueError(
                f"observations have {width} dimensions, but earlier ones had {self._width}: "
                "give all the same shape, and use a fresh evaluator for another env"
            )

    def _check_keys(self, *batches: Iterable[Any]) -> None:
        """A mistyped key would otherwise shift the numbers of a flattened observation."""
        nested = (b for b in batches if not isinstance(b, np.ndarray) or b.dtype == object)
        found = {tuple(key_paths(x)) for batch in nested for x in batch} - {()}
        known = {self._keys} - {()} if self._width else set()
        if len(found | known) > 1:
            listed = " and ".join(str(list(keys)) for keys in (*known, *sorted(found - known)))
            raise ValueError(f"observations have the keys {listed}: give all the same keys")
        if not self._width:
            self._keys = next(iter(found), ())

    def _read_points(self, observations: Observations, name: str = "observations") -> Floats:
        """Check observations to predict at."""
        only: Any = (
            observations[0] if type(observations) is list and len(observations) == 1 else None
        )
        if type(observations) is np.ndarray and observations.shape == (1, self._width):
            only = observations[0]
        is_plain = type(only) is np.ndarray and only.shape == (self._width,)
        if is_plain and only.dtype.char in "df" and math.isfinite(sum(only.tolist())):
            return only.astype(float)[None]  # as is usual in an online loop
        if (table := named_table(observations, self._schema)) is not None:
            names = self._schema.names if self._schema else ()
            by_keys = Schema(self._keys) if {*self._keys} & {*table.names} else None
            if schema := (self._schema if names else by_keys):
                observations = read_as(table, schema)
        batch = as_batch(name, observations)
        if self._keys and self._width:
            self._check_keys(batch)
        return as_points(name, batch, self._width)

    def _mended(self, transitions: Transitions) -> Transitions:
        transitions, self._warned = mended_batch(transitions, self._warned, self._mends)
        return transitions


def build_agent(kind: type[Agent], recipe: Recipe) -> Agent:
    """The evaluator of this class that a command's settings describe."""
    return kind._from_recipe(recipe)


def in_own_order(agent: object, source: Any) -> Any:
    """A log with its columns and categories as the evaluator has them. An env is left as it is."""
    is_named = isinstance(agent, Agent) and agent.schema is not None and is_log(source)
    if not is_named:
        return source
    return recoded_to_schema(
        source if isinstance(source, Transitions) else load_dataset(source),
        getattr(agent, "schema", None),
    )


def refits(agent: object) -> bool:
    return isinstance(agent, Agent) and agent._refits


def lacks_ratios(agent: object) -> bool:
    """Whether it is one of ours, and has learned only as if on-policy."""
    return isinstance(agent, Agent) and not agent._has_had_ratio


def tunes_itself(agent: object) -> bool:
    return isinstance(agent, Agent) and agent._tunes_itself


def is_off_policy(agent: object, behavior_policy: object) -> bool:
    """Whether the evaluator estimates the values of another policy than the one that acts."""
    return isinstance(agent, Agent) and agent._is_off_policy(behavior_policy)


def repeats_seed(agent: object, seed: int | None) -> bool:
    """Note that the evaluator starts a run with this seed. True if its last run had it too."""
    if not isinstance(agent, Agent) or seed is None:
        return False
    last, agent._last_seed = agent._last_seed, seed
    return last == seed and agent.steps > 0


def width_of(space: gym.Space[Any]) -> int:
    """The numbers in a flattened observation, where a discrete one counts as one number."""
    if isinstance(space, gym.spaces.Dict):
        return sum(map(width_of, space.values()))
    if isinstance(space, gym.spaces.Tuple):
        return sum(map(width_of, space))
    if space.shape is None:
        raise ValueError(f"{space} is not a fixed array of numbers: wrap the env to emit features")
    return math.prod(space.shape)
