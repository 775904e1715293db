"""Eight doubles as one value, so that a kernel can work on eight problems with each instruction.

`load` and `store` move a scalar for a 1-D array, and a row of lanes for a contiguous ``(n, WIDTH)`` array. A
kernel written with them and the functions below serves real, complex and eight-wide vectors alike. Lanes have
+, -, * and /, and a scalar beside them stands for eight equal lanes. `codegen` says what an intrinsic is.
"""

import math
import operator
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

from nfnet.kernels.codegen import INT32, Definition, Values, array_data, call_external

#: Eight doubles fill a cache line, and the widest vector registers.
WIDTH = 8
_LINE_BYTES = 64
#: In annotations, a value that is or may be eight lanes wide. It is used like a float.
Lanes = float
#: The type of lanes for LLVM.
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _LINE_BYTES, np.uint8)
    start = -memory.__array_interface__["data"][0] % _LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def lanes_for(count: int, dtype: np.dtype) -> int:
    """Return how many of `count` vectors to take at once. Lanes are real, and cost as much as two vectors."""
    return WIDTH if count > 2 and dtype.kind != "c" else 1


def as_lanes(block: np.ndarray) -> np.ndarray:
    """Return a block of `lanes_for` columns as `load` and `store` take it, which is 1-D for one column."""
    return block if block.shape[1] == WIDTH else block[:, 0]


class _Lanes(Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


#: The type of lanes for Numba.
LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: Type) -> None:
        super().__init__(manager, numba_type, VECTOR)


def _spread(context: BaseContext, builder: IRBuilder, value: Value, kind: Type) -> Value:
    """Copy a scalar into every lane. Lanes stay as they are."""
    if kind == LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    in_first_lane = builder.insert_element(VECTOR(None), scalar, INT32(0))
    all_from_first = ir.VectorType(INT32, WIDTH)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)


def _elementwise(build: Callable[..., Value], *kinds: Type) -> Definition:
    """Define ``build(builder, *operands)`` on lanes if any operand has them, and else on doubles."""
    result = LANES if LANES in kinds else types.float64

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        typed_values = zip(values, signature.args, strict=True)
        if result == LANES:
            operands = [_spread(context, builder, value, kind) for value, kind in typed_values]
        else:
            operands = [context.cast(builder, value, kind, types.float64) for value, kind in typed_values]
        return build(builder, *operands)

    return result(*kinds), generate


def _overload_arithmetic(instruction: str, *operators: Callable[..., object]) -> None:
    """Make Python's operators stand for an LLVM instruction wherever an operand has lanes."""

    def build(builder: IRBuilder, x: Value, y: Value) -> Value:
        return getattr(builder, instruction)(x, y, flags=("contract",))

    @intrinsic
    def apply(_: Context, a: Type, b: Type) -> Definition:
        return _elementwise(build, a, b)

    for each in operators:
        # Given the operands' types, this returns the implementation, or None to leave them to Numba.
        overload(each)(lambda a, b: (lambda a, b: apply(a, b)) if LANES in (a, b) else None)


_overload_arithmetic("fadd", operator.add, operator.iadd)
_overload_arithmetic("fsub", operator.sub, operator.isub)
_overload_arithmetic("fmul", operator.mul, operator.imul)
_overload_arithmetic("fdiv", operator.truediv)


@intrinsic
def all_lanes(_: Context, value: Type) -> Definition:
    """Copy a double into every lane."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        return _spread(context, builder, values[0], types.float64)

    return LANES(types.float64), generate


@intrinsic
def where_above(_: Context, a: Type, b: Type, then: Type, otherwise: Type) -> Definition:
    """Return `then` where a > b, and `otherwise` elsewhere, which includes where a or b is NaN."""

    def build(builder: IRBuilder, a: Value, b: Value, then: Value, otherwise: Value) -> Value:
        return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)

    return _elementwise(build, a, b, then, otherwise)


@intrinsic
def square_root(_: Context, a: Type) -> Definition:
    def build(builder: IRBuilder, x: Value) -> Value:
        name = f"llvm.sqrt.v{WIDTH}f64" if x.type == VECTOR else "llvm.sqrt.f64"
        return call_external(builder, name, x.type, [x])

    return _elementwise(build, a)


@intrinsic
def any_positive(_: Context, a: Type) -> Definition:
    """Return whether any lane is above zero."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        positive = builder.fcmp_ordered(">", _spread(context, builder, values[0], a), VECTOR(None))
        bits = builder.bitcast(positive, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a), generate


@intrinsic
def inner(_: Context, a: Type, b: Type) -> Definition:
    """Return Re(conj(a) b), which is one term of an inner product."""

    def build_real(builder: IRBuilder, x: Value, y: Value) -> Value:
        return builder.fmul(x, y, flags=("contract", "reassoc"))

    if not isinstance(a, types.Complex):
        return _elementwise(build_real, a, b)

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        x = context.make_complex(builder, a, values[0])
        y = context.make_complex(builder, a, values[1])
        return builder.fadd(builder.fmul(x.real, y.real), builder.fmul(x.imag, y.imag))

    return types.float64(a, a), generate


def _element_type(array: types.Array) -> Type:
    """Return the type that `load` gives for an array of this type."""
    if array.layout != "C" or (array.ndim == 2 and array.dtype != types.float64):
        raise TypeError(f"lanes need a contiguous array, of doubles if it is 2-D; got {array}")
    return LANES if array.ndim == 2 else array.dtype


def _element_address(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
    """Return the pointer to ``array[index]``, for an intrinsic whose first arguments are those two."""
    array_type, index_type = signature.args[:2]
    data = array_data(context, builder, array_type, values[0])
    if array_type.ndim == 2:
        data = builder.bitcast(data, VECTOR.as_pointer())
    index = context.cast(builder, values[1], index_type, types.intp)
    return builder.gep(data, [index], inbounds=True)


@intrinsic
def zero(_: Context, array: Type) -> Definition:
    """Return zero, of the type that `load` gives for the array."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        return context.get_constant_null(signature.return_type)

    return _element_type(array)(array), generate


@intrinsic
def load(_: Context, array: Type, index: Type) -> Definition:
    """Return ``array[index]``. The index must not be negative."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        return builder.load(_element_address(context, builder, signature, values), align=8)

    return _element_type(array)(array, index), generate


@intrinsic
def store(_: Context, array: Type, index: Type, value: Type) -> Definition:
    """Set ``array[index] = value``. The index must not be negative."""
    element_type = _element_type(array)

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        if element_type == LANES:
            element = _spread(context, builder, values[2], value)
        else:
            element = context.cast(builder, values[2], value, element_type)
        builder.store(element, _element_address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(array, index, value), generate


def _lane_addresses(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Values:
    """Return each lane's pointer, for an intrinsic whose first arguments are those of `load_across`."""
    data = array_data(context, builder, signature.args[0], values[0])
    start, stride, used = (context.cast(builder, values[k], signature.args[k], types.intp) for k in (1, 2, 3))
    addresses = []
    for k in range(WIDTH):
        is_used = builder.icmp_signed("<", used.type(k), used)
        lane = builder.select(is_used, used.type(k), used.type(0))
        addresses.append(builder.gep(data, [builder.add(start, builder.mul(lane, stride))]))
    return addresses


@intrinsic
def load_across(_: Context, array: types.Array, start: Type, stride: Type, used: Type) -> Definition:
    """Lane k is ``array.flat[start + k stride]`` of a contiguous array, or repeats lane 0 if k ≥ `used`."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        vector = VECTOR(None)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, values)):
            entry = context.cast(builder, builder.load(address), array.dtype, types.float64)
            vector = builder.insert_element(vector, entry, INT32(lane))
        return vector

    return LANES(array, start, stride, used), generate


@intrinsic
def store_across(
    _: Context, array: types.Array, start: Type, stride: Type, used: Type, value: Type
) -> Definition:
    """Write the first `used` lanes to the places from which `load_across` reads them."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        addresses = _lane_addresses(context, builder, signature, values)
        # The lanes that are not used have lane 0's address, so lane 0 comes last and overwrites them.
        for lane in reversed(range(WIDTH)):
            entry = builder.extract_element(values[4], INT32(lane))
            builder.store(context.cast(builder, entry, types.float64, array.dtype), addresses[lane])
        return context.get_dummy_value()

    return types.void(array, start, stride, used, LANES), generate


@intrinsic
def prefetch(_: Context, array: Type, index: Type) -> Definition:
    """Have the processor fetch an element into its cache. The index may lie beyond the array's end."""

    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        data = array_data(context, builder, array, values[0])
        element = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        address = builder.bitcast(element, ir.IntType(8).as_pointer())
        for_reading = INT32(0)
        into_every_cache = INT32(3)
        as_data = INT32(1)
        hints = [for_reading, into_every_cache, as_data]
        call_external(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *hints])
        return context.get_dummy_value()

    return types.void(array, index), generate
