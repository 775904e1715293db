"""What one or two passes over a sparse matrix's entries tell."""

import numpy as np

from nfnet.kernels.arrays import Array, Rows, signed, unsigned
from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import inner, prefetch, zero

#: Where the unknowns are in no order, each entry's column is a cache miss. The loops start to fetch it this
#: many entries ahead.
_AHEAD = signed(32)
#: `join_parts` fetches a column's parent, and later that parent's own.
_PARENT_AHEAD = signed(48)
_GRANDPARENT_AHEAD = signed(24)


@inlined
def _column_ahead(indices: Array, k: int, distance: int) -> int:
    """Return the column of entry k + distance, or of the last entry."""
    return indices[min(unsigned(k) + unsigned(distance), unsigned(len(indices) - 1))]


@kernel
def line_sums(matrix: Rows, row_scale: Array, column_squares: Array, diagonal: Array, by_row: Array) -> None:
    """Sum along the rows and columns of diag(row_scale) A, or of A if `row_scale` is empty.

    `column_squares` and `diagonal` come as zeros. The three rows of `by_row` receive max |A_ij|, Σ |A_ij| and
    |Σ A_ij| over j.
    """
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        factor = row_scale[i] if len(row_scale) else 1.0
        largest = 0.0
        sizes = 0.0
        total = zero(values)
        for k in range(pointers[i], pointers[i + 1]):
            prefetch(column_squares, _column_ahead(indices, k, _AHEAD))
            value = values[k] * factor
            column_squares[indices[k]] += inner(value, value)
            largest = max(largest, abs(value))
            sizes += abs(value)
            total += value
            if indices[k] == i:
                diagonal[i] = value
        by_row[0, i] = largest
        by_row[1, i] = sizes
        by_row[2, i] = abs(total)


@kernel
def nearly_hermitian(matrix: Rows, scale: Array, cursor: Array, tolerance: float) -> bool:
    """Return whether H = S A S has ‖H - Hᴴ‖ ≤ tolerance ‖H‖ in the Frobenius norm, for S = diag(scale).

    The rows must be sorted. `cursor` comes as a copy of the pointers, and marks each row's first entry that
    has not been compared with its mirror image. The answer may be no for an H with entries above 1, which is
    not positive definite if its diagonal is 1.
    """
    pointers, indices, values = matrix
    asymmetry = 0.0  # ‖H - Hᴴ‖²
    squares = 0.0  # ‖H‖², if H is nearly Hermitian
    for i in range(len(scale)):
        for k in range(cursor[i], pointers[i + 1]):
            j = indices[k]
            entry = values[k] * (scale[i] * scale[j])
            squares += inner(entry, entry) * (2 if j > i else 1)
            if j == i:
                entry = (entry - np.conj(entry)) * 0.5**0.5  # It has no mirror image, but counts twice below.
            elif j > i:
                while cursor[j] < pointers[j + 1] and indices[cursor[j]] < i:
                    unmatched = values[cursor[j]] * (scale[indices[cursor[j]]] * scale[j])
                    asymmetry += 2 * inner(unmatched, unmatched)
                    cursor[j] += 1
                if cursor[j] < pointers[j + 1] and indices[cursor[j]] == i:
                    entry -= np.conj(values[cursor[j]]) * (scale[i] * scale[j])
                    cursor[j] += 1
            asymmetry += 2 * inner(entry, entry)
        if not asymmetry <= tolerance**2 * len(values):  # Most unsymmetric matrices soon end here.
            return False
    return asymmetry <= tolerance**2 * squares


@kernel
def scale_entries(matrix: Rows, row_scale: Array, column_scale: Array, scaled: Array) -> None:
    """Write the values of diag(row_scale) A diag(column_scale). An empty scale stands for ones."""
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            value = values[k] * row_scale[i] if len(row_scale) else values[k]
            scaled[k] = value * column_scale[indices[k]] if len(column_scale) else value


@kernel
def strict_lower(matrix: Rows, lower: Rows) -> None:
    """Write the pointers of the strict lower triangle, and its entries unless their arrays are empty."""
    pointers, indices, values = matrix
    lower_pointers, lower_indices, lower_values = lower
    used = unsigned(0)
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            if indices[k] < i:
                if len(lower_values):
                    lower_indices[used] = indices[k]
                    lower_values[used] = values[k]
                used += unsigned(1)
        lower_pointers[i + 1] = used


@kernel
def join_parts(matrix: Rows, least: Array, parts: Array) -> None:
    """Label each column with the first column of its connected component, by union-find with path halving.

    Row i connects the columns of its entries that are larger than ``least[i]``. Until the last loop, `parts`
    holds each column's parent in a forest, and no parent comes after its child.
    """
    pointers, indices, values = matrix
    for j in range(len(parts)):
        parts[j] = j
    for i in range(len(least)):
        row_root = -1
        for k in range(pointers[i], pointers[i + 1]):
            prefetch(parts, _column_ahead(indices, k, _PARENT_AHEAD))
            prefetch(parts, parts[_column_ahead(indices, k, _GRANDPARENT_AHEAD)])
            if abs(values[k]) > least[i]:
                root = signed(parts[indices[k]])
                while parts[root] != root:
                    parts[root] = parts[parts[root]]
                    root = signed(parts[root])
                parts[indices[k]] = root
                if row_root >= 0 and row_root != root:
                    parts[max(row_root, root)] = min(row_root, root)
                row_root = root if row_root < 0 else min(row_root, root)
    for j in range(len(parts)):
        parts[j] = parts[parts[j]]
