"""Matrices in slices of eight rows (sliced ELLPACK), so that a product works on eight rows at once.

Slice s has the columns from ``offsets[s]`` to ``offsets[s + 1]``, each of eight values. Where their indices
are consecutive, as in a stencil, `heads` has the first. Else it has ~k, and row k of `indices` has all eight.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.grouping import Spans
from nfnet.kernels.lanes import LANES, VECTOR, WIDTH, spread

Array = np.ndarray


@kernel
def slice_offsets(starts: Array, ends: Array, offsets: Array) -> None:
    for s in range(len(offsets) - 1):
        longest: Any = 0
        for i in range(s * WIDTH, min(s * WIDTH + WIDTH, len(starts))):
            longest = max(longest, np.int64(ends[i] - starts[i]))
        offsets[s + 1] = offsets[s] + longest


@kernel
def fill_slices(
    matrix: Spans, rows: Array, columns: Array, first: int, last: int, out: tuple[Array, ...], exact: Array
) -> None:
    """These slices of diag(rows) M diag(columns); an empty `columns` stands for ones.
    `exact` receives M's own values, unless it is empty. All come as zeros."""
    (starts, ends, indices, entries), (offsets, heads, places, values) = matrix, out
    used = offsets[first]  # indices are packed, so that a stencil leaves their pages untouched
    for s in range(first, last):
        begin, width = offsets[s], offsets[s + 1] - offsets[s]
        row, lanes = s * WIDTH, min(WIDTH, len(starts) - s * WIDTH)
        banded = lanes == WIDTH
        for lane in range(lanes):
            banded &= ends[row + lane] - starts[row + lane] == width
        for lane in range(1, WIDTH * banded):
            for t in range(width):
                banded &= (
                    indices[np.uint64(starts[row + lane] + t)] == indices[np.uint64(starts[row] + t)] + lane
                )
        for t in range(width):
            heads[begin + t] = np.int64(indices[np.uint64(starts[row] + t)]) if banded else ~(used + t)
        for lane in range(lanes):
            place, factor = np.uint64(begin * WIDTH + lane), rows[row + lane]
            back = np.uint64((begin - used) * WIDTH)
            for k in range(starts[row + lane], ends[row + lane]):
                values[place] = entries[k] * factor * (columns[indices[k]] if len(columns) else 1.0)
                if len(exact):
                    exact[place] = entries[k]
                if not banded:
                    places[place - back] = indices[k]
                place += np.uint64(WIDTH)
        used += width * (not banded)


def _pointer(context: Any, builder: Any, kind: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, context.get_data_type(kind).as_pointer()), [index])


def _widened(builder: Any, vector: Any) -> Any:
    return vector if vector.type == VECTOR else builder.fpext(vector, VECTOR)


def _access(kind: Any) -> tuple[Any, Any, Any]:
    """Intrinsics that load, gather and store eight numbers of this kind at an address, as lanes."""

    def eight(context: Any, builder: Any, values: Any) -> Any:
        place = _pointer(context, builder, kind, values[0], values[1])
        return builder.bitcast(place, ir.VectorType(context.get_data_type(kind), WIDTH).as_pointer())

    @intrinsic
    def load(_: Any, address: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _widened(builder, builder.load(eight(context, builder, values), align=4))

        return LANES(types.int64, types.int64), generate

    @intrinsic
    def gather(_: Any, address: Any, indices: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = ir.VectorType(context.get_data_type(kind), WIDTH)(None)
            for lane in range(WIDTH):
                at = builder.add(values[2], values[2].type(lane))
                j = builder.zext(
                    builder.load(_pointer(context, builder, types.uint32, values[1], at)), at.type
                )
                entry = builder.load(_pointer(context, builder, kind, values[0], j))
                vector = builder.insert_element(vector, entry, ir.IntType(32)(lane))
            return _widened(builder, vector)

        return LANES(types.int64, types.int64, types.int64), generate

    @intrinsic
    def store(_: Any, address: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place, vector = eight(context, builder, values), values[2]
            narrow = ir.VectorType(context.get_data_type(kind), WIDTH)
            builder.store(vector if narrow == VECTOR else builder.fptrunc(vector, narrow), place, align=4)
            return context.get_dummy_value()

        return types.void(types.int64, types.int64, LANES), generate

    return load, gather, store


load_singles, gather_singles, store_singles = _access(types.float32)
load_doubles, gather_doubles, store_doubles = _access(types.float64)


@intrinsic
def _integer(_: Any, address: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sext(builder.load(_pointer(context, builder, types.int32, *values)), values[1].type)

    return types.int64(types.int64, types.int64), generate


@intrinsic
def all_lanes(_: Any, value: Any) -> Any:
    return LANES(types.float64), lambda context, builder, _, values: spread(
        context, builder, values[0], types.float64
    )


def _slice_product(load: Any, gather: Any) -> Any:
    def product(offsets: int, heads: int, indices: int, values: int, s: int, x: int) -> float:
        """Slice s of M x. All but s are addresses."""
        total = all_lanes(0.0)
        for k in range(_integer(offsets, s), _integer(offsets, s + 1)):
            head = _integer(heads, k)
            total += load(values, k * WIDTH) * (
                load(x, head) if head >= 0 else gather(x, indices, ~head * WIDTH)
            )
        return total

    return inlined(product)


single_product, double_product = (
    _slice_product(load_singles, gather_singles),
    _slice_product(load_doubles, gather_doubles),
)
