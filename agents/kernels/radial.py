"""Kernels that depend on distance alone: Gaussian and Matérn."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, kve

from kerneltd.agents.compiled import exp_of_minus, jit
from kerneltd.agents.kernels.base import StationaryKernel
from kerneltd.core.arguments import as_column, as_number, as_positive
from kerneltd.core.types import Floats

_MATERN_POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


@dataclass(frozen=True)
class RadialKernel(StationaryKernel):
    bandwidth: float | Sequence[float] | Floats = 1.0

    def __post_init__(self) -> None:
        values = tuple(as_positive("bandwidth", b) for b in as_column("bandwidth", self.bandwidth))
        if not values:
            raise ValueError("bandwidth is empty: give one number, or one for each dimension")
        object.__setattr__(self, "bandwidth", values[0] if len(values) == 1 else values)

    @abstractmethod
    def _profile(self, squared: Floats) -> None:
        """Turn a flat array of squared scaled distances into kernel values, in place."""

    def gram(self, X: Floats, Y: Floats) -> Floats:
        gram = np.zeros((len(X), len(Y)))
        inverse = np.ones(X.shape[1]) / self.bandwidth
        _add_squared_distances(gram, np.ascontiguousarray(X), np.ascontiguousarray(Y.T), inverse)
        self._profile(gram.reshape(-1))
        return gram

    def sample_frequencies(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        return rng.standard_normal((count, width)) / self.bandwidth / math.tau

    def check_width(self, width: int) -> None:
        super().check_width(width)
        if np.size(self.bandwidth) not in (1, width):
            raise ValueError(
                f"the kernel has {np.size(self.bandwidth)} bandwidths, but observations have "
                f"{width} dimensions: give one bandwidth, or one for each dimension"
            )


@dataclass(frozen=True)
class GaussianKernel(RadialKernel):
    """The Gaussian (RBF) kernel, exp(−‖(x − y)/bandwidth‖²/2). It suits very smooth values.

    Args:
        bandwidth: the length scale: one number, or one for each dimension.

    Raises:
        ValueError: if a bandwidth is not positive.
    """

    def _profile(self, squared: Floats) -> None:
        _gaussian(squared)


@dataclass(frozen=True)
class MaternKernel(RadialKernel):
    """The Matérn kernel, scaled as scikit-learn's is. It suits values with kinks.

    Args:
        bandwidth: the length scale: one number, or one for each dimension.
        smoothness: ν, at most 20. The values 0.5, 1.5 and 2.5 are much the fastest.

    Raises:
        ValueError: if a bandwidth is not positive, or the smoothness is out of its range.
    """

    smoothness: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self, "smoothness", as_number("smoothness", self.smoothness, 0, 20, "(]")
        )

    def _profile(self, squared: Floats) -> None:
        nu = self.smoothness
        if nu in _MATERN_POLYNOMIALS:
            _matern(squared, 2 * nu, *_MATERN_POLYNOMIALS[nu])
            return
        r = np.sqrt(2 * nu * squared).clip(10.0 ** (-150 / max(nu, 1)), 1e4)
        logarithm = (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(r) - r + np.log(kve(nu, r))
        squared[:] = np.where(squared == 0, 1, np.exp(logarithm))

    def sample_frequencies(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        spread = np.sqrt(rng.gamma(self.smoothness, 1 / self.smoothness, (count, 1)))
        return super().sample_frequencies(rng, count, width) / spread.clip(min=1e-12)


@jit
def _add_squared_distances(gram: Floats, X: Floats, columns: Floats, inverse: Floats) -> None:
    for i in range(len(X)):
        row = gram[i]
        for axis in range(len(inverse)):
            x, column, scale = X[i, axis], columns[axis], inverse[axis]
            for j in range(len(row)):
                row[j] += ((x - column[j]) * scale) ** 2


@jit
def _gaussian(squared: Floats) -> None:
    for i in range(len(squared)):
        squared[i] = exp_of_minus(0.5 * squared[i])


@jit
def _matern(squared: Floats, factor: float, linear: float, quadratic: float) -> None:
    for i in range(len(squared)):
        r = min(np.sqrt(factor * squared[i]), 1e4)
        squared[i] = (1 + r * (linear + r * quadratic)) * exp_of_minus(r)
