"""Ways to hold a function of the RKHS, and the choice between them."""

from typing import Literal, TypeAlias, get_args

from kerneltd.agents.kernels import DiracKernel, Kernel, LinearKernel, SplineKernel
from kerneltd.agents.representations.base import Representation
from kerneltd.agents.representations.dense import Dense
from kerneltd.agents.representations.features import FourierFeatures, LinearFeatures
from kerneltd.agents.representations.landmarks import Landmarks
from kerneltd.agents.representations.spline_tree import SplineTree
from kerneltd.agents.representations.table import Tabular

Approximation: TypeAlias = Literal["cholesky", "nystrom", "fourier"]
APPROXIMATIONS = get_args(Approximation)


def kind_of(kernel: Kernel, approximation: str | None) -> str:
    """The approximation that was asked for, or else the fastest exact representation."""
    if approximation is not None:
        return approximation
    if isinstance(kernel, SplineKernel) and kernel.order <= 2 and kernel.dimensions == 1:
        return "tree"
    return {DiracKernel: "table", LinearKernel: "linear"}.get(type(kernel), "dense")


def build(
    kind: str, kernel: Kernel, width: int, channels: int, rank: int, seed: int
) -> Representation:
    match kind, kernel:
        case "tree", SplineKernel(order=order):
            return SplineTree(order, channels)
        case "table", _:
            return Tabular(width, channels)
        case "linear", LinearKernel() as linear:
            return LinearFeatures(linear, channels)
        case "fourier", _:
            return FourierFeatures(kernel, width, rank, channels, seed)
        case "cholesky" | "nystrom", _:
            return Landmarks(kernel, width, rank, channels, pivot=kind == "cholesky")
    return Dense(kernel, width, channels)
