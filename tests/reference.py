"""Independent routes to the right answers, sharing no code with the package."""

import math

import numpy as np
from scipy.special import bernoulli, comb


def spline(order):
    """The paper's equation for K_s, through the Bernoulli polynomial."""
    n = 2 * order
    polynomial = [comb(n, k) * number for k, number in enumerate(bernoulli(n))]
    factor = (-1) ** (order - 1) * (2 * math.pi) ** n / math.factorial(n)

    def gram(X, Y):
        gaps = X[:, :1] - Y[:, 0]
        gaps -= np.floor(gaps)
        total = np.zeros_like(gaps)
        for coefficient in polynomial:  # in place, as the matrices are large
            total *= gaps
            total += coefficient
        return 1 + factor * total

    return gram


def dense_td(
    gram,
    data,
    queries,
    gamma,
    regularization,
    step_size,
    radius=None,
    skip=1,
    trace_decay=0.0,
):
    """The recursion on one coefficient per update. Returns every average, and the last norm."""
    used = slice(skip - 1, None, skip)
    x = data.observations.reshape(len(data), -1)[used].astype(float)
    successors = data.next_observations.reshape(len(data), -1)[used].astype(float)
    rewards, terminated, truncated = data.rewards[used], data.terminated[used], data.truncated[used]
    n, K, K_next = len(x), gram(x, x), gram(successors, x)
    alpha, trace, exponential, polyak, tail, values = np.zeros((6, n))
    weight = 0.0
    for i in range(n):
        rho = step_size(i + 1) if callable(step_size) else step_size
        lam = regularization(i + 1) if callable(regularization) else regularization
        decay = max(1 - (1 if radius is None else 2) * rho * lam, 0)
        exponential, weight = decay * exponential + alpha, decay * weight + 1
        polyak += alpha / n
        if i + 1 >= n // 2:
            tail += alpha / (n - max(n // 2, 1) + 1)
        delta = rewards[i] + (0 if terminated[i] else gamma * K_next[i] @ alpha) - K[i] @ alpha
        if i and (terminated[i - 1] or truncated[i - 1] or (successors[i - 1] != x[i]).any()):
            trace[:] = 0
        trace *= gamma * trace_decay
        trace[i] += 1
        alpha = (1 - rho * lam) * alpha + rho * delta * trace
        if radius is not None:
            traced = np.flatnonzero(trace)
            values = (1 - rho * lam) * values + rho * delta * trace[traced] @ K[traced]  # K·alpha
            scale = radius / max(radius, math.sqrt(max(alpha @ values, 0)))
            alpha, values = scale * alpha, scale * values
    at = gram(np.reshape(queries, (len(queries), -1)).astype(float), x)
    return {
        "last": at @ alpha,
        "exponential": at @ exponential / max(weight, 1),
        "polyak": at @ polyak,
        "tail": at @ tail,
        "norm": math.sqrt(max(alpha @ K @ alpha, 0)),
    }


def assert_close(actual, expected, tolerance=1e-8):
    """Equal to a tolerance relative to the largest expected value."""
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.abs(expected).max() + 1e-300
    )


def assert_agree(actual, expected, tolerance=0):
    """For two of our own evaluators, which would also agree if neither had learned anything."""
    assert np.ptp(expected) > 1e-3 * np.abs(expected).max()
    assert_close(actual, expected, tolerance)
