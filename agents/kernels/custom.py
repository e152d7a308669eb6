"""A user's kernel as one of ours, with its results checked before compiled code reads them."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.kernels import KERNELS
from kerneltd.agents.kernels.base import Kernel, KernelLike
from kerneltd.core.arguments import as_finite
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class CustomKernel(Kernel):
    """A function k(X, Y), a scikit-learn kernel, or a user's own subclass of `Kernel`."""

    function: KernelLike

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)

    @property
    def bound(self) -> float | None:
        return self._own.bound

    def gram(self, X: Floats, Y: Floats) -> Floats:
        gram = as_finite("the kernel's result", self.function(X.copy(), Y.copy()))
        if gram.shape != (len(X), len(Y)):
            raise ValueError(
                "a kernel maps arrays of shapes (n, width) and (m, width) to the (n, m) Gram "
                f"matrix, but it gave {gram.shape} for {X.shape} and {Y.shape}"
            )
        return gram.copy()

    def sample_frequencies(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        drawn = self._own.sample_frequencies(rng, count, width)
        return as_finite("the kernel's frequencies", drawn).reshape(count, width)

    def check_width(self, width: int) -> None:
        self._own.check_width(width)

    def check_space(self, space: gym.Space[Any]) -> None:
        self._own.check_space(space)

    @property
    def _own(self) -> Any:
        """What answers for the optional members: the user's subclass, or else the defaults."""
        return self.function if isinstance(self.function, Kernel) else super()


def as_kernel(kernel: KernelLike) -> Kernel:
    if isinstance(kernel, Kernel) and isinstance(kernel, (CustomKernel, *KERNELS.values())):
        return kernel
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            "kernel must be a kernel such as SplineKernel(order=2), a scikit-learn kernel or a "
            f"function k(X, Y), got {kernel!r:.60}"
        )
    return CustomKernel(kernel)
