"""A fitted `Model` as plain arrays, which compiled code evaluates at one point in microseconds.

NumPy takes some hundred microseconds for the same. A test holds the two to the same values.
"""

from typing import Any, NamedTuple

import numpy as np

from kerneltd.agents.compiled import dot, exp_of_minus, inlined
from kerneltd.agents.kernels import DiracKernel
from kerneltd.agents.linear.encoding import Encoding, compressed_tail
from kerneltd.agents.linear.metric import TREND_KERNEL, TREND_VARIANCE, LocalTrend
from kerneltd.agents.linear.search import FAMILIES
from kerneltd.agents.lstd.fit import LSTDFit
from kerneltd.agents.lstd.selection import SECOND_KERNEL
from kerneltd.agents.saving.state import Reader, require
from kerneltd.core.types import Floats, Indices

MATERN, WITH_TREND, TABLE = range(3)  # the kernel of the first fit
_LOW, _HIGH, _UNIT, _OFFSET, _FACTOR = range(5)  # the rows of `CompiledModel.encoding`

# The factors of the distance in each kernel's formula, for ν = 3/2, ν = 5/2 and the Gaussian.
_FIRST_RATE = 3**0.5 / FAMILIES["matern"][0].bandwidth  # type: ignore[attr-defined]
_SECOND_RATE = 5**0.5 / SECOND_KERNEL.bandwidth  # type: ignore[operator]
_TREND_RATE = 0.5 / TREND_KERNEL.bandwidth**2  # type: ignore[operator]
_FAR = 1e4  # a scaled distance at which every kernel is zero, and its square still finite


class CompiledModel(NamedTuple):
    """V = first + second, in the units of the rewards.

    A point becomes *inputs*: ``encoding`` standardises its ``numbers``, which go through
    ``matrix``, and each category adds a row of ``level_inputs``. The kernel's values at
    ``centres``, and last a 1, go through ``coefficients``. Its row 0 gives the first part of V,
    and its other rows give the forecasts, on which the second part is an expansion of the same
    form. Centres are columns, so that loops over them vectorise.
    """

    kind: int
    numbers: Indices
    encoding: Floats
    matrix: Floats
    categories: Indices  # a row each: its column, and where its sorted levels start and stop
    levels: Floats
    level_inputs: Floats
    centres: Floats
    coefficients: Floats
    second_centres: Floats
    second_coefficients: Floats


class Scratch(NamedTuple):
    """Room for what `evaluate` computes, since compiled code does not allocate."""

    inputs: Floats
    kernel: Floats  # at the first centres, and last a 1
    slow: Floats
    trend: Floats
    forecasts: Floats
    second_kernel: Floats


def scratch_for(model: CompiledModel) -> Scratch:
    (inputs, count), (forecasts, second) = model.centres.shape, model.second_centres.shape
    return Scratch(*map(np.ones, (inputs, count + 1, count, count, forecasts, second + 1)))


def compiled_model(fit: LSTDFit) -> CompiledModel:
    scaling, first, second = fit.model.scaling, fit.model.first, fit.model.second
    kind = {DiracKernel: TABLE, LocalTrend: WITH_TREND}.get(type(first.basis.kernel), MATERN)
    share = 0.0 if second is None else second.share
    coefficients = (1 - share) * fit.unit * np.r_[first.coefficients, first.constant][None]
    second_centres, second_coefficients = np.zeros((0, 0)), np.array([fit.level])
    if second is not None:
        forecasts, sharper = second.forecasts, second.expansion
        coefficients = np.r_[coefficients, np.c_[forecasts.coefficients.T, forecasts.constant]]
        second_centres = sharper.basis.centres.T
        second_coefficients = share * fit.unit * np.r_[sharper.coefficients, sharper.constant]
        second_coefficients[-1] += fit.level
    arrays: tuple[np.ndarray, ...] = (
        *_encoding_arrays(scaling.encoding, scaling.matrix),
        *(first.basis.centres.T, coefficients, second_centres, second_coefficients),
    )
    return CompiledModel(kind, *map(np.ascontiguousarray, arrays))


def _encoding_arrays(encoding: Encoding | None, matrix: Floats) -> tuple[np.ndarray, ...]:
    """The fields from ``numbers`` to ``level_inputs``. A table has no encoding."""
    numbers, rows = np.zeros(0, np.int64), np.zeros((5, 0))
    categories, levels, level_inputs = [], [np.zeros(0)], [matrix[:0]]
    if encoding is not None:
        numbers, factor = encoding.numbers.astype(np.int64), encoding.weight * encoding.factor
        rows = np.array([encoding.low, encoding.high, encoding.unit, encoding.offset, factor])
        first_row = len(numbers)
        for column, category in encoding.categories.items():
            start, width = sum(map(len, levels)), category.codes.shape[1]
            categories.append((column, start, start + len(category.levels)))
            codes = (encoding.weight * category.codes[:-1]).astype(np.float32)
            levels.append(category.levels)
            level_inputs.append(codes @ matrix[first_row : first_row + width])
            first_row += width
    return (
        *(numbers, rows, matrix[: len(numbers)], np.array(categories, np.int64).reshape(-1, 3)),
        *(np.concatenate(levels), np.concatenate(level_inputs)),
    )


def restored_model(saved: Reader, width: int) -> CompiledModel:
    kind, numbers = saved.count("kind", TABLE), saved.array("numbers", None, dtype=np.int64)
    categories, levels = (
        saved.array("categories", None, 3, dtype=np.int64),
        saved.array("levels", None),
    )
    centres = saved.array("centres", width if kind == TABLE else None, None)
    second_centres = saved.array("second_centres", None, None)
    columns, places = np.r_[numbers, categories[:, 0]], categories[:, 1:]
    require(((columns >= 0) & (columns < width)).all(), "columns")
    require(((places >= 0) & (places <= len(levels))).all(), "levels")
    return CompiledModel(
        kind,
        numbers,
        saved.array("encoding", 5, len(numbers)),
        saved.array("matrix", len(numbers), len(centres)),
        categories,
        levels,
        saved.array("level_inputs", len(levels), len(centres)),
        centres,
        saved.array("coefficients", len(second_centres) + 1, centres.shape[1] + 1),
        second_centres,
        saved.array("second_coefficients", second_centres.shape[1] + 1),
    )


@inlined
def evaluate(model: Any, point: Floats, scratch: Any) -> float:
    """V at a point. The kernel's values at the first centres are left in ``scratch.kernel``."""
    _encode(model, point, scratch.inputs)
    _first_kernel(model, scratch)
    forecasts, second = scratch.forecasts, scratch.second_kernel
    for k in range(len(forecasts)):
        forecasts[k] = dot(model.coefficients[k + 1], scratch.kernel)
    _squared_distances(forecasts, model.second_centres, 0, len(forecasts), second)
    for j in range(len(second) - 1):
        r = min(_SECOND_RATE * np.sqrt(second[j]), _FAR)
        second[j] = (1 + r * (1 + r / 3)) * exp_of_minus(r)
    return dot(model.coefficients[0], scratch.kernel) + dot(model.second_coefficients, second)


@inlined
def _encode(model: Any, point: Floats, inputs: Floats) -> None:
    for k in range(len(inputs)):
        inputs[k] = point[k] if model.kind == TABLE else 0.0
    encoding = model.encoding
    for i in range(len(model.numbers)):
        number, low, unit = point[model.numbers[i]], encoding[_LOW, i], encoding[_UNIT, i]
        inside = min(max(number, low), encoding[_HIGH, i])
        compressed = (inside - low) / unit
        if inside != number:
            compressed += compressed_tail(number - inside, unit)
        encoded = np.float32((compressed - encoding[_OFFSET, i]) * encoding[_FACTOR, i])
        for k in range(len(inputs)):
            inputs[k] += encoded * model.matrix[i, k]
    for i in range(len(model.categories)):
        level = point[model.categories[i, 0]]
        for row in range(model.categories[i, 1], model.categories[i, 2]):
            if model.levels[row] == level:
                for k in range(len(inputs)):
                    inputs[k] += model.level_inputs[row, k]


@inlined
def _first_kernel(model: Any, scratch: Any) -> None:
    inputs, kernel, centres = scratch.inputs, scratch.kernel, model.centres
    count, width = centres.shape[1], len(inputs) // 2 if model.kind == WITH_TREND else len(inputs)
    _squared_distances(inputs, centres, 0, width, kernel)
    if model.kind == TABLE:
        for j in range(count):
            kernel[j] = kernel[j] == 0
        return
    for j in range(count):
        r = min(_FIRST_RATE * np.sqrt(kernel[j]), _FAR)
        kernel[j] = (1 + r) * exp_of_minus(r)
    if model.kind == WITH_TREND:
        slow, trend = scratch.slow, scratch.trend
        _squared_distances(inputs, centres, width, len(inputs), slow)
        for j in range(count):
            trend[j] = 0.0
        for k in range(width):
            number, row = inputs[k], centres[k]
            for j in range(count):
                trend[j] += number * row[j]
        for j in range(count):
            kernel[j] += TREND_VARIANCE * trend[j] * exp_of_minus(_TREND_RATE * slow[j])


@inlined
def _squared_distances(x: Floats, centres: Floats, start: int, stop: int, out: Floats) -> None:
    """From x to each centre, over the coordinates from ``start`` to ``stop``."""
    count = centres.shape[1]
    for j in range(count):
        out[j] = 0.0
    for k in range(start, stop):
        number, row = x[k], centres[k]
        for j in range(count):
            out[j] += (number - row[j]) ** 2
