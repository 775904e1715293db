"""A QR factorization of some columns of A, which Givens rotations update as columns come and go.

The table is Qᵀ [A, c], where c is b less the part of the unknowns that are not basic. Its columns are
permuted so that the k basic ones come first, and these form a triangle. Below row k it holds what the basic
columns leave of the other columns and of c. Beside each entry goes its variance: the mean square of the
numbers that it was summed from, to which its rounding is proportional. So a heavy row hides no light one.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.compile import summing_inlined

Array = np.ndarray
# Below this length a sum of squares loses digits to underflow, as it does in the tails of a narrow blur.
_SQUARES_UNDERFLOW = 1e-140


class Table(NamedTuple):
    #: Both are ``(m, n + 1)``, with c as the last column.
    entries: Array
    variances: Array
    #: The unknown that each column belongs to.
    unknowns: Array


class ColumnFit(NamedTuple):
    """The least-squares fit of one column of the table by the k basic columns."""

    #: The first k entries count.
    coefficients: Array
    #: The variances of what the fit leaves of the column. The entries from k on count.
    variances: Array


@summing_inlined
def _span(first: int, last: int) -> range:
    """An unsigned index needs no test for a negative value, which saves a tenth of a small problem's time."""
    return range(np.uint64(first), np.uint64(last))


@summing_inlined
def _rows_from(table: Table, k: int) -> range:
    return _span(k, len(table.entries))


@summing_inlined
def fill(table: Table, A: Array, b: Array, x: Array) -> None:
    """Begin with no basic column, so that c = b - A x."""
    m, n = A.shape
    for i in range(m):
        c = b[i]
        variance = c * c
        for j in range(n):
            table.entries[i, j] = A[i, j]
            table.variances[i, j] = A[i, j] ** 2
            c -= A[i, j] * x[j]
            variance += (A[i, j] * x[j]) ** 2
        table.entries[i, n] = c
        table.variances[i, n] = variance
    for j in range(n):
        table.unknowns[j] = j


@summing_inlined
def _rotate(table: Table, pivot: int, row: int) -> None:
    """Rotate two rows so that `row` has a zero below the diagonal entry of `pivot`."""
    entries = table.entries
    variances = table.variances
    if entries[row, pivot] == 0:
        return
    length = np.sqrt(entries[pivot, pivot] ** 2 + entries[row, pivot] ** 2)
    if length < _SQUARES_UNDERFLOW:
        length = np.hypot(entries[pivot, pivot], entries[row, pivot])
    cosine = entries[pivot, pivot] / length
    sine = entries[row, pivot] / length
    for j in _span(pivot, entries.shape[1]):  # Both rows are zero further left, but not their variances.
        above = entries[pivot, j]
        below = entries[row, j]
        entries[pivot, j] = cosine * above + sine * below
        entries[row, j] = cosine * below - sine * above
    for j in range(entries.shape[1]):
        above = variances[pivot, j]
        below = variances[row, j]
        variances[pivot, j] = cosine * cosine * above + sine * sine * below
        variances[row, j] = cosine * cosine * below + sine * sine * above
    entries[row, pivot] = 0.0


@summing_inlined
def _swap(values: Array, first: int, second: int) -> None:
    kept = values[first]
    values[first] = values[second]
    values[second] = kept


@summing_inlined
def _swap_columns(table: Table, first: int, second: int) -> None:
    _swap(table.unknowns, first, second)
    for i in range(len(table.entries)):
        _swap(table.entries[i], first, second)
        _swap(table.variances[i], first, second)


@summing_inlined
def add_to_c(table: Table, column: int, factor: float) -> None:
    for i in range(len(table.entries)):
        table.entries[i, -1] += factor * table.entries[i, column]
        table.variances[i, -1] += factor * factor * table.variances[i, column]


@summing_inlined
def add_basic_column(table: Table, k: int, column: int) -> None:
    """Move a column to place k, and extend the triangle by it."""
    _swap_columns(table, k, column)
    for row in range(k + 1, len(table.entries)):
        _rotate(table, k, row)


@summing_inlined
def remove_basic_column(table: Table, k: int, column: int) -> None:
    """Move a column to place k - 1, and restore the triangle of the others."""
    for t in range(column, k - 1):
        _swap_columns(table, t, t + 1)
        _rotate(table, t, t + 1)


@summing_inlined
def fit_column(table: Table, k: int, column: int, fit: ColumnFit) -> None:
    """Find the coefficients by back substitution, and then the variances."""
    entries = table.entries
    coefficients = fit.coefficients
    for i in range(k - 1, -1, -1):
        total = entries[i, column]
        for t in _span(i + 1, k):
            total -= entries[i, t] * coefficients[t]
        coefficients[i] = total / entries[i, i]
    for i in _rows_from(table, k):
        total = table.variances[i, column]
        for t in range(k):
            total += table.variances[i, t] * coefficients[t] * coefficients[t]
        fit.variances[i] = total


@summing_inlined
def is_independent(table: Table, k: int, column: int, fit: ColumnFit, level: float) -> bool:
    """Whether its fit leaves more of a column than relative errors of this `level` in the data could."""
    found = False
    for i in _rows_from(table, k):
        found |= table.entries[i, column] ** 2 > level * level * fit.variances[i]
    return found


@summing_inlined
def find_descent(table: Table, k: int, descent: Array) -> None:
    """Compute Aᵀ(b - A x) in the order of the columns, where the basic unknowns are at their minimum."""
    for j in range(len(descent)):
        descent[j] = 0.0
    for i in _rows_from(table, k):
        residual = table.entries[i, -1]
        for j in range(len(descent)):
            descent[j] += table.entries[i, j] * residual


@summing_inlined
def descent_deviation(table: Table, k: int, column: int, fit: ColumnFit, c_fit: ColumnFit) -> float:
    """Return the size to which the rounding of a column's descent is proportional."""
    entries = table.entries
    total = 0.0
    for i in _rows_from(table, k):
        total += fit.variances[i] * entries[i, -1] ** 2 + c_fit.variances[i] * entries[i, column] ** 2
    return np.sqrt(total)
