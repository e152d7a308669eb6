"""The kernel that makes kernel TD tabular."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.kernels.base import StationaryKernel
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class DiracKernel(StationaryKernel):
    """1 where two observations are equal, and 0 elsewhere. It makes kernel TD tabular TD."""

    def gram(self, X: Floats, Y: Floats) -> Floats:
        equal = np.ones((len(X), len(Y)), dtype=bool)
        for axis in range(X.shape[1]):
            equal &= X[:, axis, None] == Y[:, axis]
        return equal.astype(np.float64)

    def check_space(self, space: gym.Space[Any]) -> None:
        if isinstance(space, gym.spaces.Box) and space.dtype.kind == "f":
            raise ValueError(
                f"DiracKernel needs states that recur, but {space} is continuous: "
                "use GaussianKernel, or wrap the env to emit whole numbers"
            )
