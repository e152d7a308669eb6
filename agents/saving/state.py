"""An agent's learned state as named arrays, and a reader that checks them on the way back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

State = dict[str, np.ndarray]


def nested(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": array for name, array in state.items()}


def require(condition: Any, what: str) -> None:
    """Compiled code trusts its indices, so whatever it will read is checked first."""
    if not condition:
        raise ValueError(f"inconsistent {what}")


@dataclass(frozen=True)
class Reader:
    arrays: Mapping[str, np.ndarray]
    prefix: str = ""

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.arrays

    def under(self, prefix: str) -> "Reader":
        return Reader(self.arrays, f"{self.prefix}{prefix}/")

    def array(
        self, name: str, *shape: int | None, dtype: Any = np.float64, padded: bool = False
    ) -> np.ndarray:
        """The array, which must have this shape (None is any length) and be finite.

        A ``padded`` one may hold +∞ in its unused places.
        """
        if name not in self:
            raise ValueError(f"no array {self.prefix}{name}")
        array = self.arrays[self.prefix + name]
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        require(fits and np.can_cast(array.dtype, dtype, "equiv"), f"shape or type of {name}")
        require((array > -np.inf if padded else np.isfinite(array)).all(), f"numbers in {name}")
        return np.require(array, dtype, ["C", "W", "A", "E"])

    def count(self, name: str, high: int = 2**62) -> int:
        value = int(self.array(name, dtype=np.int64))
        require(0 <= value <= high, name)
        return value
