"""The operations of `vectors`, written as LLVM code."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from skggbpl._kernels.internals import (
    alloca_once_value,
    cpu_of,
    for_range,
    for_range_slice,
    get_or_insert_function,
    voidptr_t,
)
from skggbpl._kernels.memory import LANES

# Enough sums under way to hide the latency of a multiply-add, on two ports.
_ACCUMULATORS = 8

_INT, _INDEX = ir.IntType(64), ir.IntType(32)
_CODE: dict[str, Any] = {}


def attach(plain: Callable[..., Any]) -> None:
    """Make kernels run the code of this name in place of `plain`."""
    result, kinds, lower = _CODE[f"_lower_{plain.__name__}"]
    type_callable(plain)(lambda context: result)
    lower_builtin(plain, *kinds)(lower)


def _typed(result: Callable[..., Any], *kinds: Any) -> Any:
    """`result` gives the type of the result, or None to refuse the arguments."""
    return lambda lower: _CODE.setdefault(lower.__name__, (result, kinds, lower))[2]


def _row_operation(out: Any, matrix: Any, rows: Any) -> Any:
    alike = out.layout == matrix.layout == "C" and out.dtype == matrix.dtype
    return types.none if alike and rows.dtype == types.uint32 else None


@_typed(
    lambda out, matrix, rows, weights, count: (
        _row_operation(out, matrix, rows) if weights.dtype == out.dtype else None
    ),
    *(types.Array, types.Array, types.CPointer, types.CPointer, types.Integer),
)
def _lower_add_rows(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    dtype = signature.args[0].dtype
    out, matrix = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1))
    stride = builder.extract_value(matrix.shape, 1)
    count = context.cast(builder, args[4], signature.args[4], types.int64)
    operands = [out.data, out.nitems, matrix.data, stride, args[2], count, args[3]]
    kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
    function = get_or_insert_function(builder.module, kind, f"skggbpl_add_rows_{dtype}")
    if function.is_declaration:
        _define_add_rows(function, _register(context, dtype), _has_masks(context))
    builder.call(function, operands)
    return context.get_dummy_value()


def _has_masks(context: Any) -> bool:
    """Whether a part of a vector loads and stores as cheaply as the whole."""
    return "+avx512f" in cpu_of(context)[2]


def _register(context: Any, dtype: Any) -> Any:
    """NEON's are 128 bits wide, but it has enough of them to work in pairs."""
    triple, _, features = cpu_of(context)
    is_sse = triple.startswith("x86") and "+avx" not in features
    bits = 512 if _has_masks(context) else 128 if is_sse else 256
    return ir.VectorType(context.get_data_type(dtype), bits // dtype.bitwidth)


def _define_add_rows(function: Any, vector: Any, has_masks: bool) -> None:
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    if has_masks:
        _add_strips(builder, _MaskedStrip, vector, _ACCUMULATORS)
    else:
        fits = builder.icmp_signed(">=", function.args[1], _INT(vector.count))
        with builder.if_else(fits) as (wide, narrow):
            with wide:
                _add_strips(builder, _OverlappingStrip, vector, _ACCUMULATORS)
            with narrow:
                scalar = ir.VectorType(vector.element, 1)
                _add_strips(builder, _OverlappingStrip, scalar, vector.count - 1)
    builder.ret_void()


def _add_strips(builder: Any, kind: type["_Strip"], vector: Any, most: int) -> None:
    """Cover `out` with strips of up to `most` vectors; there is code for each size."""
    function, lanes = builder.function, vector.count
    width = function.args[1]
    with for_range_slice(builder, _INT(0), width, _INT(lanes * most)) as (first, _):
        left = builder.sub(width, first)
        done, widest = function.append_basic_block(), function.append_basic_block()
        switch = builder.switch(builder.udiv(builder.sub(left, _INT(1)), _INT(lanes)), widest)
        for size in range(1, most + 1):
            case = widest if size == most else function.append_basic_block()
            switch.add_case(_INT(size - 1), case)
            builder.position_at_end(case)
            _add_strip(builder, kind(builder, vector, size, left), first)
            builder.branch(done)
        builder.position_at_end(done)


def _add_strip(builder: Any, strip: "_Strip", first: Any) -> None:
    out, _, matrix, stride, rows, count, weights = builder.function.args
    out, matrix = builder.gep(out, [first]), builder.gep(matrix, [first])
    sums = [alloca_once_value(builder, part) for part in strip.load(out)]
    with for_range(builder, count) as loop:
        row = builder.zext(builder.load(builder.gep(rows, [loop.index])), _INT)
        weight = _broadcast(builder, builder.load(builder.gep(weights, [loop.index])), strip.vector)
        parts = strip.load(builder.gep(matrix, [builder.mul(row, stride)]))
        for total, part in zip(sums, parts, strict=True):
            product = builder.fmul(weight, part, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    strip.store(out, [builder.load(total) for total in sums])


class _Strip(ABC):
    """A strip of `size` vectors to load and store, the last of which may reach past `length`."""

    def __init__(self, builder: Any, vector: Any, size: int, length: Any) -> None:
        self._builder, self.vector, self._length = builder, vector, length
        self._offsets = [_INT(k * vector.count) for k in range(size)]

    def load(self, start: Any) -> list[Any]:
        whole = [self._builder.load(self._at(start, k), align=1) for k in self._offsets[:-1]]
        return [*whole, self._load_last(start)]

    def store(self, start: Any, parts: list[Any]) -> None:
        self._store_last(start, parts[-1])
        for part, offset in zip(parts[:-1], self._offsets[:-1], strict=True):
            self._builder.store(part, self._at(start, offset), align=1)

    @abstractmethod
    def _load_last(self, start: Any) -> Any: ...

    @abstractmethod
    def _store_last(self, start: Any, part: Any) -> None: ...

    def _at(self, start: Any, offset: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(start, [offset]), self.vector.as_pointer())

    def _lanes_before(self, end: Any, offset: Any) -> Any:
        """Which lanes of the vector at `offset` lie before `end`."""
        builder, indices = self._builder, ir.VectorType(_INDEX, self.vector.count)
        count = _broadcast(builder, builder.trunc(builder.sub(end, offset), _INDEX), indices)
        return builder.icmp_signed("<", ir.Constant(indices, [*range(indices.count)]), count)


class _MaskedStrip(_Strip):
    """The last vector leaves out the lanes past the end."""

    def _load_last(self, start: Any) -> Any:
        address, mask = self._last(start)
        return self._masked("load", self.vector, address, _INDEX(1), mask, self.vector(None))

    def _store_last(self, start: Any, part: Any) -> None:
        address, mask = self._last(start)
        self._masked("store", ir.VoidType(), part, address, _INDEX(1), mask)

    def _last(self, start: Any) -> tuple[Any, Any]:
        offset = self._offsets[-1]
        return self._at(start, offset), self._lanes_before(self._length, offset)

    def _masked(self, operation: str, returns: Any, *args: Any) -> Any:
        kind = f"v{self.vector.count}{self.vector.element.intrinsic_name}"
        return _call(self._builder, f"llvm.masked.{operation}.{kind}.p0", returns, *args)


class _OverlappingStrip(_Strip):
    """The last vector moves back to end with the row, which must be as long as one."""

    def _load_last(self, start: Any) -> Any:
        return self._builder.load(self._at(start, self._last_offset()), align=1)

    def _store_last(self, start: Any, part: Any) -> None:
        offset = self._last_offset()
        belongs_to_another = self._lanes_before(self._offsets[-1], offset)
        part = self._builder.select(belongs_to_another, self._load_last(start), part)
        self._builder.store(part, self._at(start, offset), align=1)

    def _last_offset(self) -> Any:
        latest = self._builder.sub(self._length, _INT(self.vector.count))
        return _call(self._builder, "llvm.smin.i64", _INT, self._offsets[-1], latest)


def _broadcast(builder: Any, scalar: Any, vector: Any) -> Any:
    single = builder.insert_element(vector(None), scalar, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, vector.count)(None))


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(get_or_insert_function(builder.module, kind, name), args)


@_typed(
    lambda out, matrix, rows, count, multiply: _row_operation(out, matrix, rows),
    *(types.Array, types.Array, types.CPointer, types.Integer, types.Boolean),
)
def _lower_gather_columns(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = _register(context, signature.args[0].dtype)
    out, matrix = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1))
    length, width = (builder.extract_value(array.shape, 1) for array in (out, matrix))
    count = context.cast(builder, args[3], signature.args[3], types.int64)
    lanes, last = [*map(_INT, range(vector.count))], builder.sub(count, _INT(1))
    padded = builder.and_(builder.add(count, _INT(LANES - 1)), _INT(-LANES))
    height, step = builder.extract_value(out.shape, 0), _INT(vector.count)
    line = _INT(512 // signature.args[0].dtype.bitwidth)

    def address(start: Any, *offsets: Any) -> Any:
        offset = functools.reduce(builder.add, offsets)
        return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())

    def rows_from(p: Any) -> list[Any]:
        cells = [_call(builder, "llvm.smin.i64", _INT, builder.add(p, k), last) for k in lanes]
        return [builder.zext(builder.load(builder.gep(args[2], [c])), _INT) for c in cells]

    with for_range_slice(builder, _INT(0), padded, step) as (p, _):
        rows, later = rows_from(p), rows_from(builder.add(p, _INT(2 * vector.count)))
        with for_range_slice(builder, _INT(0), height, line) as (first, _):
            for row in later:
                _prefetch(builder, address(matrix.data, builder.mul(row, width), first))
        with for_range_slice(builder, _INT(0), height, step) as (first, _):
            sources = [address(matrix.data, builder.mul(row, width), first) for row in rows]
            tile = [builder.load(source, align=1) for source in sources]
            tile = _transposed(builder, tile, 128 // signature.args[0].dtype.bitwidth)
            for k, part in zip(lanes, tile, strict=True):
                target = address(out.data, builder.mul(builder.add(first, k), length), p)
                product = builder.fmul(part, builder.load(target, align=1))
                builder.store(builder.select(args[4], product, part), target, align=1)
    return context.get_dummy_value()


def _transposed(builder: Any, tile: list[Any], group: int) -> list[Any]:
    """Transpose within each `group` of lanes, and then whole groups, as the CPU shuffles."""
    n = len(tile)
    squares = [_shuffled(builder, tile[k : k + group], 1) for k in range(0, n, group)]
    columns = [_shuffled(builder, [square[k] for square in squares], group) for k in range(group)]
    return [columns[k % group][k // group] for k in range(n)]


def _shuffled(builder: Any, vectors: list[Any], size: int) -> list[Any]:
    """Transpose squares whose entries are `size` lanes, by perfect shuffles."""
    n, lanes = len(vectors), vectors[0].type.count
    both = np.arange(2 * lanes).reshape(2, -1, n, size).transpose(1, 2, 0, 3)
    for _ in range(n.bit_length() - 1):
        kind, pairs = ir.VectorType(_INDEX, lanes), zip(vectors, vectors[n // 2 :], strict=False)
        masks = [ir.Constant(kind, half.ravel().tolist()) for half in np.split(both, 2, axis=1)]
        vectors = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
    return vectors


@_typed(lambda x: types.float64, types.Float)
def _lower_log(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """log(2^e m) is e log(2) + 2 atanh((m - 1) / (m + 1)), with m within sqrt(2) of 1."""
    real = ir.DoubleType()
    bits = builder.bitcast(context.cast(builder, args[0], signature.args[0], types.float64), _INT)
    exponent = builder.ashr(builder.sub(bits, builder.bitcast(real(0.5**0.5), _INT)), _INT(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INT(52))), real)
    z = builder.fdiv(builder.fsub(m, real(1)), builder.fadd(m, real(1)))
    # |z| < 0.172, so the rest of the series is rounding.
    series = _polynomial(builder, builder.fmul(z, z), [2 / n for n in range(1, 20, 2)])
    whole = builder.fmul(builder.sitofp(builder.trunc(exponent, _INDEX), real), real(math.log(2)))
    return _call(builder, "llvm.fmuladd.f64", real, series, z, whole)


@_typed(lambda x, exponent: types.float64, types.Float, types.Float)
def _lower_power(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """2^y, with y = k + f and k whole: k goes into the exponent's bits, and f into a series."""
    real, y = ir.DoubleType(), builder.fmul(_lower_log(context, builder, signature, args), args[1])
    y = _call(builder, "llvm.maxnum.f64", real, builder.fmul(y, real(1 / math.log(2))), real(-1000))
    y = _call(builder, "llvm.minnum.f64", real, y, real(1000))
    biased = builder.fptosi(builder.fadd(y, real(1023.5)), _INDEX)
    f = builder.fsub(y, builder.sitofp(builder.sub(biased, _INDEX(1023)), real))
    series = _polynomial(builder, f, [math.log(2) ** n / math.factorial(n) for n in range(13)])
    whole = builder.bitcast(builder.shl(builder.zext(biased, _INT), _INT(52)), real)
    return builder.fmul(series, whole)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = x.type(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = _call(builder, "llvm.fmuladd.f64", x.type, result, x, x.type(coefficient))
    return result


@_typed(lambda a, b: a if a == b else None, types.Float, types.Float)
def _lower_larger(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, flags = args[0].type, ("nnan", "nsz")
    name, function = f"llvm.maxnum.{kind.intrinsic_name}", ir.FunctionType(kind, [kind, kind])
    maximum = get_or_insert_function(builder.module, function, name)
    return builder.call(maximum, args, fastmath=flags)


@_typed(lambda array, index: types.none, types.Array, types.Integer)
def _lower_prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    _prefetch(builder, builder.gep(data, [index]))
    return context.get_dummy_value()


def _prefetch(builder: Any, address: Any) -> None:
    """Prefetch for reading, into all levels, as data."""
    address = builder.bitcast(address, voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, (0, 3, 1)))


@_typed(lambda: types.none)
def _lower_short_loops(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.function.attributes.add("noinline")  # or its loops would be its caller's
    if _has_masks(context):  # elsewhere this would leave the loops scalar
        builder.function.attributes.add("optsize")
    for arg in builder.function.args:
        if isinstance(arg.type, ir.PointerType):
            arg.add_attribute("noalias")
    return context.get_dummy_value()


@_typed(lambda: types.none)
def _lower_seldom_loops(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.function.attributes.add("noinline")
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


@_typed(lambda vector: types.int64, types.Array)
def _lower_padded_length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    _lower_short_loops(context, builder, signature, args)
    _lower_seldom_loops(context, builder, signature, args)
    length = context.make_array(signature.args[0])(context, builder, args[0]).nitems
    return builder.and_(length, _INT(-LANES))


@_typed(lambda v: types.CPointer(v.dtype) if v.layout == "C" else None, types.Array)
def _lower_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, args[0]).data
