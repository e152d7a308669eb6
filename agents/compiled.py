"""How the inner loops are compiled, and elementary functions that vectorise."""

import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from kerneltd.core.types import Floats

# Compiled code never allocates, so it can go without reference counts, which would otherwise
# cost more than the arithmetic. numba has no public option for that.
# Sums may be reordered, but NaN and infinity keep their meaning.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "nsz", "reassoc"}}
# A call that is not inlined reaches whichever copy was loaded first, and copies round differently.
_OPTIONS["forceinline"] = True

# numba's cache notices edits to a function's own file only, not to the functions that it calls.
_SOURCES = zlib.crc32(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.rglob("*.py"))))
_FOUR = ir.VectorType(ir.DoubleType(), 4)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with a cache on disk if any cache folder is writable."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def specialised(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A `jit` function for exactly the types of these arguments, which it then never checks."""
    return function.compile(tuple(map(numba.typeof, arguments)))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper for compiled code, which Python can still call as it is."""
    return register_jitable(**_OPTIONS)(function)


def method(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let compiled code call ``f(self, ...)`` to reach the method ``f`` of a named tuple."""

    @overload(function, strict=False, jit_options=_OPTIONS)
    def _(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, function.__name__)

    return function


def _four_at(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """A pointer to a row of a contiguous (n, 4) array, as one vector."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FOUR.as_pointer()), [row])


def _vector(builder: Any, numbers: Any) -> Any:
    vector = _FOUR(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


# numba does not vectorise four like statements, so these two spell out the SIMD instructions.
@intrinsic
def plus_row(typing: Any, four: Any, array: Any, row: Any) -> Any:
    """``four + array[row]``, for a tuple of four numbers and a contiguous (n, 4) array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_four_at(context, builder, array, *values[1:]), align=8)
        total = builder.fadd(_vector(builder, cgutils.unpack_tuple(builder, values[0])), loaded)
        lanes = [builder.extract_element(total, cgutils.int32_t(lane)) for lane in range(4)]
        return context.make_tuple(builder, four, lanes)

    return four(four, array, row), generate


@intrinsic
def add_to_row(typing: Any, array: Any, row: Any, factor: Any, four: Any) -> Any:
    """``array[row] += factor * four``, likewise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _four_at(context, builder, array, *values[:2])
        terms = _vector(builder, cgutils.unpack_tuple(builder, values[3]))
        terms = builder.fmul(_vector(builder, [values[2]] * 4), terms)
        builder.store(builder.fadd(builder.load(place, align=8), terms), place, align=8)

    return numba.void(array, row, factor, four), generate


@inlined
def dot(left: Floats, right: Floats) -> float:
    """The inner product, over the length of ``right``."""
    total = 0.0
    for j in range(len(right)):
        total += left[j] * right[j]
    return total


@inlined
def horner(coefficients: tuple[float, ...], x: float) -> float:
    """A polynomial, from its highest coefficient down."""
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


# Calls to the C library's exp and cos stop a loop from vectorising; these series do not.
_POWER_OF_TWO = tuple(math.log(2) ** k / math.factorial(k) for k in range(12, -1, -1))
_SINE = tuple(
    (-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)


@inlined
def exp_of_minus(x: float) -> float:
    """exp(−x) for x ≥ 0. Below 10⁻¹⁰⁰ it gives zero, which keeps slow subnormals away."""
    power = -min(x, 231.0) * 1.4426950408889634
    whole = np.floor(power + 0.5)
    scale = np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
    return horner(_POWER_OF_TWO, power - whole) * scale if x < 231.0 else 0.0


@inlined
def cos_of_turns(x: float) -> float:
    """cos(2πx)."""
    quarter = 0.25 - abs(x - np.floor(x + 0.5))
    return quarter * horner(_SINE, quarter * quarter)
