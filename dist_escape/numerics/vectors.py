"""A SIMD vector type for numba, as wide as the processor that numba compiles for.

LLVM's own vectorizer will not hold a tile of accumulators in registers across a loop, so the
innermost loops spell their vectors out. Arrays here are flat, and positions count elements.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.registry import cpu_target
from numba.core.typing import Context, Signature
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike

_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
_HAS_AVX512 = "+avx512f" in _FEATURES
# LLVM splits a 32-byte vector in two where registers are narrower (SSE, NEON).
VECTOR_BYTES = 64 if _HAS_AVX512 else 32
REGISTERS = 32 if _HAS_AVX512 else 16
CACHE_LINE = 64  # bytes
_FLUSH_DENORMALS = 0x8040  # of results and of operands

# Callers leave out the first argument, which a type checker cannot know.
intrinsic: Any = _intrinsic
Generator = Callable[[BaseContext, ir.IRBuilder, Signature, list[ir.Value]], ir.Value | None]
Intrinsic = tuple[Signature, Generator]

INT32, INT64 = ir.IntType(32), ir.IntType(64)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(f"Vector({scalar})")


def _vector_type(scalar: types.Type, lanes: int = 0) -> ir.VectorType:
    element, size = (ir.FloatType(), 4) if scalar == types.float32 else (ir.DoubleType(), 8)
    return ir.VectorType(element, lanes or VECTOR_BYTES // size)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: Vector) -> None:
        super().__init__(manager, numba_type, _vector_type(numba_type.scalar))


class Emitter:
    """Emits LLVM instructions on vectors of one float type."""

    def __init__(self, builder: ir.IRBuilder, vector: ir.VectorType) -> None:
        self.builder, self.vector = builder, vector
        self.lanes = self.vector.count
        self.zero = ir.Constant(self.vector, [0.0] * self.lanes)

    def at(self, pointer: ir.Value, *offsets: ir.Value | int) -> ir.Value:
        for offset in offsets:
            pointer = self.builder.gep(pointer, [INT64(offset) if isinstance(offset, int) else offset], True)
        return pointer

    def load(self, pointer: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.bitcast(pointer, self.vector.as_pointer()), align=4)

    def store(self, pointer: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, self.vector.as_pointer()), align=4)

    def shuffle(self, first: ir.Value, second: ir.Value, picks: list[int]) -> ir.Value:
        order = ir.Constant(ir.VectorType(INT32, self.lanes), picks)
        return self.builder.shuffle_vector(first, second, order)

    def splat(self, scalar: ir.Value) -> ir.Value:
        first = self.builder.insert_element(self.zero, scalar, INT32(0))
        return self.shuffle(first, self.zero, [0] * self.lanes)

    def call(self, name: str, *operands: ir.Value) -> ir.Value:
        suffix = f"v{self.lanes}{self.vector.element.intrinsic_name}"
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return self.builder.call(function, operands)

    def accumulators(self, count: int) -> list[ir.Value]:
        """Zeroed stack slots, which LLVM promotes to registers."""
        return [cgutils.alloca_once_value(self.builder, self.zero) for _ in range(count)]

    def add_product(self, accumulator: ir.Value, left: ir.Value, right: ir.Value) -> None:
        self.builder.store(self.call("fmuladd", left, right, self.builder.load(accumulator)), accumulator)

    def prefetch(self, pointer: ir.Value) -> None:
        """Into the second-level cache, which can have more requests under way than the first."""
        byte_pointer = ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [byte_pointer, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        self.builder.call(function, [self.builder.bitcast(pointer, byte_pointer), *map(INT32, (0, 2, 1))])


def emitting(scalar: types.Type, emit: Callable[..., ir.Value | None], lanes: int = 0) -> Generator:
    """An intrinsic's code from `emit(emitter, *arguments)`, where an array is its data and a tuple is a list.

    LLVM fits a given number of `lanes` to each processor.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list) -> ir.Value:
        def unwrapped(kind: types.Type, value: ir.Value) -> ir.Value:
            if isinstance(kind, types.BaseTuple) and isinstance(kind, Iterable):
                return list(map(unwrapped, kind, cgutils.unpack_tuple(builder, value)))
            is_array = isinstance(kind, types.Array)
            return context.make_array(kind)(context, builder, value).data if is_array else value

        return emit(Emitter(builder, _vector_type(scalar, lanes)), *map(unwrapped, signature.args, values))

    return generate


@intrinsic
def lanes(_: Context, array: types.Array) -> Intrinsic:
    """How many elements of `array` fill a vector: a constant to the compiler."""
    return types.int64(array), emitting(array.dtype, lambda code, _: INT64(code.lanes))


@intrinsic
def load(_: Context, array: types.Array | types.CPointer, position: types.Integer) -> Intrinsic:
    emit = emitting(array.dtype, lambda code, data, at: code.load(code.at(data, at)))
    return Vector(array.dtype)(array, types.int64), emit


@intrinsic
def store(_: Context, array: types.Array, position: types.Integer, vector: Vector) -> Intrinsic:
    emit = emitting(array.dtype, lambda code, data, at, value: code.store(code.at(data, at), value))
    return types.void(array, types.int64, vector), emit


@intrinsic
def splat(_: Context, array: types.Array, position: types.Integer) -> Intrinsic:
    """One element, in every lane."""
    emit = emitting(array.dtype, lambda code, data, at: code.splat(code.builder.load(code.at(data, at))))
    return Vector(array.dtype)(array, types.int64), emit


@intrinsic
def dot_rows(
    _: Context, array: types.Array, position: types.Integer, address: types.Integer, size: types.Integer
) -> Intrinsic:
    """The product of `size` elements from `position` on with as many at `address`. `size` is in whole vectors."""

    def emit(
        code: Emitter, data: ir.Value, position: ir.Value, address: ir.Value, size: ir.Value
    ) -> ir.Value:
        builder, (total,) = code.builder, code.accumulators(1)
        own, other = code.at(data, position), builder.inttoptr(address, data.type)
        with cgutils.for_range_slice(builder, INT64(0), size, INT64(code.lanes)) as (at, _):
            code.add_product(total, code.load(code.at(own, at)), code.load(code.at(other, at)))
        value, half = builder.load(total), code.lanes
        while half := half // 2:
            value = builder.fadd(value, code.shuffle(value, value, [k ^ half for k in range(code.lanes)]))
        return builder.extract_element(value, INT32(0))

    return Signature(array.dtype, (array, types.int64, types.int64, types.int64), None), emitting(
        array.dtype, emit
    )


@intrinsic
def dot_four_rows(
    _: Context,
    array: types.Array,
    position: types.Integer,
    addresses: types.UniTuple,
    size: types.Integer,
    out: types.Array,
    at: types.Integer,
) -> Intrinsic:
    """`dot_rows` for four addresses, into `out` from `at` on. They share the loads and the adding of lanes."""

    def emit(
        code: Emitter, data: ir.Value, position: ir.Value, addresses: list[ir.Value], *rest: ir.Value
    ) -> None:
        builder, totals, (size, out, at) = code.builder, code.accumulators(4), rest
        others = [builder.inttoptr(address, data.type) for address in addresses]
        with cgutils.for_range_slice(builder, INT64(0), size, INT64(code.lanes)) as (k, _):
            own = code.load(code.at(data, position, k))
            for total, other in zip(totals, others, strict=True):
                code.add_product(total, own, code.load(code.at(other, k)))

        def merged(left: ir.Value, right: ir.Value, bit: int) -> ir.Value:
            """Sums of the lanes that differ in `bit`: those of `left` where it is 0, and of `right` where it is 1."""
            kept = [k + code.lanes * bool(k & bit) for k in range(code.lanes)]
            return builder.fadd(
                code.shuffle(left, right, kept), code.shuffle(left, right, [k ^ bit for k in kept])
            )

        a, b, c, d = map(builder.load, totals)
        sums = merged(merged(a, b, 1), merged(c, d, 1), 2)
        for bit in (4, 8)[: code.lanes // 8]:
            sums = merged(sums, sums, bit)
        for k in range(4):
            builder.store(builder.extract_element(sums, INT32(k)), code.at(out, at, k))

    signature = types.void(array, types.int64, addresses, types.int64, out, types.int64)
    return signature, emitting(array.dtype, emit)


@intrinsic
def prefetch(_: Context, address: types.Integer) -> Intrinsic:
    emit = emitting(
        types.float32, lambda code, at: code.prefetch(code.builder.inttoptr(at, cgutils.voidptr_t))
    )
    return types.void(types.int64), emit


@intrinsic
def inverse_sqrt(_: Context, vector: Vector) -> Intrinsic:
    def emit(code: Emitter, value: ir.Value) -> ir.Value:
        return code.builder.fdiv(ir.Constant(code.vector, [1.0] * code.lanes), code.call("sqrt", value))

    return vector(vector), emitting(vector.scalar, emit)


@intrinsic
def pointer_to(_: Context, address: types.Integer, like: types.Array) -> Intrinsic:
    """The memory at `address`, holding elements like those of the array `like`."""
    emit = emitting(like.dtype, lambda code, address, data: code.builder.inttoptr(address, data.type))
    return types.CPointer(like.dtype)(types.int64, like), emit


def _control_register(builder: ir.IRBuilder, instruction: str, value: ir.Value) -> ir.Value:
    """Read ("stmxcsr") or write ("ldmxcsr") the x86 floating-point mode. Others handle denormals at speed."""
    slot = cgutils.alloca_once_value(builder, value)
    if _TRIPLE.startswith("x86_64"):
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_denormals(_: Context) -> Intrinsic:
    """Treat denormals as zero on this thread, and return the old mode. A dying column is full of them."""

    def emit(code: Emitter) -> ir.Value:
        mode = _control_register(code.builder, "stmxcsr", INT32(0))
        _control_register(code.builder, "ldmxcsr", code.builder.or_(mode, INT32(_FLUSH_DENORMALS)))
        return mode

    return types.int32(), emitting(types.float32, emit)


@intrinsic
def restore_denormals(_: Context, mode: types.Integer) -> Intrinsic:
    emit = emitting(types.float32, lambda code, mode: _control_register(code.builder, "ldmxcsr", mode))
    return mode(mode), emit


def _define_operator(python_operator: Callable[..., object], instruction: str) -> None:
    def emit(code: Emitter, *operands: ir.Value) -> ir.Value:
        return getattr(code.builder, instruction)(*operands, flags=("contract",))

    @intrinsic
    def apply(_: Context, left: Vector, right: Vector) -> Intrinsic:
        return left(left, right), emitting(left.scalar, emit)

    # Numba wants these two signatures to be the same, annotations included, and a lambda has none.
    overload(python_operator)(
        lambda left, right: (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")
_define_operator(operator.sub, "fsub")
