"""A fitted value function: a kernel expansion on linearly mapped inputs."""

from dataclasses import dataclass

from kerneltd.agents.linear.metric import Scaling
from kerneltd.agents.representations.basis import Basis
from kerneltd.core.types import Floats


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
