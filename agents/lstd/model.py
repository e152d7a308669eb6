"""A fitted value function: a kernel expansion on linearly mapped inputs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kerneltd.agents.representations.basis import Basis
from kerneltd.core.types import Floats


@dataclass(frozen=True)
class Scaling:
    """x ↦ (x − offset) @ matrix."""

    offset: Floats
    matrix: Floats

    def __call__(self, points: Floats) -> Floats:
        return (points - self.offset) @ self.matrix

    @staticmethod
    def dividing(scale: Floats) -> "Scaling":
        return Scaling(np.zeros(len(scale)), np.diag(1 / scale))

    @staticmethod
    def standard(points: Floats) -> "Scaling":
        """Every varying coordinate gets the same variance, and their total is one."""
        size = np.abs(points).max(axis=0).clip(min=1e-290)  # squares neither overflow nor vanish
        offset, spread = (points / size).mean(axis=0), (points / size).std(axis=0)
        varies = spread > 1e-10
        inverse = np.divide(1 / size, spread * np.sqrt(varies.sum()), where=varies, out=0 * size)
        return Scaling(offset * size, np.diag(inverse))

    @staticmethod
    def along_slopes(points: Floats, value: Callable[[Floats], Floats]) -> "Scaling":
        """Stretch each direction by the root mean square of a function's slope along it.

        This gives every direction its own bandwidth, whether or not it lies along an axis.
        """
        standard, some = Scaling.standard(points), points[:: 1 + len(points) // 500]
        inverse = standard.matrix.diagonal()
        steps = np.diag(np.divide(0.05, inverse, where=inverse > 0, out=0 * inverse))
        slopes = np.array([value(some + step) - value(some - step) for step in steps])
        strengths, directions = np.linalg.eigh(slopes @ slopes.T)
        strengths = strengths.clip(min=1e-4 * strengths[-1] + 1e-300)
        turned = directions * np.sqrt(strengths / strengths[-1])
        spread = np.sqrt((standard(points) @ turned).var(axis=0).sum())
        return Scaling(standard.offset, standard.matrix @ turned / (spread or 1.0))


@dataclass(frozen=True)
class Expansion:
    """Σ αⱼ·K(centreⱼ, ·) plus a constant. Several columns of α give several functions."""

    basis: Basis
    coefficients: Floats
    constant: Floats

    @staticmethod
    def of(basis: Basis, weights: Floats) -> "Expansion":
        return Expansion(basis, basis.coefficients(weights[:-1]), weights[-1])

    def __call__(self, inputs: Floats) -> Floats:
        basis = self.basis
        return basis.kernel.expand(inputs, basis.centres, self.coefficients) + self.constant


@dataclass(frozen=True)
class Sharpening:
    """A second fit, whose inputs are the first one's ``forecasts`` of a state's future.

    These are its value, and the discounted sum of each coordinate of the states to come. States on
    the two sides of a cliff in V are then far apart, and states that fare alike are close. It takes
    the place of ``share`` of the first fit.
    """

    forecasts: Expansion
    expansion: Expansion
    share: float


@dataclass(frozen=True)
class Model:
    scaling: Scaling
    first: Expansion
    second: Sharpening | None = None

    def __call__(self, points: Floats) -> Floats:
        inputs = self.scaling(points)
        values, second = self.first(inputs), self.second
        if second is None:
            return values
        sharper = second.expansion(second.forecasts(inputs))
        return values + second.share * (sharper - values)
