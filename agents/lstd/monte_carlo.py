"""Monte Carlo kernel regression."""

from __future__ import annotations

from numpy.typing import ArrayLike

from kerneltd.agents.kernels.base import KernelLike
from kerneltd.agents.kernels.linear import FeatureMap
from kerneltd.agents.linear.search import Family
from kerneltd.agents.lstd.evaluator import CAPACITY, KernelLSTD


class KernelMonteCarlo(KernelLSTD):
    """Kernel ridge regression on discounted returns. It is `KernelLSTD` with a trace decay of one.

    It does not rely on the Markov property, so it suits observations that hide part of the state. A
    return that is cut short, by truncation or by the end of the data, is completed with the
    regression's own value at the cut.

    Args:
        gamma: the discount factor γ, in [0, 1].
        kernel: by default Matérn, or Dirac for ids. "matern", "gaussian" or "dirac" fixes it.
            A kernel object is used as it is, on unscaled observations unless ``scale`` is given.
        scale: the length scale by which observations are divided: one number, or one for each
            dimension. By default the data chooses it.
        regularization: λ in (A/n + λI)w = b/n. By default the data chooses it. A constant offset
            is never regularised.
        features: a function from an (n, width) array of flattened observations to an (n, p) array.
            Give one for images. Over 128 dimensions, and up to 4,096, the 64 most telling are kept.
        rank: the maximum number of kernel centres. More is slower and usually more accurate.
        capacity: the maximum number of transitions kept. Beyond it the oldest are dropped, with a
            warning.

    Attributes:
        steps: the number of transitions seen so far.

    Raises:
        ValueError: if an argument is out of its range.
        TypeError: if ``kernel`` is not a kernel, or ``features`` is not a function.
    """

    def __init__(
        self,
        gamma: float,
        kernel: KernelLike | Family | None = None,
        *,
        scale: ArrayLike | None = None,
        regularization: float | None = None,
        features: FeatureMap | None = None,
        rank: int = 800,
        capacity: int = CAPACITY,
    ) -> None:
        super().__init__(
            gamma,
            kernel,
            scale=scale,
            regularization=regularization,
            trace_decay=1.0,
            features=features,
            rank=rank,
            capacity=capacity,
        )
