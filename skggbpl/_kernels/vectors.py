"""The few operations that numba cannot express, written as LLVM code.

Each has a plain definition, which is its specification, and runs where the JIT is off.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from skggbpl._typing import Array

# Enough sums under way to hide the latency of a multiply-add, on two ports.
_ACCUMULATORS = 8

_INT, _INDEX = ir.IntType(64), ir.IntType(32)


def add_rows(out: Array, matrix: Array, rows: Array, weights: Array, count: int) -> None:
    """Add a weighted sum of `count` rows of `matrix`, as far as `out` is long.

    `rows`, which are uint32, and `weights` must come from `pointer`.

    Nearly all arithmetic outside BLAS is this. A compiled loop stores the sum after every
    row; here it stays in vector registers.
    """
    out += weights[:count] @ matrix[rows[:count], : len(out)]


def prefetch(array: Array, index: int) -> None:
    """Ask for the cache line of an entry, by its flat index. Any index is safe."""


def short_loops() -> None:
    """Declare that the calling function's arrays do not overlap, and its loops are short.

    LLVM then neither unrolls them nor keeps spare copies for overlaps and remainders.
    """


def pointer(vector: Array) -> Array:
    """A bare pointer, which can only be indexed. An array is seven words to pass on."""
    return vector


@type_callable(add_rows)
def _type_add_rows(_: Any) -> Any:
    def typer(out: Any, matrix: Any, rows: Any, weights: Any, count: Any) -> Any:
        contiguous = out.layout == matrix.layout == "C"
        alike = out.dtype == matrix.dtype == weights.dtype
        return types.none if contiguous and alike and rows.dtype == types.uint32 else None

    return typer


@type_callable(prefetch)
def _type_prefetch(_: Any) -> Any:
    return lambda array, index: types.none


@lower_builtin(add_rows, types.Array, types.Array, types.CPointer, types.CPointer, types.Integer)
def _lower_add_rows(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    dtype = signature.args[0].dtype
    out, matrix = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1))
    stride = builder.extract_value(matrix.shape, 1)
    count = context.cast(builder, args[4], signature.args[4], types.int64)
    operands = [out.data, out.nitems, matrix.data, stride, args[2], count, args[3]]
    kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, kind, f"skggbpl_add_rows_{dtype}")
    if function.is_declaration:
        bits = 512 if "+avx512f" in context.codegen().magic_tuple()[2] else 256
        _define_add_rows(
            function, ir.VectorType(context.get_data_type(dtype), bits // dtype.bitwidth)
        )
    builder.call(function, operands)
    return context.get_dummy_value()


def _define_add_rows(function: Any, vector: Any) -> None:
    """Cover `out` with strips of up to `_ACCUMULATORS` vectors; there is code for each size."""
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    width, lanes = function.args[1], vector.count
    with cgutils.for_range_slice(builder, _INT(0), width, _INT(lanes * _ACCUMULATORS)) as (
        first,
        _,
    ):
        left = builder.sub(width, first)
        done, widest = function.append_basic_block(), function.append_basic_block()
        switch = builder.switch(builder.udiv(builder.sub(left, _INT(1)), _INT(lanes)), widest)
        for size in range(1, _ACCUMULATORS + 1):
            case = widest if size == _ACCUMULATORS else function.append_basic_block()
            switch.add_case(_INT(size - 1), case)
            builder.position_at_end(case)
            _add_strip(builder, _Strip(builder, vector, size, left), first)
            builder.branch(done)
        builder.position_at_end(done)
    builder.ret_void()


def _add_strip(builder: Any, strip: "_Strip", first: Any) -> None:
    out, _, matrix, stride, rows, count, weights = builder.function.args
    out, matrix = builder.gep(out, [first]), builder.gep(matrix, [first])
    sums = [cgutils.alloca_once_value(builder, part) for part in strip.load(out)]
    with cgutils.for_range(builder, count) as loop:
        row = builder.zext(builder.load(builder.gep(rows, [loop.index])), _INT)
        weight = _broadcast(builder, builder.load(builder.gep(weights, [loop.index])), strip.vector)
        parts = strip.load(builder.gep(matrix, [builder.mul(row, stride)]))
        for total, part in zip(sums, parts, strict=True):
            product = builder.fmul(weight, part, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    strip.store(out, [builder.load(total) for total in sums])


class _Strip:
    """Loads and stores `size` vectors, the last masked so that they end within `length`."""

    def __init__(self, builder: Any, vector: Any, size: int, length: Any) -> None:
        self._builder, self.vector, self._size = builder, vector, size
        indices = ir.VectorType(_INDEX, vector.count)
        last = ir.Constant(indices, list(range((size - 1) * vector.count, size * vector.count)))
        end = _broadcast(builder, builder.trunc(length, _INDEX), indices)
        self._mask = builder.icmp_signed("<", last, end)

    def load(self, start: Any) -> list[Any]:
        *whole, last = self._addresses(start)
        tail = self._masked("load", self.vector, last, _INDEX(1), self._mask, self.vector(None))
        return [*(self._builder.load(address, align=1) for address in whole), tail]

    def store(self, start: Any, parts: list[Any]) -> None:
        *whole, last = self._addresses(start)
        for part, address in zip(parts, whole, strict=False):
            self._builder.store(part, address, align=1)
        self._masked("store", ir.VoidType(), parts[-1], last, _INDEX(1), self._mask)

    def _addresses(self, start: Any) -> list[Any]:
        start = self._builder.bitcast(start, self.vector.as_pointer())
        return [self._builder.gep(start, [_INT(k)]) for k in range(self._size)]

    def _masked(self, operation: str, returns: Any, *args: Any) -> Any:
        name = (
            f"llvm.masked.{operation}.v{self.vector.count}{self.vector.element.intrinsic_name}.p0"
        )
        return _call(self._builder, name, returns, *args)


def _broadcast(builder: Any, scalar: Any, vector: Any) -> Any:
    single = builder.insert_element(vector(None), scalar, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INDEX, vector.count)(None))


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@lower_builtin(prefetch, types.Array, types.Integer)
def _lower_prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    address = builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)
    # For reading, into all levels, as data.
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, (0, 3, 1)))
    return context.get_dummy_value()


@type_callable(short_loops)
def _type_short_loops(_: Any) -> Any:
    return lambda: types.none


@lower_builtin(short_loops)
def _lower_short_loops(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.function.attributes.add("optsize")
    for arg in builder.function.args:
        if isinstance(arg.type, ir.PointerType):
            arg.add_attribute("noalias")
    return context.get_dummy_value()


@type_callable(pointer)
def _type_pointer(_: Any) -> Any:
    return lambda vector: types.CPointer(vector.dtype) if vector.layout == "C" else None


@lower_builtin(pointer, types.Array)
def _lower_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, args[0]).data
