"""The update rule, written once for every variant and every representation.

    δ = r + γ·V(x') − V(x),    e ← κ·e + K(x, ·),    V ← Π[(1 − ρλ)·V + ρ·δ·e]

Without traces κ is zero, and without a projection the radius of Π is infinite. Off-policy, δ
is multiplied by the step's importance ratio, and κ by the previous step's. The compiled loop
is this plain one, with V, e and the sum A of the iterates held as `representations.base` describes:

    for x, x', (r, γ, ρ, λ, κ) in steps:
        A = max(1 − forgetting·ρλ, 0)·A + V
        δ = r + γ·V(x') − V(x)
        e = κ·e + K(x, ·)
        V = (1 − ρλ)·V + ρ·δ·e
        V = V·min(1, radius/‖V‖)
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
    absorb,
    add,
    compose,
    diagonal,
    read_map,
    value,
    write_map,
)
from kerneltd.agents.saving.state import Reader, State, nested, require
from kerneltd.core.types import Floats

# The columns of a row of steps: r, γ (zero on termination), ρ, λ and κ.
REWARD, DISCOUNT, STEP_SIZE, REGULARIZATION, TRACE_CARRY, STEP_COLUMNS = range(6)

# The scalars that follow the map. Saved files hold them in this order.
_UPDATES, _WEIGHT = 6, 7
_SQUARED_NORM, _NORM_CROSS_TERM, _SQUARED_TRACE = 8, 9, 10  # ‖V‖², ⟨V, e⟩ and ‖e‖²
_TD_ERROR, _PROJECTED, _LARGEST_REWARD, _SCALARS = range(11, 15)

_ABSORB_BELOW = 1e-2  # a lazy factor costs at most two digits before it is absorbed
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
        reward, discount, carry = steps[i, REWARD], steps[i, DISCOUNT], steps[i, TRACE_CARRY]
        step_size = steps[i, STEP_SIZE]
        shrinkage = step_size * steps[i, REGULARIZATION]
        lazy = read_map(scalars, 0)
        e_from_z, v_from_z, v_from_u = lazy[0], lazy[1], lazy[2]

        # e(x), V(x) and V(x'). One call site serves all three, so that the lookup is compiled once.
        trace_here, here, delta = 0.0, 0.0, reward
        for k in range(-1 if carry != 0 else 0, 2 if discount != 0 else 1):
            mix = (0.0, 0.0, e_from_z) if k < 0 else (v_from_u, 0.0, v_from_z)
            found = value(store, codes, 2 * i + (k > 0), mix)
            trace_here, here = found if k < 0 else trace_here, found if k == 0 else here
            delta += discount * found if k > 0 else -here

        # V ← keep·V + gain·e. Its norm follows from three inner products, in O(1).
        cross_term, squared_trace = here, diagonal(store, codes, 2 * i)
        if carry != 0:
            cross_term += carry * scalars[_NORM_CROSS_TERM]
            squared_trace += carry * (carry * scalars[_SQUARED_TRACE] + 2 * trace_here)
        keep, gain = 1 - shrinkage, step_size * delta
        squared_norm = (
            keep * keep * scalars[_SQUARED_NORM]
            + 2 * keep * gain * cross_term
            + gain * gain * squared_trace
        )
        largest = max(scalars[_LARGEST_REWARD], abs(reward))
        finite = abs(squared_norm) < 1e300 and abs(delta) < 1e150
        if not (finite and abs(delta) <= _BLOWN_UP * largest):
            return i
        projected = squared_norm > radius * radius
        if projected:
            scale = radius / math.sqrt(squared_norm)
            keep, gain, squared_norm = keep * scale, gain * scale, radius * radius

        # Everything but the new centre changes the map alone.
        decay = max(1 - forgetting * shrinkage, 0.0)
        lazy = compose((carry if traced else 1.0, gain * carry, keep, 0.0, 1.0, decay), lazy)
        least, most = min(lazy[0], abs(lazy[2]), lazy[5]), max(lazy[0], abs(lazy[2]))
        if least < _ABSORB_BELOW or most * _ABSORB_BELOW > 1:
            absorb(store, lazy)
            lazy = IDENTITY

        # K(x, ·) goes into the channels so that e gains 1 of it, V gains `gain`, and A none.
        e_from_z, v_from_z, v_from_u, sum_from_z, sum_from_u, sum_from_w = lazy
        into_z = 1 / e_from_z if traced else 0.0
        into_u = (gain - v_from_z * into_z) / v_from_u
        into_w = -(sum_from_z * into_z + sum_from_u * into_u) / sum_from_w
        add(store, codes, 2 * i, (into_u, into_w, into_z))

        write_map(scalars, 0, lazy)
        scalars[_UPDATES] += 1
        scalars[_WEIGHT] = decay * scalars[_WEIGHT] + 1
        scalars[_SQUARED_NORM], scalars[_SQUARED_TRACE] = max(squared_norm, 0.0), squared_trace
        scalars[_NORM_CROSS_TERM] = keep * cross_term + gain * squared_trace
        scalars[_LARGEST_REWARD] = largest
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
        held, count = self.representation, len(steps)
        if count != 1 and not 0 < count <= held.block:
            done = stop = 0
            while done == stop < count:
                stop = min(done + held.block, count)
                done += self.advance(points[2 * done : 2 * stop], steps[done:stop])
            return done
        (store, codes), (radius, forgetting, traced) = held.open(points), self._options
        loop = _advance
        if count == 1 and held.fixed_types:  # numba's dispatch costs as much as several steps
            loop = self._single_step = self._single_step or specialised(
                _advance, store, codes, steps, self._scalars, *self._options
            )
        done = loop(store, codes, steps, self._scalars, radius, forgetting, traced)
        products = held.close(store, points if done == count else points[: 2 * done])
        if products is not None:
            mixes = np.array([self.iterate, (0.0, 0.0, self._scalars[0])])[:, : len(products)]
            norms = (mixes @ products @ mixes.T).flat[[0, 1, 3]]
            self._scalars[[_SQUARED_NORM, _NORM_CROSS_TERM, _SQUARED_TRACE]] = norms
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
        return math.sqrt(self._scalars[_SQUARED_NORM])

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
        counts = self._scalars[[_UPDATES, _WEIGHT, _SQUARED_NORM]]
        require((counts >= 0).all() and self._scalars[[0, 2, 5]].all(), "scalars")
        self.representation.restore(saved.under("function"))
