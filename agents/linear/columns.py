"""What is known of the columns of an observation before any fit: their names and their kinds."""

from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.experience.observations import dimension_names
from kerneltd.experience.schema import Schema


@dataclass(frozen=True)
class Columns:
    """A ``discrete`` column takes separate values, and one of the ``categories`` has no order."""

    names: tuple[str, ...] = ()
    discrete: tuple[int, ...] = ()
    categories: tuple[int, ...] = ()

    @staticmethod
    def of_space(space: gym.Space[Any]) -> "Columns":
        return Columns(discrete=tuple(np.flatnonzero(_are_discrete(space)).tolist()))

    def named_after(self, observation: Any) -> "Columns":
        """Only tuples and dicts have names of their own."""
        is_flat = isinstance(observation, np.ndarray) or np.isscalar(observation)
        return self if is_flat else replace(self, names=tuple(dimension_names(observation)))

    def completed(self, width: int, schema: Schema | None, stem: str) -> "Columns":
        """With what a log's columns say, and with positions for names where there are none."""
        names = (schema and schema.names) or self.names or dimension_names(np.zeros(width), stem)
        labelled = schema.categories if schema else ()
        categories = tuple(j for j, name in enumerate(names) if name in labelled)
        return Columns(tuple(names), self.discrete, categories)

    def state(self) -> State:
        return {"names": np.array(self.names, str), "discrete": np.array(self.discrete, np.int64)}

    @staticmethod
    def restored(saved: Reader, width: int) -> "Columns":
        if "discrete" not in saved:
            return Columns()
        names, discrete = saved.arrays["names"], saved.array("discrete", None, dtype=np.int64)
        require(names.dtype.kind == "U" and names.shape in ((0,), (width,)), "names")
        return Columns(tuple(names.tolist()), tuple(discrete.tolist()))


def _are_discrete(space: gym.Space[Any]) -> list[bool]:
    """For each number of a flattened observation."""
    if isinstance(space, gym.spaces.Dict):
        space = gym.spaces.Tuple([space[key] for key in sorted(space, key=str)])
    if isinstance(space, gym.spaces.Tuple):
        return [flag for part in space for flag in _are_discrete(part)]
    is_discrete = isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete)
    return [is_discrete] * int(np.prod(space.shape or ()))
