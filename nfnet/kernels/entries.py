"""What one or two passes over a sparse matrix's entries tell."""

import numpy as np

from nfnet.kernels.compile import kernel
from nfnet.kernels.lanes import inner

Array = np.ndarray
Rows = tuple[Array, Array, Array]


@kernel
def line_sums(matrix: Rows, rows: Array, column_squares: Array, diagonal: Array, row_sizes: Array) -> None:
    """Of diag(rows) A, or of A if `rows` is empty. The first two results come as zeros."""
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        factor, size = rows[i] if len(rows) else 1.0, 0.0
        for k in range(pointers[i], pointers[i + 1]):
            value = values[k] * factor
            column_squares[indices[k]] += inner(value, value)
            size = max(size, abs(value.real) + abs(value.imag))
            if indices[k] == i:
                diagonal[i] = value
        row_sizes[i] = size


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
