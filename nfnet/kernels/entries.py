"""What one or two passes over a sparse matrix's entries tell."""

from typing import Any

import numpy as np

from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import inner, prefetch, zero

Array = np.ndarray
Rows = tuple[Array, Array, Array]


@inlined
def _ahead(indices: Array, k: int, distance: int) -> int:
    """A later entry's column. Where the unknowns are in no order, each is a cache miss worth starting now."""
    return indices[min(np.uint64(k) + np.uint64(distance), np.uint64(len(indices) - 1))]


@kernel
def line_sums(matrix: Rows, rows: Array, column_squares: Array, diagonal: Array, by_row: Array) -> None:
    """Of diag(rows) A, or of A if `rows` is empty. The first two results come as zeros.

    `by_row` receives each row's largest size, the sum of its sizes, and the size of its sum.
    """
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        factor, largest, sizes, total = rows[i] if len(rows) else 1.0, 0.0, 0.0, zero(values)
        for k in range(pointers[i], pointers[i + 1]):
            prefetch(column_squares, _ahead(indices, k, 32))
            value = values[k] * factor
            column_squares[indices[k]] += inner(value, value)
            largest, sizes, total = max(largest, abs(value)), sizes + abs(value), total + value
            if indices[k] == i:
                diagonal[i] = value
        by_row[0, i], by_row[1, i], by_row[2, i] = largest, sizes, abs(total)


@kernel
def nearly_hermitian(matrix: Rows, scale: Array, cursor: Array, tolerance: float) -> bool:
    """Whether H = S A S has ‖H - Hᴴ‖ ≤ tolerance ‖H‖, in the Frobenius norm. `cursor` copies the pointers.

    It may say no for an H with entries above 1, which is not positive definite if its diagonal is 1.
    """
    pointers, indices, values = matrix
    gap = size = 0.0
    for i in range(len(scale)):
        # Earlier rows have moved the cursor past the entries that they match, or that have no match.
        for k in range(cursor[i], pointers[i + 1]):
            j = indices[k]
            entry = values[k] * (scale[i] * scale[j])
            size += inner(entry, entry) * (1 + (j > i))
            if j == i:
                entry = (entry - np.conj(entry)) * 0.5**0.5
            elif j > i:
                while cursor[j] < pointers[j + 1] and indices[cursor[j]] < i:
                    lone = values[cursor[j]] * (scale[indices[cursor[j]]] * scale[j])
                    gap += 2 * inner(lone, lone)
                    cursor[j] += 1
                if cursor[j] < pointers[j + 1] and indices[cursor[j]] == i:
                    entry -= np.conj(values[cursor[j]]) * (scale[i] * scale[j])
                    cursor[j] += 1
            gap += 2 * inner(entry, entry)
        if not gap <= tolerance**2 * len(values):
            return False
    return gap <= tolerance**2 * size


@kernel
def scale_entries(matrix: Rows, rows: Array, columns: Array, scaled: Array) -> None:
    """Write the values of diag(rows) A diag(columns). An empty array of factors stands for ones."""
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            value = values[k] * rows[i] if len(rows) else values[k]
            scaled[k] = value * columns[indices[k]] if len(columns) else value


@kernel
def strict_lower(matrix: Rows, lower: Rows) -> None:
    """Write the pointers of the strict lower triangle, and its entries if there is room for them."""
    pointers, indices, values = matrix
    ends, columns, entries = lower
    used = np.uint64(0)
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            if indices[k] < i:
                if len(entries):
                    columns[used], entries[used] = indices[k], values[k]
                used += np.uint64(1)
        ends[i + 1] = used


@kernel
def join_parts(matrix: Rows, least: Array, parts: Array) -> None:
    """Label each column with the first of its connected part. A row joins its entries above its `least`."""
    pointers, indices, values = matrix
    for j in range(len(parts)):
        parts[j] = j
    for i in range(len(least)):
        root: Any = -1
        for k in range(pointers[i], pointers[i + 1]):
            prefetch(parts, _ahead(indices, k, 48))
            prefetch(parts, parts[_ahead(indices, k, 24)])
            if abs(values[k]) > least[i]:
                other: Any = np.int64(parts[indices[k]])
                while parts[other] != other:
                    parts[other] = parts[parts[other]]
                    other = np.int64(parts[other])
                parts[indices[k]] = other
                if root >= 0 and root != other:
                    parts[max(root, other)] = min(root, other)
                root = other if root < 0 else min(root, other)
    for j in range(len(parts)):
        parts[j] = parts[parts[j]]
