"""The regularisation of each group of features, by the marginal likelihood (MacKay, 1992)."""

import numpy as np
from scipy.linalg import lapack

from kerneltd.core.types import Floats, Indices

_ROUNDS = 10  # after which no variance moves by a tenth
# The iteration starts with these shares of the targets' variance, for each block and for the noise.
_FIRST_SIGNAL, _FIRST_NOISE = 0.1, 0.5
_LEAST_NOISE = 1e-7  # of the targets' variance: what single precision leaves of an exact fit


def prior_variances(
    gram: Floats, moments: Floats, squares: float, count: int, groups: Indices
) -> tuple[Floats, float]:
    """The prior variance of each weight, and the noise's variance. The last feature is constant.

    ``moments`` is Φᵀy and ``squares`` is yᵀy. Row 0 of ``groups`` gives each feature's block, and
    each further row a factor by which its variance differs from its block's. Every factor is pulled
    by one feature's worth of evidence: a block's toward the size that the data could just detect,
    and the others toward 1. So nothing is ever taken to be exactly zero.
    """
    total = gram[-1, -1]  # of the steps' weights, which need not be their count
    means, mean = gram[-1, :-1] / total, moments[-1] / total
    gram = gram[:-1, :-1] - total * np.outer(means, means)
    moments = moments[:-1] - total * mean * means
    squares = max(squares - total * mean**2, 1e-12 * squares, 1e-300)
    energy = np.zeros(groups[0].max() + 1)
    np.maximum.at(energy, groups[0], np.diag(gram).clip(1e-9 * count))
    blocks = _FIRST_SIGNAL * squares / energy.clip(1e-300)
    factors = [blocks, *(np.ones(row.max() + 1) for row in groups[1:])]
    noise = _FIRST_NOISE * squares / count

    def variances() -> Floats:
        return np.prod([factor[row] for factor, row in zip(factors, groups, strict=True)], axis=0)

    for _ in range(_ROUNDS):
        sizes = np.sqrt(variances() / noise)
        scaled = sizes[:, None] * gram * sizes
        jitter = 1 + 1e-7 * np.diag(scaled)  # The sums were taken in single precision.
        while (factor := lapack.dpotrf(scaled + np.diag(jitter), lower=1))[1]:
            jitter = 1 + 10 * (jitter - 1)
        inverse = lapack.dtrtri(factor[0], lower=1, overwrite_c=1)[0]
        weights = inverse.T @ (inverse @ (sizes * moments))
        determined = (1 - np.einsum("ij,ij->j", inverse, inverse)).clip(0)
        residual = squares - weights @ (sizes * moments) - weights @ weights
        evidence = weights**2 / noise
        noise = max(residual / max(count - 1 - determined.sum(), 1), _LEAST_NOISE * squares / count)
        for k, row in enumerate(groups):
            hyperprior = noise / energy.clip(1e-300) if k == 0 else 1.0
            new = (factors[k] * np.bincount(row, evidence) + hyperprior) / (
                np.bincount(row, determined) + 1
            )
            evidence, factors[k] = evidence * (factors[k] / new)[row], new
    return variances(), noise
