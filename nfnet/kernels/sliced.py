"""Matrices in slices of eight rows (sliced ELLPACK), so that a product works on eight rows at once.

Such a matrix is (offsets, heads, indices, values). Slice s has the packs from ``offsets[s]`` to
``offsets[s + 1]``. A pack is eight values, one from each row, and shorter rows are padded with zeros. Where a
pack's columns are consecutive, as in a stencil, its entry of `heads` is the first of them. Otherwise that
entry is ~k, and all eight columns are in `indices` from 8 k on.

The products take addresses in place of arrays, so that one table of integers can describe a whole V-cycle.
"""

from collections.abc import Callable

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from nfnet.kernels.arrays import Addresses, Array, Spans, signed, unsigned
from nfnet.kernels.codegen import INT32, Definition, Values
from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import LANES, VECTOR, WIDTH, Lanes, all_lanes


@kernel
def slice_offsets(starts: Array, ends: Array, offsets: Array) -> None:
    """Fill `offsets`, which starts with 0. A slice has as many packs as its longest row has entries."""
    for s in range(len(offsets) - 1):
        longest = 0
        for i in range(s * WIDTH, min(s * WIDTH + WIDTH, len(starts))):
            longest = max(longest, signed(ends[i] - starts[i]))
        offsets[s + 1] = offsets[s] + longest


@kernel
def fill_slices(
    matrix: Spans,
    row_scale: Array,
    column_scale: Array,
    first: int,
    last: int,
    out: tuple[Array, ...],
    unscaled: Array,
) -> None:
    """Write the slices from `first` to `last` of diag(row_scale) M diag(column_scale).

    An empty `column_scale` stands for ones. `unscaled` receives M's own values, unless it is empty. It comes
    as zeros, and so do the indices and values of `out`.
    """
    starts, ends, columns, entries = matrix
    offsets, heads, indices, values = out
    indexed = offsets[first]  # Indices are written without gaps, so a stencil leaves their pages untouched.
    for s in range(first, last):
        begin = offsets[s]
        packs = offsets[s + 1] - offsets[s]
        top = s * WIDTH
        lanes = min(WIDTH, len(starts) - top)
        consecutive = lanes == WIDTH
        for lane in range(lanes):
            consecutive &= ends[top + lane] - starts[top + lane] == packs
        for lane in range(1, WIDTH if consecutive else 0):
            for t in range(packs):
                column = columns[unsigned(starts[top + lane] + t)]
                consecutive &= column == columns[unsigned(starts[top] + t)] + lane
        for t in range(packs):
            heads[begin + t] = signed(columns[unsigned(starts[top] + t)]) if consecutive else ~(indexed + t)
        for lane in range(lanes):
            place = unsigned(begin * WIDTH + lane)
            factor = row_scale[top + lane]
            skipped = unsigned((begin - indexed) * WIDTH)
            for k in range(starts[top + lane], ends[top + lane]):
                values[place] = entries[k] * factor * (column_scale[columns[k]] if len(column_scale) else 1.0)
                if len(unscaled):
                    unscaled[place] = entries[k]
                if not consecutive:
                    indices[place - skipped] = columns[k]
                place += unsigned(WIDTH)
        if not consecutive:
            indexed += packs


def _pointer(context: BaseContext, builder: IRBuilder, kind: Type, address: Value, index: Value) -> Value:
    """Return the pointer to element `index` of the numbers of this kind that start at `address`."""
    return builder.gep(builder.inttoptr(address, context.get_data_type(kind).as_pointer()), [index])


def _pack_pointer(
    context: BaseContext, builder: IRBuilder, kind: Type, address: Value, index: Value
) -> Value:
    """Return the same as a pointer to eight such numbers."""
    pack_type = ir.VectorType(context.get_data_type(kind), WIDTH)
    return builder.bitcast(_pointer(context, builder, kind, address, index), pack_type.as_pointer())


def _as_doubles(builder: IRBuilder, pack: Value) -> Value:
    return pack if pack.type == VECTOR else builder.fpext(pack, VECTOR)


def _loader(kind: Type) -> Callable[[int, int], Lanes]:
    @intrinsic
    def load(_: Context, address: Type, index: Type) -> Definition:
        """Return the eight numbers from `index` on, as lanes."""

        def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
            pack = builder.load(_pack_pointer(context, builder, kind, *values), align=4)
            return _as_doubles(builder, pack)

        return LANES(types.int64, types.int64), generate

    return load


def _gatherer(kind: Type) -> Callable[[int, int, int], Lanes]:
    @intrinsic
    def gather(_: Context, address: Type, indices: Type, first: Type) -> Definition:
        """Return the numbers that the eight indices from `first` on point to, as lanes."""

        def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
            address, indices, first = values
            pack = ir.VectorType(context.get_data_type(kind), WIDTH)(None)
            for lane in range(WIDTH):
                place = builder.add(first, first.type(lane))
                index = builder.load(_pointer(context, builder, types.uint32, indices, place))
                entry = builder.load(
                    _pointer(context, builder, kind, address, builder.zext(index, place.type))
                )
                pack = builder.insert_element(pack, entry, INT32(lane))
            return _as_doubles(builder, pack)

        return LANES(types.int64, types.int64, types.int64), generate

    return gather


def _storer(kind: Type) -> Callable[[int, int, Lanes], None]:
    @intrinsic
    def store(_: Context, address: Type, index: Type, lanes: Type) -> Definition:
        """Write lanes to the eight numbers from `index` on."""

        def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
            address, index, lanes = values
            pack_type = ir.VectorType(context.get_data_type(kind), WIDTH)
            pack = lanes if pack_type == VECTOR else builder.fptrunc(lanes, pack_type)
            builder.store(pack, _pack_pointer(context, builder, kind, address, index), align=4)
            return context.get_dummy_value()

        return types.void(types.int64, types.int64, LANES), generate

    return store


@intrinsic
def _load_int32(_: Context, address: Type, index: Type) -> Definition:
    def generate(context: BaseContext, builder: IRBuilder, signature: Signature, values: Values) -> Value:
        return builder.sext(builder.load(_pointer(context, builder, types.int32, *values)), ir.IntType(64))

    return types.int64(types.int64, types.int64), generate


def _multiplier(kind: Type) -> Callable[[Addresses, int, int], Lanes]:
    load = _loader(kind)
    gather = _gatherer(kind)

    @inlined
    def product(matrix: Addresses, s: int, x: int) -> Lanes:
        """Return slice s of M x, for the vector at the address x. The sums are in double precision."""
        offsets, heads, indices, values = matrix
        total = all_lanes(0.0)
        for k in range(_load_int32(offsets, s), _load_int32(offsets, s + 1)):
            head = _load_int32(heads, k)
            total += load(values, k * WIDTH) * (
                load(x, head) if head >= 0 else gather(x, indices, ~head * WIDTH)
            )
        return total

    return product


load_singles = _loader(types.float32)
store_singles = _storer(types.float32)
single_product = _multiplier(types.float32)
store_doubles = _storer(types.float64)
double_product = _multiplier(types.float64)
