import numpy as np
import pytest

from kerneltd.agents.offpolicy.priors import prior_variances


@pytest.mark.parametrize("weight", [0.9, 1, 1.1])
def test_the_noise_is_that_of_least_squares_whatever_the_weights_average(weight):
    """They do not average one over the steps that are left when outcomes were lost."""
    rng = np.random.default_rng(0)
    features = np.c_[rng.normal(5, 1, (2000, 3)), np.ones(2000)]
    targets = features @ [1, -1, 2, 30] + rng.normal(size=2000)
    sums = features.T @ features, targets @ features, targets @ targets
    noise = prior_variances(*(weight * x for x in sums), 2000, np.zeros((1, 3), int))[1]
    residual = np.linalg.lstsq(features, targets, rcond=None)[1][0]
    assert noise == pytest.approx(weight * residual / (2000 - 4), rel=0.01)
