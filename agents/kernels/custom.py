"""A user's function, or a scikit-learn kernel, as one of ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kerneltd.agents.kernels.base import Kernel
from kerneltd.core.arguments import as_finite
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class CustomKernel(Kernel):
    function: Callable[[Floats, Floats], Any]

    @property
    def bound(self) -> None:
        return None

    def _gram(self, X: Floats, Y: Floats) -> Floats:
        gram = as_finite("the kernel's result", self.function(X.copy(), Y.copy()))
        if gram.shape != (len(X), len(Y)):
            raise ValueError(
                "a kernel maps arrays of shapes (n, width) and (m, width) to the (n, m) Gram "
                f"matrix, but it gave {gram.shape} for {X.shape} and {Y.shape}"
            )
        return gram.copy()


def as_kernel(kernel: Any) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            "kernel must be a kernel such as SplineKernel(order=2), a scikit-learn kernel or a "
            f"function k(X, Y), got {kernel!r:.60}"
        )
    return CustomKernel(kernel)
