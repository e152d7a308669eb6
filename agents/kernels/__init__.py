"""Kernels: small immutable values that give Gram matrices."""

from kerneltd.agents.kernels.base import Kernel
from kerneltd.agents.kernels.dirac import DiracKernel
from kerneltd.agents.kernels.linear import LinearKernel
from kerneltd.agents.kernels.radial import GaussianKernel, MaternKernel
from kerneltd.agents.kernels.spline import SplineKernel

# The names that the command line and saved files use.
KERNELS: dict[str, type[Kernel]] = {
    "spline": SplineKernel,
    "gaussian": GaussianKernel,
    "matern": MaternKernel,
    "dirac": DiracKernel,
    "linear": LinearKernel,
}
