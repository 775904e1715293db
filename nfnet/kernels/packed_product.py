"""The share of N p that comes from some `Packed` rows of A. Each function returns its share of pᴴN p.

If `hermitian`, N is A, and a function sets its rows of `out`. Otherwise N is AᴴA, and a function adds Aᴴ q to
`out` while the rows that gave q = A p are still in the cache.
"""

import numpy as np

from nfnet.kernels.arrays import Array, Rows, unsigned
from nfnet.kernels.compile import inlined, summing_inlined
from nfnet.kernels.lanes import WIDTH, inner, prefetch, zero
from nfnet.kernels.packing import BANDS_END, COLUMN, HEIGHT, LENGTH, ROW, TOP, Packed

#: The matrix is fetched this many entries ahead. Among scattered reads the processor does not look that far.
_MATRIX_AHEAD = 256
#: A vector that is too long for the cache is fetched at the columns of the entries this far ahead.
_VECTOR_AHEAD = 128


@summing_inlined
def panels_product(packed: Packed, hermitian: bool, p: Array, out: Array, q: Array) -> float:
    """Multiply by the panels. `q` is work space for one panel's rows of A p."""
    panels = packed.panels
    bands = packed.bands
    values = packed.values
    curvature = 0.0
    first = 0
    place = unsigned(0)
    for panel in range(len(panels)):
        top = unsigned(panels[panel, TOP])
        height = unsigned(panels[panel, HEIGHT])
        last = panels[panel, BANDS_END]
        adjoint_place = place
        for r in range(height):
            q[r] = 0
        for band in range(first, last):
            row = unsigned(bands[band, ROW])
            column = unsigned(bands[band, COLUMN])
            length = unsigned(bands[band, LENGTH])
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
                row = unsigned(bands[band, ROW])
                column = unsigned(bands[band, COLUMN])
                length = unsigned(bands[band, LENGTH])
                for t in range(length):
                    out[column + t] += np.conj(values[adjoint_place + t]) * q[row + t]
                adjoint_place += length
        first = last
    return curvature


@inlined
def _fetch_ahead(indices: Array, k: int, vector: Array) -> None:
    if k + unsigned(_VECTOR_AHEAD) < unsigned(len(indices)):
        for lane in range(WIDTH):
            prefetch(vector, indices[k + unsigned(_VECTOR_AHEAD + lane)])


@inlined
def slices_product(packed: Packed, hermitian: bool, distant: bool, p: Array, out: Array) -> float:
    """Multiply by the slices. `distant` says that they reach all over vectors too long for the cache."""
    slices = packed.slices
    indices = packed.indices
    values = packed.values[packed.offset :]
    curvature = 0.0
    last = unsigned(0)
    for s in range(len(slices)):
        first = last
        length = unsigned(slices[s, WIDTH])
        last = first + unsigned(WIDTH) * length
        # Eight variables stay in registers, which the entries of an array would not.
        q0 = zero(p)
        q1 = zero(p)
        q2 = zero(p)
        q3 = zero(p)
        q4 = zero(p)
        q5 = zero(p)
        q6 = zero(p)
        q7 = zero(p)
        for t in range(length):
            k = first + unsigned(WIDTH) * t
            prefetch(values, k + unsigned(_MATRIX_AHEAD))
            prefetch(indices, k + unsigned(_MATRIX_AHEAD))
            if distant and hermitian:
                _fetch_ahead(indices, k, p)
            q0 += values[k] * p[indices[k]]
            q1 += values[k + unsigned(1)] * p[indices[k + unsigned(1)]]
            q2 += values[k + unsigned(2)] * p[indices[k + unsigned(2)]]
            q3 += values[k + unsigned(3)] * p[indices[k + unsigned(3)]]
            q4 += values[k + unsigned(4)] * p[indices[k + unsigned(4)]]
            q5 += values[k + unsigned(5)] * p[indices[k + unsigned(5)]]
            q6 += values[k + unsigned(6)] * p[indices[k + unsigned(6)]]
            q7 += values[k + unsigned(7)] * p[indices[k + unsigned(7)]]
        q = (q0, q1, q2, q3, q4, q5, q6, q7)
        if hermitian:
            for lane in range(WIDTH):
                out[slices[s, lane]] = q[lane]
                curvature += inner(p[slices[s, lane]], q[lane])
            continue
        for lane in range(WIDTH):
            curvature += inner(q[lane], q[lane])
        for t in range(length):
            k = first + unsigned(WIDTH) * t
            if distant:  # This is the better place, since no other load waits for memory here.
                _fetch_ahead(indices, k, p)
            for lane in range(WIDTH):
                out[indices[k + unsigned(lane)]] += np.conj(values[k + unsigned(lane)]) * q[lane]
    return curvature


@inlined
def rows_product(matrix: Rows, packed: Packed, hermitian: bool, p: Array, out: Array) -> float:
    """Multiply by the rest of the rows."""
    pointers, indices, values = matrix
    one = unsigned(1)
    two = unsigned(2)
    shift = unsigned(packed.paired)
    curvature = 0.0
    for i in packed.rest:
        first = unsigned(pointers[i])
        last = unsigned(pointers[i + one])
        k = first
        q = zero(p)
        odd_terms = zero(p)  # With two sums, an addition need not wait for the one before.
        while k + two <= last:
            q += values[k] * p[indices[k] << shift]
            odd_terms += values[k + one] * p[indices[k + one] << shift]
            k += two
        if k < last:
            q += values[k] * p[indices[k] << shift]
        q += odd_terms
        if hermitian:
            out[i] = q
            curvature += inner(p[i], q)
            continue
        curvature += inner(q, q)
        for k in range(first, last):
            out[indices[k] << shift] += np.conj(values[k]) * q
    return curvature
