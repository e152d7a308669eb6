"""The update rule, written once for every variant and every representation.

    δ = r + γ·V(x') − V(x),    e ← κ·e + K(x, ·),    V ← Π[(1 − ρλ)·V + ρ·δ·e]

Without traces κ is zero, and without a projection the radius of Π is infinite.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kerneltd.agents.compiled import jit, specialised
from kerneltd.agents.representations.base import (
    IDENTITY,
    Mix,
    Representation,
    add,
    compose,
    diagonal,
    fold,
    read_map,
    value,
    write_map,
)
from kerneltd.agents.saving.state import Reader, State, nested, require
from kerneltd.core.types import Floats

# A row of steps: r, γ (zero on termination), ρ, λ and κ.
STEP_COLUMNS = 5

# The scalars that follow the map. The three products are ‖V‖², ⟨V, e⟩ and ‖e‖².
_UPDATES, _WEIGHT, _VV, _VE, _EE, _TD_ERROR, _PROJECTED, _REWARD, _SCALARS = range(6, 15)

_FOLD_BELOW = 1e-2  # a lazy factor costs at most two digits before it is folded
# A TD error this many times the largest reward. It is lax because the paper's schedules can
# recover from an unstable start.
_BLOWN_UP = 1e30


@jit
def _advance(
    store: Any,
    codes: np.ndarray,
    steps: Floats,
    scalars: Floats,
    radius: float,
    forgetting: float,
    traced: bool,
) -> int:
    """Apply the steps, stopping short of one that blows up. Returns how many were applied."""
    for i in range(len(steps)):
        reward, discount, rho, carry = steps[i, 0], steps[i, 1], steps[i, 2], steps[i, 4]
        shrinkage = rho * steps[i, 3]
        lazy = read_map(scalars, 0)
        z, b, s, g, c, t = lazy
        here, delta = 0.0, reward
        for successor in range(2 if discount != 0 else 1):
            found = value(store, codes, 2 * i + successor, (s, 0.0, b))
            here = here if successor else found
            delta += discount * found if successor else -found

        ve, ee = here, diagonal(store, codes, 2 * i)
        if carry != 0:
            ve += carry * scalars[_VE]
            ee += carry * (carry * scalars[_EE] + 2 * value(store, codes, 2 * i, (0.0, 0.0, z)))
        q, a = 1 - shrinkage, rho * delta
        vv = q * q * scalars[_VV] + 2 * q * a * ve + a * a * ee
        largest = max(scalars[_REWARD], abs(reward))
        if not (abs(delta) <= _BLOWN_UP * largest and abs(vv) < 1e300 and abs(delta) < 1e150):
            return i
        projected = vv > radius * radius
        if projected:
            scale = radius / math.sqrt(vv)
            q, a, vv = q * scale, a * scale, radius * radius

        decay = max(1 - forgetting * shrinkage, 0.0)
        lazy = compose((carry if traced else 1.0, a * carry, q, 0.0, 1.0, decay), lazy)
        z, b, s, g, c, t = lazy
        if min(z, abs(s), t) < _FOLD_BELOW or abs(s) * _FOLD_BELOW > 1:
            fold(store, lazy)
            z, b, s, g, c, t = lazy = IDENTITY
        dz = 1 / z if traced else 0.0
        du = (a - b * dz) / s
        add(store, codes, 2 * i, (du, -(g * dz + c * du) / t, dz))

        write_map(scalars, 0, lazy)
        scalars[_UPDATES] += 1
        scalars[_WEIGHT] = decay * scalars[_WEIGHT] + 1
        scalars[_VV], scalars[_VE], scalars[_EE] = max(vv, 0.0), q * ve + a * ee, ee
        scalars[_REWARD] = largest
        recent = 20 / (scalars[_UPDATES] + 19)  # a running mean over the last 5% or so
        scalars[_TD_ERROR] += recent * (delta * delta - scalars[_TD_ERROR])
        scalars[_PROJECTED] += recent * (projected - scalars[_PROJECTED])
    return len(steps)


class Recursion:
    """The iterate V and a weighted sum A of its past values, held in a representation.

    Before each update, A ← (1 − forgetting·ρλ)·A + V.
    """

    def __init__(
        self, representation: Representation, radius: float, forgetting: float, traced: bool
    ) -> None:
        self.representation = representation
        self._options = radius, forgetting, traced
        self._scalars = np.r_[IDENTITY, np.zeros(_SCALARS - len(IDENTITY))]
        self._single_step: Callable[..., int] | None = None

    def advance(self, points: Floats, steps: Floats) -> int:
        """Apply n steps, whose states and successors alternate in the 2n ``points``.

        Returns how many were applied, which is fewer than n if the next one blew up.
        """
        if len(steps) == 1:  # slicing would cost more than the step
            return self._advance_block(points, steps)
        done = stop = 0
        while done == stop < len(steps):
            stop = min(done + self.representation.block, len(steps))
            done += self._advance_block(points[2 * done : 2 * stop], steps[done:stop])
        return done

    def _advance_block(self, points: Floats, steps: Floats) -> int:
        store, codes = self.representation.open(points)
        arguments, loop = (store, codes, steps, self._scalars, *self._options), _advance
        if len(steps) == 1 and self.representation.fixed_types:  # dispatch costs several steps
            loop = self._single_step = self._single_step or specialised(_advance, *arguments)
        done = loop(*arguments)
        learned = points if done == len(steps) else points[: 2 * done]
        products = self.representation.close(store, learned)
        if products is not None:
            mixes = np.array([self.iterate, (0.0, 0.0, self._scalars[0])])[:, : len(products)]
            self._scalars[[_VV, _VE, _EE]] = (mixes @ products @ mixes.T).flat[[0, 1, 3]]
        return done

    @property
    def iterate(self) -> Mix:
        return self._scalars[2], 0.0, self._scalars[1]

    @property
    def sum(self) -> Mix:
        return self._scalars[4], self._scalars[5], self._scalars[3]

    @property
    def weight(self) -> float:
        """The total weight in A."""
        return float(self._scalars[_WEIGHT])

    @property
    def updates(self) -> int:
        return int(self._scalars[_UPDATES])

    @property
    def norm(self) -> float:
        return math.sqrt(self._scalars[_VV])

    @property
    def td_error(self) -> float:
        """The root mean square of the recent δ."""
        return math.sqrt(max(self._scalars[_TD_ERROR], 0))

    @property
    def projection_rate(self) -> float:
        return float(self._scalars[_PROJECTED])

    def state(self) -> State:
        return {"scalars": self._scalars.copy()} | nested("function", self.representation.state())

    def restore(self, saved: Reader) -> None:
        self._scalars = saved.array("scalars", _SCALARS)
        counts = self._scalars[[_UPDATES, _WEIGHT, _VV]]
        require((counts >= 0).all() and self._scalars[[0, 2, 5]].all(), "scalars")
        self.representation.restore(saved.under("function"))
