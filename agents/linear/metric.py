"""Metrics: the linear maps under which a kernel measures distance, and how they are learned."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from kerneltd.agents.kernels import GaussianKernel, Kernel
from kerneltd.agents.linear.encoding import Encoding
from kerneltd.agents.linear.folds import Fold
from kerneltd.core.types import Floats

TREND_KERNEL, TREND_VARIANCE = GaussianKernel(0.7), 0.3  # see `LocalTrend`
_DIFFERENCE_STEP, _GRADIENT_POINTS = 0.05, 500  # inputs have a total variance of one
_WEAKEST_DIRECTION = 1e-4  # of the largest eigenvalue, so that no direction is dropped by chance
_FORECAST_DISCOUNT, _FORECAST_DECAY = 0.97, 0.9  # an input is slow if it lasts for tens of steps


@dataclass(frozen=True)
class Scaling:
    """x ↦ encoding(x) @ matrix. With no encoding the observations are taken as they are."""

    encoding: Encoding | None
    matrix: Floats

    def __call__(self, points: Floats) -> Floats:
        return self.encoded(points) @ self.matrix

    def encoded(self, points: Floats) -> Floats:
        return points if self.encoding is None else self.encoding(points)

    @staticmethod
    def dividing(scale: Floats) -> "Scaling":
        return Scaling(None, np.diag(1 / scale))

    @staticmethod
    def standard(
        points: Floats, categories: Collection[int] = (), heavy: Collection[int] = ()
    ) -> "Scaling":
        encoding = Encoding.of(points, categories, heavy)
        return Scaling(encoding, np.eye(len(encoding.owners)))

    def scales(self, width: int) -> list[float | None]:
        """The length scale of each column: infinite if it is left out, and None if constant."""
        encoding, lengths = self.encoding, np.hypot.reduce(np.abs(self.matrix), axis=1)
        found = dict(enumerate(lengths))
        if encoding is not None:
            slopes = zip(encoding.numbers, lengths, encoding.slopes, strict=False)
            found = {j: length * slope for j, length, slope in slopes if slope}
        scales = {j: float(1 / length) if length else math.inf for j, length in found.items()}
        return [scales.get(j) for j in range(width)]

    @property
    def owners(self) -> np.ndarray:
        """The column from which each row of the matrix takes its input."""
        return np.arange(len(self.matrix)) if self.encoding is None else self.encoding.owners


def finite_differences(value: Callable[[Floats], Floats], inputs: Floats) -> Floats:
    """Central differences at some of the inputs, which are proportional to the gradient."""
    some = inputs[:: 1 + len(inputs) // _GRADIENT_POINTS]
    steps = _DIFFERENCE_STEP * np.eye(inputs.shape[1])
    return np.array([value(some + step) - value(some - step) for step in steps]).T


def gradient_metric(slopes: Floats, inputs: Floats, power: float) -> Floats:
    """A power of the average gradient outer product, as a linear map.

    At a power of 1/2 the value changes equally fast in every direction of the mapped inputs. An
    input whose slopes are all zero is left out.
    """
    used = np.flatnonzero(slopes.any(axis=0) | ~slopes.any())
    strengths, directions = np.linalg.eigh(slopes[:, used].T @ slopes[:, used])
    strengths = strengths.clip(min=_WEAKEST_DIRECTION * strengths[-1] + 1e-300)
    matrix = np.zeros((slopes.shape[1], len(used)))
    matrix[used] = directions * (strengths / strengths[-1]) ** power
    return _of_unit_variance(matrix, inputs)


def slow_feature_metric(folds: list[Fold], inputs: list[Floats], matrix: Floats) -> Floats:
    """A metric of the inputs that both matter to ``matrix`` and change slowly, such as a posture.

    An input is slow if it has a large weight in a linear forecast of the states to come.
    """
    used, left, right = np.flatnonzero(matrix.any(axis=1)), 0, 0
    for fold, x in zip(folds, inputs, strict=True):
        fold = replace(fold, discounts=fold.discounts.clip(max=_FORECAST_DISCOUNT))
        features = np.c_[x[:, used], np.ones(len(x))]
        traces = fold.traces(features, _FORECAST_DECAY).T
        left = left + traces @ fold.differences(features)
        right = right + traces @ features[: len(fold)]
    forecasts = np.linalg.lstsq(left, right, rcond=1e-6)[0][:-1, :-1]
    lengths = np.linalg.norm(matrix[used], axis=1) * np.linalg.norm(forecasts, axis=1)
    return _of_unit_variance(np.eye(len(matrix))[:, used] * lengths, np.concatenate(inputs))


def _of_unit_variance(matrix: Floats, inputs: Floats) -> Floats:
    return matrix / (np.sqrt((inputs @ matrix).var(axis=0).sum()) or 1.0)


@dataclass(frozen=True)
class LocalTrend(Kernel):
    """A kernel on the first half of the inputs, plus a trend in them that varies with the second.

    Among many dimensions a few hundred centres give little more than one linear trend. But what a
    joint's speed is worth depends on whether the robot is upright.
    """

    kernel: Kernel

    def gram(self, X: Floats, Y: Floats) -> Floats:
        (x, slow_x), (y, slow_y) = np.hsplit(X, 2), np.hsplit(Y, 2)
        gram = TREND_KERNEL.gram(slow_x, slow_y)
        gram *= (TREND_VARIANCE * x) @ y.T
        gram += self.kernel.gram(x, y)
        return gram

    def gram_diagonal(self, X: Floats) -> Floats:
        x = np.hsplit(X, 2)[0]
        return self.kernel.gram_diagonal(x) + TREND_VARIANCE * np.square(x).sum(axis=1)
