"""The share of N p, and of pᴴN p, that comes from some `Packed` rows of A.

N is A if `hermitian`, and else AᴴA, for which one pass over the rows gives both products. Each function sets
its rows of `out` for A, and adds to `out` for AᴴA.
"""

from typing import Any

import numpy as np

from nfnet.kernels.compile import inlined, summing_inlined
from nfnet.kernels.lanes import inner, prefetch, zero
from nfnet.kernels.packing import Packed, Rows

Array = np.ndarray
_U: Any = np.uint64  # an unsigned index needs no test for a negative value
_AHEAD = 256  # entries; among scattered accesses, the processor does not read the matrix far enough ahead
_NEAR = 128  # entries ahead at which to ask for the vectors


@summing_inlined
def panels_product(packed: Packed, hermitian: bool, p: Array, out: Array, q: Array) -> float:
    """`q` is space for a panel's rows."""
    panels, bands, values = packed.panels, packed.bands, packed.values
    curvature, first, place = 0.0, 0, _U(0)
    for panel in range(len(panels)):
        top, height, last, again = _U(panels[panel, 0]), _U(panels[panel, 1]), panels[panel, 2], place
        for r in range(height):
            q[r] = 0
        for band in range(first, last):
            row, column, length = _U(bands[band, 0]), _U(bands[band, 1]), _U(bands[band, 2])
            for t in range(length):
                q[row + t] += values[place + t] * p[column + t]
            place += length
        if hermitian:
            for r in range(height):
                out[top + r] = q[r]
                curvature += inner(p[top + r], q[r])
        else:
            for r in range(height):
                curvature += inner(q[r], q[r])
            for band in range(first, last):
                row, column, length = _U(bands[band, 0]), _U(bands[band, 1]), _U(bands[band, 2])
                for t in range(length):
                    out[column + t] += np.conj(values[again + t]) * q[row + t]
                again += length
        first = last
    return curvature


@inlined
def _ask_ahead(indices: Array, k: int, vector: Array) -> None:
    if k + _U(_NEAR) < _U(len(indices)):
        for lane in range(8):
            prefetch(vector, indices[k + _U(_NEAR + lane)])


@inlined
def slices_product(packed: Packed, hermitian: bool, distant: bool, p: Array, out: Array) -> float:
    """`distant` says that the vectors are too long for the cache."""
    slices, indices, values = packed.slices, packed.indices, packed.values[packed.offset :]
    curvature, last = 0.0, _U(0)
    for s in range(len(slices)):
        first, length = last, _U(slices[s, 8])
        last = first + _U(8) * length
        q0 = q1 = q2 = q3 = q4 = q5 = q6 = q7 = zero(p)
        for t in range(length):
            k = first + _U(8) * t
            prefetch(values, k + _U(_AHEAD))
            prefetch(indices, k + _U(_AHEAD))
            if distant and hermitian:
                _ask_ahead(indices, k, p)
            q0 += values[k] * p[indices[k]]
            q1 += values[k + _U(1)] * p[indices[k + _U(1)]]
            q2 += values[k + _U(2)] * p[indices[k + _U(2)]]
            q3 += values[k + _U(3)] * p[indices[k + _U(3)]]
            q4 += values[k + _U(4)] * p[indices[k + _U(4)]]
            q5 += values[k + _U(5)] * p[indices[k + _U(5)]]
            q6 += values[k + _U(6)] * p[indices[k + _U(6)]]
            q7 += values[k + _U(7)] * p[indices[k + _U(7)]]
        q = (q0, q1, q2, q3, q4, q5, q6, q7)
        if hermitian:
            for lane in range(8):
                out[slices[s, lane]] = q[lane]
                curvature += inner(p[slices[s, lane]], q[lane])
            continue
        for lane in range(8):
            curvature += inner(q[lane], q[lane])
        for t in range(length):
            k = first + _U(8) * t
            if distant:  # here, where no other load waits for memory
                _ask_ahead(indices, k, p)
            for lane in range(8):
                out[indices[k + _U(lane)]] += np.conj(values[k + _U(lane)]) * q[lane]
    return curvature


@inlined
def rows_product(matrix: Rows, packed: Packed, hermitian: bool, p: Array, out: Array) -> float:
    pointers, indices, values = matrix
    curvature, one, two, shift = 0.0, _U(1), _U(2), _U(packed.paired)
    for i in packed.rest:
        first, last = _U(pointers[i]), _U(pointers[i + one])
        k, q, other = first, zero(p), zero(p)
        while k + two <= last:  # in pairs, so that one entry need not wait for the last
            q += values[k] * p[indices[k] << shift]
            other += values[k + one] * p[indices[k + one] << shift]
            k += two
        if k < last:
            q += values[k] * p[indices[k] << shift]
        q += other
        if hermitian:
            out[i] = q
            curvature += inner(p[i], q)
            continue
        curvature += inner(q, q)
        for k in range(first, last):
            out[indices[k] << shift] += np.conj(values[k]) * q
    return curvature
