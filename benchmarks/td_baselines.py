"""Plain implementations of Theorem 1(b)'s algorithm, written to be as fast as their kind allows.

Each takes transitions and returns the exponential average at some query points.
"""

import math

import numba
import numpy as np
from sklearn.kernel_approximation import RBFSampler

# K₂ = _TOP − _BEND·(d(1 − d))², with d = |x − y|.
_BEND = math.tau**4 / 24
_TOP = 1 + _BEND / 30


def _expand(point, centres, coefficients):
    d = np.abs(centres - point)
    d *= 1 - d
    d *= d
    return _TOP * coefficients.sum() - _BEND * (d @ coefficients)


@numba.njit(fastmath=True)
def _averaged(raw, q):
    """Coefficient j was raw[j]·q^k after step k ≥ j, so its average is one product."""
    n = len(raw)
    return raw * (n - 1 - np.arange(n)) * q ** (n - 1) * (1 - q) / (1 - q**n)


def numpy_recursion(data, gamma, regularization, step_size, queries):
    x, successors = data.observations[:, 0].copy(), data.next_observations[:, 0].copy()
    raw, q, scale = np.zeros(len(x)), 1 - step_size * regularization, 1.0
    for k, reward in enumerate(data.rewards.tolist()):
        change = gamma * _expand(successors[k], x[:k], raw[:k]) - _expand(x[k], x[:k], raw[:k])
        raw[k] = step_size * (reward + scale * change) / (scale * q)
        scale *= q
    coefficients = _averaged(raw, q)
    return np.array([_expand(point, x, coefficients) for point in queries])


@numba.njit(fastmath=True)
def _compiled(x, rewards, successors, gamma, q, step_size):
    raw, scale = np.zeros(len(x)), 1.0
    for k in range(len(x)):
        here, there, change = x[k], successors[k], 0.0
        for j in range(k):
            a, b = abs(x[j] - here), abs(x[j] - there)
            a, b = a - a * a, b - b * b
            change += raw[j] * ((gamma - 1) * _TOP + _BEND * (a * a - gamma * b * b))
        raw[k] = step_size * (rewards[k] + scale * change) / (scale * q)
        scale *= q
    return raw


def compiled_loop(data, gamma, regularization, step_size, queries):
    """One fused pass over the centres a step, which LLVM turns into SIMD instructions."""
    x, successors = data.observations[:, 0].copy(), data.next_observations[:, 0].copy()
    q = 1 - step_size * regularization
    coefficients = _averaged(_compiled(x, data.rewards, successors, gamma, q, step_size), q)
    return np.array([_expand(point, x, coefficients) for point in queries])


def rbf_sampler_loop(data, gamma, regularization, step_size, queries, bandwidth, count):
    """All the features are computed in bulk, and only the recursion is a Python loop."""
    sampler = RBFSampler(gamma=0.5 / bandwidth**2, n_components=count, random_state=0)
    here = sampler.fit_transform(data.observations)
    differences = gamma * sampler.transform(data.next_observations) - here
    weights, total, q = np.zeros(count), np.zeros(count), 1 - step_size * regularization
    for features, difference, reward in zip(here, differences, data.rewards.tolist(), strict=True):
        delta = reward + difference @ weights
        total *= q
        total += weights
        weights *= q
        weights += step_size * delta * features
    return sampler.transform(queries[:, None]) @ total * (1 - q) / (1 - q ** len(data))
