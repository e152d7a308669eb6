"""The kernel that makes kernel TD linear TD."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.kernels.base import Kernel
from kerneltd.core.arguments import as_finite
from kerneltd.core.limits import MAX_WIDTH
from kerneltd.core.types import Floats

FeatureMap: TypeAlias = Callable[[Floats], ArrayLike]


@dataclass(frozen=True)
class LinearKernel(Kernel):
    """The inner product of features, φ(x)·φ(y). It makes kernel TD linear TD.

    Args:
        features: φ, a function from an (n, width) float array of flattened observations to an
            (n, p) array. By default it is the identity.

    Raises:
        TypeError: if ``features`` is not a function.
    """

    features: FeatureMap | None = None

    def __post_init__(self) -> None:
        check_feature_map(self.features)

    def apply_features(self, X: Floats) -> Floats:
        """Compute φ at points that have already been checked.

        Args:
            X: n points.

        Returns:
            An array of shape (n, p).
        """
        return X if self.features is None else apply_feature_map(self.features, X)

    def gram(self, X: Floats, Y: Floats) -> Floats:
        return self.apply_features(X) @ self.apply_features(Y).T

    def gram_diagonal(self, X: Floats) -> Floats:
        return np.square(self.apply_features(X)).sum(axis=1)

    def check_width(self, width: int) -> None:
        if self.features is None:
            super().check_width(width)


def check_feature_map(features: Any) -> None:
    if features is not None and not callable(features):
        raise TypeError(f"features must be a function of a batch, got {features!r:.60}")


def apply_feature_map(features: FeatureMap, X: Floats) -> Floats:
    result = as_finite("the feature map's result", features(X.copy()))
    if result.ndim not in (1, 2) or len(result) != len(X) or result.size == 0:
        raise ValueError(
            "a feature map takes an (n, width) array and returns shape (n, p), "
            f"but it gave {result.shape} for {X.shape}"
        )
    if result[0].size > MAX_WIDTH:
        raise ValueError(f"{result[0].size:,} features are over the limit of {MAX_WIDTH:,}")
    return np.array(result.reshape(len(X), -1), order="C")
