"""The shortest of several minimizers in a box, for small dense problems: a twin of `bounded.shortest`."""

import numpy as np

from nfnet.kernels.compile import summing_inlined, summing_kernel

Array = np.ndarray
_TINY = float(np.finfo(float).tiny)


@summing_inlined
def _dot(u: Array, v: Array, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += u[j] * v[j]
    return total


@summing_inlined
def _take_unit_rows(A: Array, columns: Array, count: int, even: Array) -> int:
    """Copy these columns of A to `even`, with rows of unit length. Returns how many rows are not zero."""
    m = 0
    for i in range(len(A)):
        size = 0.0
        for t in range(count):
            size = max(size, abs(A[i, columns[t]]))
        if size >= _TINY:
            for t in range(count):
                even[m, t] = A[i, columns[t]] / size
            shrink = 1 / np.sqrt(_dot(even[m], even[m], count))
            for t in range(count):
                even[m, t] *= shrink
            m += 1
    return m


@summing_inlined
def _solve_damped(even: Array, free: Array, count: int, damp: float, rows: Array, L: Array, v: Array) -> None:
    """Replace v by (F Fᵀ + damp²)⁻¹ v, for the `free` columns F. Gram-Schmidt on [F, damp I] gives L."""
    m = len(v)
    for i in range(m):
        row = rows[i]
        for t in range(count):
            row[t] = even[i, free[t]]
        for t in range(i):
            row[count + t] = 0.0
        row[count + i] = damp
        for earlier in range(i):
            unit, width = rows[earlier], count + earlier + 1
            part = L[i, earlier] = _dot(row, unit, width)
            for t in range(width):
                row[t] -= part * unit[t]
        L[i, i] = np.sqrt(_dot(row, row, count + i + 1))
        for t in range(count + i + 1):
            row[t] *= 1 / L[i, i]
        v[i] = (v[i] - _dot(L[i], v, i)) / L[i, i]
    for i in range(m - 1, -1, -1):
        v[i] /= L[i, i]
        for t in range(i):
            v[t] -= L[i, t] * v[i]


@summing_inlined
def _slope(vectors: Array, n: int, length: float) -> float:
    y, lower, upper, unclipped, change = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    total = 0.0
    for t in range(n):
        total += (y[t] - min(max(unclipped[t] + length * change[t], lower[t]), upper[t])) * change[t]
    return total


@summing_inlined
def _best_length(vectors: Array, n: int, lengths: Array) -> float:
    """Narrow the lengths at which a bound is met down to two, between which the slope is linear."""
    last = _slope(vectors, n, 1.0)
    if last >= 0:
        return 1.0
    unclipped, change = vectors[3], vectors[4]
    for t in range(n):
        lengths[t] = (vectors[1, t] - unclipped[t]) / change[t]
        lengths[n + t] = (vectors[2, t] - unclipped[t]) / change[t]
    before, after = 0.0, 1.0
    first = _slope(vectors, n, 0.0)
    count = 2 * n
    while first > 0:
        kept = 0
        for t in range(count):
            if before < lengths[t] < after:
                lengths[kept] = lengths[t]
                kept += 1
        if kept == 0:
            return before + (after - before) * first / (first - last)
        count = kept
        middle = lengths[count // 2]
        slope = _slope(vectors, n, middle)
        if slope > 0:
            before, first = middle, slope
        else:
            after, last = middle, slope
    return 0.0


@summing_kernel
def shorten(
    first: int,
    last: int,
    As: Array,
    owners: Array,
    lowers: Array,
    uppers: Array,
    tied: Array,
    levels: tuple[int, float, float, float],
    xs: Array,
    matrices: Array,
    vectors: Array,
    places: Array,
) -> None:
    """Replace these rows of `xs`. `owners` says which A each has.

    `levels` has the most steps, the rounding, the damping and the least damping. `matrices` is (3, m, m + n),
    `vectors` (7, m + 2 n), and `places` (2, n).
    """
    most_steps, rounding, damping, least_damping = levels
    even, columns, free = matrices[0], places[0], places[1]
    y, lower, upper, unclipped, change = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for problem in range(first, last):
        x = xs[problem]
        n = 0
        for j in range(len(x)):
            if tied[problem, j]:
                columns[n] = j
                y[n], lower[n], upper[n] = x[j], lowers[problem, j], uppers[problem, j]
                unclipped[n] = 0.0
                n += 1
        missed = vectors[5, : _take_unit_rows(As[owners[problem]], columns, n, even)]
        for _ in range(most_steps):
            count = 0
            for t in range(n):
                x[columns[t]] = min(max(unclipped[t], lower[t]), upper[t])
                change[t] = y[t] - x[columns[t]]
                if lower[t] <= unclipped[t] <= upper[t]:
                    free[count] = t
                    count += 1
            for i in range(len(missed)):
                missed[i] = _dot(even[i], change, n)
            share = np.sqrt(_dot(missed, missed, len(missed)) / _dot(y, y, n))
            if not share > rounding:
                break
            damp = max(damping * share, least_damping)
            _solve_damped(even, free, count, damp, matrices[1], matrices[2], missed)
            for t in range(n):
                change[t] = 0.0
            for i in range(len(missed)):
                for t in range(n):
                    change[t] += missed[i] * even[i, t]
            length = _best_length(vectors, n, vectors[6])
            for t in range(n):
                unclipped[t] += length * change[t]
