import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import assert_close, dense_td, spline
from sklearn.gaussian_process.kernels import RBF, Matern
from support import GRID, harmonics, laplace, type_name

import kerneltd as ktd
from kerneltd.agents.kernels.custom import as_kernel
from kerneltd.agents.representations.features import FourierFeatures

KERNELS = [
    *map(ktd.SplineKernel, (1, 2, 3, 40)),
    ktd.GaussianKernel(0.3),
    *(ktd.MaternKernel(0.3, nu) for nu in (0.5, 1.5, 2.5, 0.8)),
    ktd.DiracKernel(),
    ktd.LinearKernel(),
    ktd.LinearKernel(harmonics),
    as_kernel(laplace),
    as_kernel(2 * RBF(0.3)),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=type_name)
@given(x=arrays(float, st.integers(1, 12), elements=st.floats(-3, 3)))
def test_gram_matrices_are_symmetric_and_positive(kernel, x):
    gram = kernel(x)
    np.testing.assert_allclose(gram, gram.T, atol=1e-12)
    np.testing.assert_allclose(kernel.diag(x), gram.diagonal(), atol=1e-12)
    np.testing.assert_allclose(kernel(x[:1], x[:, None]), gram[:1], atol=1e-12)
    assert np.linalg.eigvalsh(gram).min() > -1e-10


@pytest.mark.parametrize("order", [1, 2, 3, 6, 30])
def test_splines_equal_their_fourier_series(order):
    x, omega = np.linspace(-1.3, 2.1, 57), np.arange(1.0, 200_001)
    series = 1 + 2 * np.cos(2 * np.pi * np.outer(x - 0.2, omega)) @ omega ** (-2 * order)
    gram = ktd.SplineKernel(order)(x, [0.2])[:, 0]
    np.testing.assert_allclose(gram, series, atol=2e-5 if order == 1 else 1e-11)


def test_the_spline_on_a_torus_is_a_product():
    x = np.random.default_rng(0).random((6, 2))
    product = spline(2)(x, x) * spline(2)(x[:, 1:], x[:, 1:])
    np.testing.assert_allclose(ktd.SplineKernel(2, dimensions=2)(x), product, atol=1e-10)


@pytest.mark.parametrize("bandwidth", [0.02, 1.0, [0.5, 2.0, 1.0]])
def test_radial_kernels_equal_scikit_learns(bandwidth):
    x = np.random.default_rng(0).normal(size=(60, 3))
    pairs = [
        (ktd.MaternKernel(bandwidth, nu), Matern(bandwidth, nu=nu)) for nu in (0.5, 1.5, 2.5, 4)
    ]
    for ours, theirs in [(ktd.GaussianKernel(bandwidth), RBF(bandwidth)), *pairs]:
        np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-11, atol=1e-90)
        assert ours([[1e200] * 3], [[-1e200] * 3]) == 0


@pytest.mark.parametrize("kernel", [KERNELS[i] for i in (0, 1, 4, 5, 6)], ids=type_name)
def test_random_features_approximate_their_kernel(kernel):
    x = np.linspace(0, 1, 9)[:, None]
    features = FourierFeatures(kernel, 1, 40_001, 2, seed=0).features(x)
    np.testing.assert_allclose(features @ features.T, kernel(x), atol=0.025 * kernel.bound)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ktd.SplineKernel(0), "at least 1"),
        (lambda: ktd.SplineKernel(1.5), "whole number"),
        (lambda: ktd.GaussianKernel(-1), "bandwidth"),
        (lambda: ktd.GaussianKernel([1, 2])(np.zeros((2, 3))), "2 bandwidths"),
        (lambda: ktd.SplineKernel()(np.zeros((2, 3))), "GaussianKernel"),
        (lambda: ktd.GaussianKernel()(np.zeros((1, 5000))), "feature map"),
        (lambda: as_kernel(lambda x, y: 1.0)([1, 2]), "Gram matrix"),
        (lambda: ktd.LinearKernel(lambda x: x[0])([1, 2]), r"shape \(n, p\)"),
    ],
)
def test_bad_kernels(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class Weighted(ktd.Kernel):
    """Its bound is known, but K(x, x) varies."""

    bound = 4.0

    def gram(self, X, Y):
        return (1 + X) * (1 + Y.T) * laplace(X, Y)


def test_a_users_subclass_learns_as_the_dense_recursion_does(data):
    agent = ktd.KernelTD(Weighted(), 0.5, 0.05, 0.1, "last")
    agent.update_batch(data)
    expected = dense_td(Weighted().gram, data, GRID, 0.5, 0.05, 0.1)
    assert_close(agent.predict(GRID), expected["last"])
    np.testing.assert_allclose(agent.kernel.diag(GRID), (1 + GRID) ** 2)
    assert ktd.ProjectedKernelTD.from_theory(Weighted(), 0.5, 256, 0).radius == pytest.approx(8)


def test_a_subclass_that_gives_the_wrong_shape_is_refused(data):
    class Transposed(Weighted):
        def gram(self, X, Y):
            return super().gram(Y, X)

    with pytest.raises(ValueError, match="Gram matrix"):
        ktd.KernelTD(Transposed(), 0.5).update_batch(data)
