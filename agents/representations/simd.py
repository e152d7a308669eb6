"""Branch-free vector operations on the first ``width`` numbers of a contiguous float64 row.

numba unrolls a short loop of fixed length, and then leaves it scalar. These are written as LLVM
vectors instead, which LLVM lowers to whatever the processor has. ``width`` must be a constant.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Lanes:
    """An LLVM builder's view of vectors of one width."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width
        self._pointer = ir.VectorType(ir.DoubleType(), width).as_pointer()

    def load(self, row: Any) -> Any:
        return self.builder.load(self.builder.bitcast(row, self._pointer), align=8)

    def store(self, row: Any, vector: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(row, self._pointer), align=8)

    def pick(self, vector: Any, lanes: Iterable[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, _constant(lanes, _INT32))

    def repeat(self, *scalars: Any) -> Any:
        vector = ir.Constant(ir.VectorType(scalars[0].type, len(scalars)), None)
        for lane, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, _INT32(lane))
        return self.pick(vector, (lane % len(scalars) for lane in range(self.width)))

    def where(self, comparison: str, index: Any, group: int = 1) -> Any:
        """The lanes whose number, divided by ``group``, compares so with ``index``."""
        numbers = _constant((lane // group for lane in range(self.width)), _INT64)
        return self.builder.icmp_signed(comparison, numbers, self.repeat(index))

    def total(self, vector: Any) -> Any:
        while half := vector.type.count // 2:
            low, high = self.pick(vector, range(half)), self.pick(vector, range(half, 2 * half))
            vector = self.builder.fadd(low, high)
        return self.builder.extract_element(vector, _INT32(0))


def _constant(values: Iterable[int], kind: Any) -> Any:
    listed = list(values)
    return ir.Constant(ir.VectorType(kind, len(listed)), listed)


def _emitting(result: Any, emit: Callable[..., Any], width: Any, *kinds: Any) -> Any:
    """An intrinsic's signature and code. ``emit`` gets the lanes, and rows as pointers."""
    kinds = tuple(map(types.unliteral, kinds))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(kinds, values[1:], strict=True)
        ]
        return emit(_Lanes(builder, width.literal_value), builder, *arguments)

    return result(width, *kinds), generate


@intrinsic(prefer_literal=True)
def count_at_most(_: Any, width: Any, row: Any, x: Any) -> Any:
    """How many entries are at most x."""

    def emit(lanes: _Lanes, builder: Any, row: Any, x: Any) -> Any:
        passed = builder.fcmp_ordered("<=", lanes.load(row), lanes.repeat(x))
        return builder.zext(builder.ctpop(builder.bitcast(passed, ir.IntType(lanes.width))), _INT64)

    return _emitting(types.int64, emit, width, row, x)


@intrinsic(prefer_literal=True)
def ramp_sum(_: Any, width: Any, weights: Any, centres: Any, x: Any, cubic: Any) -> Any:
    """Σ weight·max(x − centre, 0)^p, where p is 3 or 1."""

    def emit(lanes: _Lanes, builder: Any, weights: Any, centres: Any, x: Any, cubic: Any) -> Any:
        d = builder.fsub(lanes.repeat(x), lanes.load(centres))
        d = builder.select(builder.fcmp_ordered(">", d, d.type(None)), d, d.type(None))
        power = builder.select(cubic, builder.fmul(d, builder.fmul(d, d)), d)
        return lanes.total(builder.fmul(lanes.load(weights), power))

    return _emitting(types.float64, emit, width, weights, centres, x, cubic)


@intrinsic(prefer_literal=True)
def add_from(_: Any, width: Any, row: Any, first: Any, terms: Any) -> Any:
    """Add a tuple of terms to each group of that many entries, from group ``first`` on."""

    def emit(lanes: _Lanes, builder: Any, row: Any, first: Any, terms: Any) -> None:
        old, parts = lanes.load(row), cgutils.unpack_tuple(builder, terms)
        new = builder.fadd(old, lanes.repeat(*parts))
        lanes.store(row, builder.select(lanes.where(">=", first, len(parts)), new, old))

    return _emitting(types.void, emit, width, row, first, terms)


@intrinsic(prefer_literal=True)
def insert(_: Any, width: Any, row: Any, place: Any, x: Any) -> Any:
    """Put x at ``place``. The entries from there on move up, and the last is dropped."""

    def emit(lanes: _Lanes, builder: Any, row: Any, place: Any, x: Any) -> None:
        old = lanes.load(row)
        moved = lanes.pick(old, [0, *range(lanes.width - 1)])
        new = builder.select(lanes.where("==", place), lanes.repeat(x), moved)
        lanes.store(row, builder.select(lanes.where("<", place), old, new))

    return _emitting(types.void, emit, width, row, place, x)


@intrinsic(prefer_literal=True)
def prefetch(_: Any, width: Any, row: Any) -> Any:
    """Start to bring the entries into the cache."""

    def emit(lanes: _Lanes, builder: Any, row: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for lane in range(0, lanes.width, 8):  # a cache line holds eight
            address = builder.bitcast(builder.gep(row, [_INT64(lane)]), pointer)
            builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return _emitting(types.void, emit, width, row)
