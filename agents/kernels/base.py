"""What every kernel offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from kerneltd.core.limits import MAX_WIDTH
from kerneltd.core.types import Floats
from kerneltd.experience.observations import Observations, as_points

_TILE = 2**16  # Gram entries at a time, which keeps them in cache


class Kernel(ABC):
    """The base class of positive-definite kernels. A subclass needs only `gram`.

    Calling a kernel, and `diag`, accept observations in any form. The other methods are what the
    evaluators use, and take *points*: finite float64 arrays of shape (n, width), with one flattened
    observation a row.

    Example:
        >>> import numpy as np, kerneltd as ktd
        >>> class Laplace(ktd.Kernel):
        ...     def gram(self, X, Y):
        ...         return np.exp(-np.abs(X[:, None] - Y).sum(axis=2))
        >>> Laplace()([0.0, 1.0]).round(2)
        array([[1.  , 0.37],
               [0.37, 1.  ]])
    """

    def __call__(self, X: Observations, Y: Observations | None = None) -> Floats:
        """Evaluate the kernel on every pair of observations.

        Args:
            X: n observations.
            Y: m observations. By default they are ``X`` again.

        Returns:
            The Gram matrix, with shape (n, m).

        Raises:
            ValueError: if the observations are not finite, or their width does not suit the kernel.
        """
        left = self._points(X)
        return self.gram(left, left if Y is None else as_points("Y", Y, left.shape[1]))

    def diag(self, X: Observations) -> Floats:
        """Evaluate K(x, x), without forming the whole Gram matrix.

        Args:
            X: n observations.

        Returns:
            An array of shape (n,).

        Raises:
            ValueError: if the observations are not finite, or their width does not suit the kernel.
        """
        return self.gram_diagonal(self._points(X))

    @property
    def bound(self) -> float | None:
        """The largest value of K(x, x), which the paper calls M. None if it is not known."""
        return None

    @abstractmethod
    def gram(self, X: Floats, Y: Floats) -> Floats:
        """Compute the Gram matrix of points that have already been checked.

        Args:
            X: n points.
            Y: m points.

        Returns:
            A new array of shape (n, m).
        """

    def gram_diagonal(self, X: Floats) -> Floats:
        """Compute K(x, x) at points that have already been checked.

        Args:
            X: n points.

        Returns:
            An array of shape (n,).
        """
        blocks = (X[start : start + 32] for start in range(0, len(X), 32))
        return np.concatenate([[], *(self.gram(block, block).diagonal() for block in blocks)])

    def expand(self, X: Floats, centres: Floats, coefficients: Floats) -> Floats:
        """Compute ``gram(X, centres) @ coefficients`` in tiles, so that memory stays small.

        Args:
            X: n points.
            centres: m points.
            coefficients: an array of shape (m,), or (m, k) for k functions at once.

        Returns:
            An array of shape (n,) or (n, k).
        """
        result = np.zeros((len(X), *coefficients.shape[1:]))
        for row in range(0, len(X), 128):
            block = X[row : row + 128]
            width = _TILE // len(block)
            for start in range(0, len(centres), width):
                tile = slice(start, start + width)
                result[row : row + 128] += self.gram(block, centres[tile]) @ coefficients[tile]
        return result

    def sample_frequencies(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        """Draw from the kernel's spectral measure, for random Fourier features.

        Args:
            rng: the generator to draw from.
            count: the number of draws.
            width: the number of dimensions of a point.

        Returns:
            Frequencies in cycles per unit, with shape (count, width).

        Raises:
            ValueError: if the kernel has no random Fourier features.
        """
        raise ValueError(
            f"{type(self).__name__} has no random Fourier features: "
            "use approximation='cholesky' or 'nystrom'"
        )

    def check_width(self, width: int) -> None:
        """Refuse points with a number of dimensions that the kernel cannot take.

        Args:
            width: the number of dimensions of a flattened observation.

        Raises:
            ValueError: if the kernel cannot take it.
        """
        if width > MAX_WIDTH:
            raise ValueError(
                f"observations have {width:,} dimensions, and the limit is {MAX_WIDTH:,}: "
                "pass a feature map, as LinearKernel(features)"
            )

    def check_space(self, space: gym.Space[Any]) -> None:
        """Refuse a kind of observation that the kernel does not suit.

        Args:
            space: the env's observation space.

        Raises:
            ValueError: if the kernel does not suit it.
        """
        return

    def _points(self, X: Observations) -> Floats:
        points = as_points("X", X)
        if len(points):
            self.check_width(points.shape[1])
        return points


class StationaryKernel(Kernel):
    """A kernel that depends on x − y alone, so that K(x, x) is the same everywhere."""

    @property
    def bound(self) -> float:
        return 1.0

    def gram_diagonal(self, X: Floats) -> Floats:
        return np.full(len(X), self.bound)


# A scikit-learn kernel is such a function.
KernelLike: TypeAlias = Kernel | Callable[[Floats, Floats], ArrayLike]
