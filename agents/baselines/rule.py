"""What an update rule is written with, and the one compiled loop that applies them all.

A *rule* is a named tuple of its constants and arrays, with a method ``learn(step)`` that updates
the arrays in place and returns the TD error. It is compiled, and cannot allocate, so it does its
algebra with the functions here.
"""

from typing import Any, NamedTuple

import numpy as np

from kerneltd.agents.compiled import dot, inlined, jit, method
from kerneltd.core.types import Floats

# The columns of a row of outcomes.
REWARD, TERMINATED, TRUNCATED, RATIO, STEP_SIZE, COLUMNS = range(6)
NOT_FINITE = -1
_BLOWN_UP = 1e100  # a TD error from which one more step cannot overflow


class Step(NamedTuple):
    x: Floats  # the features of the state
    x_next: Floats  # and of its successor
    reward: float
    gamma: float  # the discount of the successor, which is zero on termination
    gamma_before: float  # that of the previous step, which is zero where a trajectory starts
    rho: float  # the importance ratio
    alpha: float  # the step size


@method
def learn(self: Any, step: Step) -> float:
    return self.learn(step)


@jit
def apply_rule(
    rule: Any, gamma: float, previous: Floats, points: Floats, features: Floats, outcomes: Floats
) -> int:
    """Apply n steps, whose states and successors alternate in ``points`` and in ``features``.

    ``previous`` holds the latest successor, and last whether its episode goes on. This returns the
    number of steps before one that blows up, or `NOT_FINITE`, with none applied, if a feature is.
    """
    nothing = 0.0
    for i in range(len(features)):
        row = features[i]
        for j in range(len(row)):
            nothing += 0.0 * row[j]
    if np.isnan(nothing):
        return NOT_FINITE
    for t in range(len(outcomes)):
        continues = previous[-1] != 0
        for k in range(points.shape[1]):
            continues &= points[2 * t, k] == previous[k]
            previous[k] = points[2 * t + 1, k]
        outcome = outcomes[t]
        previous[-1] = not (outcome[TERMINATED] or outcome[TRUNCATED])
        step = Step(
            features[2 * t],
            features[2 * t + 1],
            outcome[REWARD],
            0.0 if outcome[TERMINATED] else gamma,
            gamma if continues else 0.0,
            outcome[RATIO],
            outcome[STEP_SIZE],
        )
        if not abs(learn(rule, step)) < _BLOWN_UP:
            return t
    return len(outcomes)


@inlined
def td_error(w: Floats, step: Step) -> float:
    """δ = r + γ·w·x′ − w·x."""
    return step.reward + step.gamma * dot(w, step.x_next) - dot(w, step.x)


@inlined
def add(y: Floats, a: float, x: Floats) -> None:
    """y ← y + a·x."""
    for j in range(len(x)):
        y[j] += a * x[j]


@inlined
def combine(y: Floats, a: float, u: Floats, b: float, v: Floats) -> None:
    """y ← a·u + b·v, where y may be u or v."""
    for j in range(len(y)):
        y[j] = a * u[j] + b * v[j]


@inlined
def multiply(y: Floats, matrix: Floats, x: Floats) -> None:
    """y ← matrix·x."""
    for i in range(len(y)):
        y[i] = dot(matrix[i], x)


@inlined
def multiply_transposed(y: Floats, matrix: Floats, x: Floats) -> None:
    """y ← matrixᵀ·x."""
    for j in range(len(y)):
        y[j] = 0.0
    for i in range(len(x)):
        add(y, x[i], matrix[i])


@inlined
def add_outer(matrix: Floats, a: float, u: Floats, v: Floats) -> None:
    """matrix ← matrix + a·u·vᵀ."""
    for i in range(len(u)):
        add(matrix[i], a * u[i], v)
