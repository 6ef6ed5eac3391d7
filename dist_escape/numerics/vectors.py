"""A SIMD vector type for numba, as wide as the processor that numba compiles for.

LLVM's own vectorizer will not hold a tile of accumulators in registers across a loop, so the
half-step spells its vectors out. Arrays here are flat, and positions count elements.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, overload, register_model

_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
_HAS_AVX512 = "+avx512f" in _FEATURES
# LLVM splits a 32-byte vector in two where registers are narrower (SSE, NEON).
VECTOR_BYTES = 64 if _HAS_AVX512 else 32
REGISTERS = 32 if _HAS_AVX512 else 16
_FLUSH_DENORMALS = 0x8040  # of results and of operands

# Callers leave out the first argument, which a type checker cannot know.
intrinsic: Any = _intrinsic

INT32, INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(f"Vector({scalar})")


def vector_type(scalar: Any) -> Any:
    """The LLVM vector of a numba float type."""
    element = ir.FloatType() if scalar.bitwidth == 32 else ir.DoubleType()
    return ir.VectorType(element, 8 * VECTOR_BYTES // scalar.bitwidth)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Vector) -> None:
        super().__init__(manager, numba_type, vector_type(numba_type.scalar))


class Emitter:
    """Emits LLVM instructions on vectors of one float type."""

    def __init__(self, context: Any, builder: Any, scalar: Any) -> None:
        self.context, self.builder = context, builder
        self.vector = vector_type(scalar)
        self.lanes = self.vector.count
        self.zero = ir.Constant(self.vector, [0.0] * self.lanes)

    def data(self, array_type: Any, array: Any) -> Any:
        return self.context.make_array(array_type)(self.context, self.builder, array).data

    def at(self, pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            pointer = self.builder.gep(pointer, [INT64(offset) if isinstance(offset, int) else offset], True)
        return pointer

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.vector.as_pointer()), align=4)

    def store(self, pointer: Any, value: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, self.vector.as_pointer()), align=4)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(
            first, second, ir.Constant(ir.VectorType(INT32, self.lanes), picks)
        )

    def splat(self, scalar: Any) -> Any:
        return self.shuffle(
            self.builder.insert_element(self.zero, scalar, INT32(0)), self.zero, [0] * self.lanes
        )

    def call(self, name: str, *operands: Any) -> Any:
        suffix = f"v{self.lanes}f{8 * VECTOR_BYTES // self.lanes}"
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return self.builder.call(function, operands)

    def accumulators(self, count: int) -> list[Any]:
        """Zeroed stack slots, which LLVM promotes to registers."""
        return [cgutils.alloca_once_value(self.builder, self.zero) for _ in range(count)]

    def add_product(self, accumulator: Any, left: Any, right: Any) -> None:
        self.builder.store(self.call("fmuladd", left, right, self.builder.load(accumulator)), accumulator)

    def prefetch(self, pointer: Any) -> None:
        """Into the second-level cache, which can have more requests under way than the first."""
        byte_pointer = ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [byte_pointer, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        self.builder.call(
            function, [self.builder.bitcast(pointer, byte_pointer), INT32(0), INT32(2), INT32(1)]
        )


@intrinsic
def lanes(_typing: Any, array: Any) -> Any:
    """How many elements of `array` fill a vector: a constant to the compiler."""
    return types.int64(array), lambda *_: INT64(vector_type(array.dtype).count)


@intrinsic
def load(_typing: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        code = Emitter(context, builder, array.dtype)
        return code.load(code.at(code.data(array, values[0]), values[1]))

    return Vector(array.dtype)(array, types.int64), emit


@intrinsic
def store(_typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        code = Emitter(context, builder, array.dtype)
        code.store(code.at(code.data(array, values[0]), values[1]), values[2])

    return types.void(array, types.int64, vector), emit


@intrinsic
def inverse_sqrt(_typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        code = Emitter(context, builder, vector.scalar)
        return builder.fdiv(ir.Constant(code.vector, [1.0] * code.lanes), code.call("sqrt", values[0]))

    return vector(vector), emit


@intrinsic
def pointer_to(_typing: Any, address: Any, like: Any) -> Any:
    """The memory at `address`, holding elements like those of the array `like`."""
    pointer = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.int64, like), emit


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    """Read ("stmxcsr") or write ("ldmxcsr") the x86 floating-point mode. Others handle denormals at speed."""
    slot = cgutils.alloca_once_value(builder, value)
    if _TRIPLE.startswith("x86_64"):
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_denormals(_typing: Any) -> Any:
    """Treat denormals as zero on this thread, and return the old mode. A dying column is full of them."""

    def emit(_context: Any, builder: Any, *_: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", INT32(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, INT32(_FLUSH_DENORMALS)))
        return mode

    return types.int32(), emit


@intrinsic
def restore_denormals(_typing: Any, mode: Any) -> Any:
    return mode(mode), lambda _context, builder, _signature, values: _control_register(
        builder, "ldmxcsr", *values
    )


def _define_operator(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return left(left, right), emit

    # Numba wants these two signatures to be the same, annotations included, and a lambda has none.
    overload(python_operator)(
        lambda left, right: (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None
    )


_define_operator(operator.mul, "fmul")
_define_operator(operator.sub, "fsub")
