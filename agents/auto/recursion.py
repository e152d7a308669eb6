"""Recursive LSTD(λ) for a correction to a fitted model: V = model + φ·w.

φ holds the orthonormal features of the model's first centres, and last a constant. The correction
solves (A + penalty)·w = b after every step, where the model is taken to fit the steps before it.
With P as the inverse of that matrix, and β as the decay of forgetting, a step is:

    z = γλ·z + φ(x),   d = ρ·(φ(x) − γ·φ(x')),   δ = ρ·(r + γ·V(x') − V(x))
    P = P/β
    gain = P·z / (1 + d·P·z)
    w = w + δ·gain
    P = P − gain·(Pᵀd)ᵀ
    z = min(ρ, 1)·z

ρ is the step's importance ratio, which cuts the trace as it does in a `Fold`.
Forgetting would wear the penalty away too, so each step also tops up one of its entries, in turn.
"""

from typing import Any, NamedTuple

import numpy as np

from kerneltd.agents.auto.model import (
    CompiledModel,
    evaluate,
    restored_model,
    scratch_for,
)
from kerneltd.agents.auto.sample import RATIO, REWARD, STATE, TERMINATED, TRUNCATED
from kerneltd.agents.compiled import dot, inlined, jit, specialised
from kerneltd.agents.saving.state import Reader, State, nested, require
from kerneltd.core.types import Floats, Indices

_CONTINUES, _NEXT_ENTRY = range(2)  # in `Correction.counters`
_HERE, _THERE, _DIFFERENCE, _GAIN, _ROW, _UNIT, _WORK_ROWS = range(7)
# Below this, 1 + d·P·z says that a step brings the equations near a singularity, as a trajectory
# does that heads into new states. It then moves V along z alone, which cannot do that.
_LEAST_DENOMINATOR = 0.5


class Correction(NamedTuple):
    discount: float  # γ
    trace_decay: float  # λ
    decay: float  # β
    whitening: Floats  # lower triangular: from the kernel's values to the features
    penalty: Floats
    inverse: Floats  # P
    weights: Floats  # w
    trace: Floats  # z
    successor: Floats  # of the latest step
    counters: Indices  # whether that step's trajectory goes on, and the entry to top up next


@inlined
def _features(model: Any, scratch: Any, whitening: Floats, point: Floats, out: Floats) -> float:
    """Write φ(point) to ``out``, and return the model's value there."""
    value = evaluate(model, point, scratch)
    for i in range(len(whitening)):
        out[i] = dot(scratch.kernel, whitening[i][: i + 1])
    out[len(whitening)] = 1.0
    return value


@inlined
def _multiply(matrix: Floats, right: Floats, left: Floats, column: Floats, row: Floats) -> float:
    """In one pass, column ← matrix·right and row ← left·matrix. Returns left·matrix·right."""
    for j in range(len(row)):
        row[j] = 0.0
    for i in range(len(row)):
        line, factor, total = matrix[i], left[i], 0.0
        for j in range(len(row)):
            total += line[j] * right[j]
            row[j] += factor * line[j]
        column[i] = total
    return dot(left, column)


@inlined
def _add_equation(
    correction: Any, work: Floats, trace: Floats, difference: Floats, target: float, decay: float
) -> None:
    """Multiply the equations by ``decay``, and add trace·(difference·w − target) to them."""
    inverse, weights, gain, row = correction.inverse, correction.weights, work[_GAIN], work[_ROW]
    denominator = decay + _multiply(inverse, trace, difference, gain, row)
    if denominator < _LEAST_DENOMINATOR * decay:
        denominator = decay + abs(_multiply(inverse, trace, trace, gain, row))
    error, growth = target - dot(difference, weights), 1 / decay
    for i in range(len(row)):
        line, factor = inverse[i], gain[i] / denominator
        weights[i] += factor * error
        for j in range(len(row)):
            line[j] = (line[j] - factor * row[j]) * growth


@jit
def _advance(model: Any, scratch: Any, correction: Any, work: Floats, rows: Floats) -> None:
    trace, successor, counters = correction.trace, correction.successor, correction.counters
    here, there, difference, unit = work[_HERE], work[_THERE], work[_DIFFERENCE], work[_UNIT]
    width, size, decay = len(successor), len(trace), correction.decay
    for t in range(len(rows)):
        row, continues = rows[t], counters[_CONTINUES] != 0
        for k in range(width):
            continues &= row[STATE + k] == successor[k]
            successor[k] = row[STATE + width + k]
        discount = 0.0 if row[TERMINATED] else correction.discount
        target = row[REWARD]
        for side in range(2):  # one call site serves both, so that the model is compiled once
            point = row[STATE + side * width : STATE + (side + 1) * width]
            value = _features(model, scratch, correction.whitening, point, work[_HERE + side])
            target += discount * value if side else -value
        carry = correction.discount * correction.trace_decay if continues else 0.0
        for j in range(size):
            trace[j] = carry * trace[j] + here[j]
            difference[j] = row[RATIO] * (here[j] - discount * there[j])
        _add_equation(correction, work, trace, difference, row[RATIO] * target, decay)
        for j in range(size):
            trace[j] *= min(row[RATIO], 1.0)
        counters[_CONTINUES] = not (row[TERMINATED] or row[TRUNCATED])
        if decay < 1:
            entry = counters[_NEXT_ENTRY]
            unit[entry] = np.sqrt(correction.penalty[entry] * (1 - decay**size))
            _add_equation(correction, work, unit, unit, 0.0, 1.0)
            unit[entry], counters[_NEXT_ENTRY] = 0.0, (entry + 1) % size


@jit
def _predict(
    model: Any, scratch: Any, correction: Any, points: Floats, features: Floats, values: Floats
) -> None:
    """``features`` has a row for each point, or one that they all use."""
    for i in range(len(points)):
        row = features[i % len(features)]
        value = _features(model, scratch, correction.whitening, points[i], row)
        values[i] = value + dot(correction.weights, row)


class CorrectedModel:
    """A model and its correction, which `advance` updates in place.

    Its methods take C-contiguous float64 arrays, and check nothing.
    """

    def __init__(self, model: CompiledModel, correction: Correction) -> None:
        self.model, self.correction = model, correction
        self._parts = model, scratch_for(model), correction
        work = self._work = np.zeros((_WORK_ROWS, len(correction.weights)))
        self._one_row = work[_HERE : _HERE + 1]
        # numba's dispatch on the types of these arguments would cost more than a step.
        self._advance = specialised(_advance, *self._parts, work, work)
        self._predict = specialised(_predict, *self._parts, work, work, work[0])

    def advance(self, rows: Floats) -> None:
        """Learn from rows like those of a `Sample`."""
        self._advance(*self._parts, self._work, rows)

    def predict(self, points: Floats) -> Floats:
        self._predict(*self._parts, points, self._one_row, values := np.empty(len(points)))
        return values

    def features(self, points: Floats) -> Floats:
        features = np.empty((len(points), len(self.correction.weights)))
        self._predict(*self._parts, points, features, np.empty(len(points)))
        return features

    def state(self) -> State:
        model, correction = (
            {name: np.array(value) for name, value in part._asdict().items()}
            for part in (self.model, self.correction)
        )
        return nested("model", model) | nested("correction", correction)

    @staticmethod
    def restored(saved: Reader, width: int) -> "CorrectedModel":
        model, saved = restored_model(saved.under("model"), width), saved.under("correction")
        size, counters = (
            len(saved.array("weights", None)),
            saved.array("counters", 2, dtype=np.int64),
        )
        require(0 <= counters[_NEXT_ENTRY] < size <= model.centres.shape[1] + 1, "correction")
        correction = Correction(
            discount=float(saved.array("discount")),
            trace_decay=float(saved.array("trace_decay")),
            decay=float(saved.array("decay")),
            whitening=saved.array("whitening", size - 1, size - 1),
            penalty=saved.array("penalty", size),
            inverse=saved.array("inverse", size, size),
            weights=saved.array("weights", size),
            trace=saved.array("trace", size),
            successor=saved.array("successor", width),
            counters=counters,
        )
        require(correction.decay > 0 and (correction.penalty >= 0).all(), "correction")
        return CorrectedModel(model, correction)
