"""Eight doubles as one value, so that a kernel can work on eight problems with each instruction.

`load` and `store` move a scalar for a 1-D array and a row of lanes for a contiguous ``(n, WIDTH)`` array. A
kernel written with them and the functions below serves real, complex and eight-wide vectors alike.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.__array_interface__["data"][0] % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LANES:
        return value
    first = builder.insert_element(
        VECTOR(None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _elementwise(build: Callable[..., Any], context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.return_type == LANES:
        return build(
            builder, *(spread(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        )
    return build(
        builder,
        *(context.cast(builder, *pair, types.float64) for pair in zip(values, signature.args, strict=True)),
    )


def _typed(build: Callable[..., Any], *kinds: Any) -> Any:
    result = LANES if LANES in kinds else types.float64
    return result(*kinds), lambda *arguments: _elementwise(build, *arguments)


def _overload_arithmetic(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _typed(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",)), a, b)

    for each in operators:
        overload(each)(lambda a, b: (lambda a, b: apply(a, b)) if LANES in (a, b) else None)


_overload_arithmetic("fadd", operator.add, operator.iadd)
_overload_arithmetic("fsub", operator.sub, operator.isub)
_overload_arithmetic("fmul", operator.mul, operator.imul)
_overload_arithmetic("fdiv", operator.truediv)


@intrinsic
def where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a > b, and `otherwise` elsewhere, NaN included."""
    return _typed(
        lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y),
        a,
        b,
        then,
        otherwise,
    )


@intrinsic
def root(_: Any, a: Any) -> Any:
    """The square root."""

    def build(builder: Any, x: Any) -> Any:
        name = f"llvm.sqrt.v{WIDTH}f64" if x.type == VECTOR else "llvm.sqrt.f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type]), name), [x]
        )

    return _typed(build, a)


@intrinsic
def any_positive(_: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        positive = builder.fcmp_ordered(">", spread(context, builder, values[0], a), VECTOR(None))
        return builder.icmp_unsigned("!=", builder.bitcast(positive, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(a), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    if array.ndim == 2:
        data = builder.bitcast(data, VECTOR.as_pointer())
    return builder.gep(data, [context.cast(builder, values[1], index, types.intp)], inbounds=True)


def _element(array: Any) -> Any:
    if array.layout != "C" or (array.ndim == 2 and array.dtype != types.float64):
        raise TypeError(f"lanes need a contiguous array, of doubles if it is 2-D; got {array}")
    return LANES if array.ndim == 2 else array.dtype


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _element(array)(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = array.ndim == 2
        stored = (
            spread(context, builder, values[2], value)
            if wide
            else context.cast(builder, values[2], value, array.dtype)
        )
        builder.store(stored, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    _element(array)
    return types.void(array, index, value), generate


def _places(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    start, stride, used = (context.cast(builder, values[k], signature.args[k], types.intp) for k in (1, 2, 3))
    lanes = (
        builder.select(builder.icmp_signed("<", used.type(k), used), used.type(k), used.type(0))
        for k in range(WIDTH)
    )
    return [builder.gep(data, [builder.add(start, builder.mul(lane, stride))]) for lane in lanes]


@intrinsic
def load_across(_: Any, array: Any, start: Any, stride: Any, used: Any) -> Any:
    """Lane k is ``array.flat[start + k stride]`` of a contiguous array, or repeats lane 0 if k ≥ `used`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = VECTOR(None)
        for lane, place in enumerate(_places(context, builder, signature, values)):
            entry = context.cast(builder, builder.load(place), array.dtype, types.float64)
            vector = builder.insert_element(vector, entry, ir.IntType(32)(lane))
        return vector

    return LANES(array, start, stride, used), generate


@intrinsic
def store_across(_: Any, array: Any, start: Any, stride: Any, used: Any, value: Any) -> Any:
    """The reverse of `load_across`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Lane 0 comes last, and overwrites the lanes that are not used.
        for lane, place in reversed(list(enumerate(_places(context, builder, signature, values)))):
            entry = builder.extract_element(values[4], ir.IntType(32)(lane))
            builder.store(context.cast(builder, entry, types.float64, array.dtype), place)
        return context.get_dummy_value()

    return types.void(array, start, stride, used, LANES), generate


@intrinsic
def zero(_: Any, array: Any) -> Any:
    """Zero, of the type that `load` gives for the array."""
    return _element(array)(array), lambda context, *_: context.get_constant_null(_element(array))


@intrinsic
def inner(_: Any, a: Any, b: Any) -> Any:
    """Re(conj(a) b)."""
    if not isinstance(a, types.Complex):
        return _typed(lambda builder, x, y: builder.fmul(x, y, flags=("contract", "reassoc")), a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (context.make_complex(builder, a, value) for value in values)
        return builder.fadd(builder.fmul(x.real, y.real), builder.fmul(x.imag, y.imag))

    return types.float64(a, a), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for an element ahead of its use. It may lie beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, pointer), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, index), generate
