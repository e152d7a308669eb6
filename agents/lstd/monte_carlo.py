"""Monte Carlo kernel regression."""

from typing import Any

from kerneltd.agents.kernels.linear import FeatureMap
from kerneltd.agents.lstd.evaluator import KernelLSTD


class KernelMonteCarlo(KernelLSTD):
    """Kernel ridge regression on discounted returns, which is LSTD with a trace decay of one.

    A return that is cut short, by truncation or by the end of the data, is completed with the
    regression's own value at the cut. The arguments and the methods are those of `KernelLSTD`.
    """

    def __init__(
        self,
        gamma: float,
        kernel: Any = None,
        *,
        scale: Any = None,
        regularization: float | None = None,
        features: FeatureMap | None = None,
        rank: int = 800,
        capacity: int = 100_000,
    ) -> None:
        fixed = {"scale": scale, "regularization": regularization, "features": features}
        super().__init__(gamma, kernel, trace_decay=1.0, rank=rank, capacity=capacity, **fixed)
