"""What every kernel offers."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.limits import MAX_WIDTH
from kerneltd.core.types import Floats
from kerneltd.experience.observations import as_points

_TILE = 2**16  # Gram entries at a time, which keeps them in cache


class Kernel(ABC):
    """A positive-definite kernel. The underscored methods take clean (n, width) arrays."""

    def __call__(self, X: Any, Y: Any = None) -> Floats:
        """The (n, m) Gram matrix of n and m observations. ``Y`` defaults to ``X``."""
        left = self._points(X)
        return self._gram(left, left if Y is None else as_points("Y", Y, left.shape[1]))

    def diag(self, X: Any) -> Floats:
        """K(x, x) for n observations."""
        return self._diag(self._points(X))

    @property
    def bound(self) -> float | None:
        """M = sup K(x, x), or None if it is not known."""
        return 1.0

    @abstractmethod
    def _gram(self, X: Floats, Y: Floats) -> Floats: ...

    def _diag(self, X: Floats) -> Floats:
        if self.bound is not None:
            return np.full(len(X), self.bound)
        blocks = (X[start : start + 32] for start in range(0, len(X), 32))
        return np.concatenate([[], *(self._gram(block, block).diagonal() for block in blocks)])

    def _expand(self, X: Floats, centres: Floats, coefficients: Floats) -> Floats:
        """``K(X, centres) @ coefficients``, without ever holding the whole Gram matrix."""
        result = np.zeros((len(X), *coefficients.shape[1:]))
        for row in range(0, len(X), 128):
            block = X[row : row + 128]
            width = _TILE // len(block)
            for start in range(0, len(centres), width):
                tile = slice(start, start + width)
                result[row : row + 128] += self._gram(block, centres[tile]) @ coefficients[tile]
        return result

    def _frequencies(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        """Draws from the spectral measure, in turns per unit, with shape (count, width)."""
        raise ValueError(
            f"{type(self).__name__} has no random Fourier features: "
            "use approximation='cholesky' or 'nystrom'"
        )

    def _check_width(self, width: int) -> None:
        if width > MAX_WIDTH:
            raise ValueError(
                f"observations have {width:,} dimensions, and the limit is {MAX_WIDTH:,}: "
                "pass a feature map, as LinearKernel(features)"
            )

    def _check_space(self, space: gym.Space[Any]) -> None:
        """Refuse a kind of observation that the kernel does not suit."""
        return

    def _points(self, X: Any) -> Floats:
        points = as_points("X", X)
        if len(points):
            self._check_width(points.shape[1])
        return points
