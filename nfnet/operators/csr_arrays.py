"""Compiled loops on the CSR arrays of one sparse matrix. Each function allocates a result and calls a kernel.

The kernels are imported on first use, since a dense solve should not wait for Numba to load.
"""

from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch

#: These are the row pointers, the column indices and the values. Kernels take them as a plain tuple.
CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]


class LineSums(NamedTuple):
    """What one pass over the entries a_ij tells about each row and column."""

    column_squares: np.ndarray  # Σ_i |a_ij|²
    diagonal: np.ndarray  # a_ii
    row_largest: np.ndarray  # max_j |a_ij|
    row_sizes: np.ndarray  # Σ_j |a_ij|
    row_sums: np.ndarray  # |Σ_j a_ij|


@cache
def _products() -> ModuleType:
    """Import the kernels for products once, since an import statement in every product would cost time."""
    from nfnet.kernels import products

    return products


def _for_kernel(factors: np.ndarray | None) -> np.ndarray:
    """A kernel takes an empty array for factors that are all 1."""
    return np.empty(0) if factors is None else factors.ravel()


def product(matrix: CsrArrays, adjoint: bool, v: np.ndarray, length: int) -> np.ndarray:
    """Return A v or Aᴴ v, which has this length."""
    return _products().product(matrix, adjoint, v, length, torch.get_num_threads())


def adjoint(matrix: CsrArrays, columns: int) -> CsrArrays:
    """Return Aᴴ, for an A with this many columns."""
    _, indices, values = matrix
    new_pointers = np.zeros(
        columns + 2, indices.dtype
    )  # The kernel needs one spare pointer for its counting.
    new_indices = np.empty_like(indices)
    new_values = np.empty_like(values)
    _products().conjugate_transpose(matrix, (new_pointers, new_indices, new_values))
    return new_pointers[:-1], new_indices, new_values


def line_sums(matrix: CsrArrays, shape: tuple[int, int], rows: np.ndarray | None = None) -> LineSums:
    """Return the sums of A, or of diag(rows) A."""
    from nfnet.kernels import entries

    m, n = shape
    _, _, values = matrix
    column_squares = np.zeros(n)
    diagonal = np.zeros(min(m, n), values.dtype)
    by_row = np.empty((3, m))
    entries.line_sums(matrix, _for_kernel(rows), column_squares, diagonal, by_row)
    return LineSums(
        column_squares=column_squares,
        diagonal=diagonal,
        row_largest=by_row[0],
        row_sizes=by_row[1],
        row_sums=by_row[2],
    )


def scaled_values(matrix: CsrArrays, rows: np.ndarray | None, columns: np.ndarray | None) -> np.ndarray:
    """Return the values of diag(rows) A diag(columns)."""
    from nfnet.kernels import entries

    _, _, values = matrix
    scaled = np.empty_like(values)
    entries.scale_entries(matrix, _for_kernel(rows), _for_kernel(columns), scaled)
    return scaled


def is_nearly_hermitian(matrix: CsrArrays, scale: np.ndarray, tolerance: float) -> bool:
    """Tell whether H = diag(scale) A diag(scale) has ‖H - Hᴴ‖ ≤ tolerance ‖H‖, in the Frobenius norm."""
    from nfnet.kernels import entries

    pointers, _, _ = matrix
    return entries.nearly_hermitian(matrix, scale, pointers.copy(), tolerance)


def strict_lower(matrix: CsrArrays) -> CsrArrays:
    """Return the entries below the diagonal."""
    from nfnet.kernels import entries

    pointers, indices, values = matrix
    new_pointers = np.zeros_like(pointers)
    # Given no room for entries, the kernel only counts them.
    entries.strict_lower(matrix, (new_pointers, np.empty(0, indices.dtype), np.empty(0, values.dtype)))
    count = new_pointers[-1]
    lower = (new_pointers, np.empty(count, indices.dtype), np.empty(count, values.dtype))
    entries.strict_lower(matrix, lower)
    return lower
