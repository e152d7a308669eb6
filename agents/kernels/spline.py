"""Periodic splines: the paper's kernels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import zeta

from kerneltd.agents.compiled import horner, jit
from kerneltd.agents.kernels.base import StationaryKernel
from kerneltd.core.arguments import as_count
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class SplineKernel(StationaryKernel):
    """The paper's periodic spline kernel, for points that wrap around [0, 1).

    It is K_s(x, y) = 1 + 2·Σ cos(2πω(x − y))/ω^(2s), summed over ω = 1, 2, and so on.

    Args:
        order: s. The RKHS holds the periodic functions with s square-integrable derivatives.
        dimensions: on a torus, the kernel is the product over this many coordinates.

    Raises:
        ValueError: if an argument is not a positive whole number, or ``dimensions`` is over 32.
    """

    order: int = 2
    dimensions: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", as_count("order", self.order))
        object.__setattr__(self, "dimensions", as_count("dimensions", self.dimensions, high=32))

    @cached_property
    def bound(self) -> float:
        return float(1 + 2 * zeta(2.0 * self.order)) ** self.dimensions

    @cached_property
    def _coefficients(self) -> tuple[float, ...]:
        """The Bernoulli polynomial in powers of ({x − y} − 1/2)², where it is well conditioned.

        Terms past the 17th are below rounding at every order.
        """
        terms = []
        for k in range(min(self.order, 16) + 1):
            power = 2.0 * (self.order - k)
            eta = (1 - 2 ** (1 - power)) * float(zeta(power)) if power else 0.5
            terms.append(
                (k == 0) - 2 * (-1) ** k * eta * math.tau ** (2 * k) / math.factorial(2 * k)
            )
        return tuple(reversed(terms))

    def gram(self, X: Floats, Y: Floats) -> Floats:
        gram = np.ones((len(X), len(Y)))
        for axis in range(self.dimensions):
            x, y = X[:, axis], Y[:, axis]
            _multiply(gram, x - np.floor(x), y - np.floor(y), self._coefficients)
        return gram

    def sample_frequencies(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        shape = count, width
        constant = rng.random(shape) < self.bound ** (-1 / self.dimensions)
        return rng.zipf(2.0 * self.order, shape) * rng.choice([-1.0, 1.0], shape) * ~constant

    def check_width(self, width: int) -> None:
        if width != self.dimensions:
            raise ValueError(
                f"this SplineKernel takes observations of shape (n, {self.dimensions}), but they "
                f"have {width} dimensions: use GaussianKernel, or dimensions={width} on a torus"
            )

    def check_space(self, space: gym.Space[Any]) -> None:
        if not (isinstance(space, gym.spaces.Box) and space.dtype.kind == "f"):
            raise ValueError(
                f"SplineKernel has period 1, so it cannot tell the observations of {space} apart: "
                "use DiracKernel or GaussianKernel"
            )


@jit
def _multiply(gram: Floats, x: Floats, y: Floats, coefficients: tuple[float, ...]) -> None:
    for i in range(len(x)):
        row, left = gram[i], x[i]
        for j in range(len(y)):
            offset = abs(left - y[j]) - 0.5
            row[j] *= horner(coefficients, offset * offset)
