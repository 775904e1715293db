"""Arrays from files, checked and turned into tensors."""

import warnings
from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse

from nfnet.io.source import Source
from nfnet.torch_support import internals

Array: TypeAlias = np.ndarray | sparse.sparray

#: These are NumPy's codes for the kinds of dtype that are numbers: bool, int, unsigned, float and complex.
NUMERIC_KINDS = "biufc"
# A float64 holds every integer up to this one. Larger ones are rounded, which the user is told.
_LARGEST_EXACT_INTEGER = 2**53


def stored_values(array: Array) -> np.ndarray:
    """Return a dense array as it is, and of a sparse array the values that it stores."""
    return array if isinstance(array, np.ndarray) else array.data


def as_matrix(source: Source, array: Array) -> Array:
    """Return a matrix as it is, and a vector or a scalar as one column."""
    if array.ndim > 2:
        raise source.error(f"holds an array of shape {array.shape}; save a matrix, with two dimensions")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def checked(source: Source, array: Array | torch.Tensor) -> Array:
    """Return a file's array as a floating-point NumPy array or SciPy CSR array.

    The array is refused unless it holds finite numbers and is within the size limit. bfloat16, which NumPy
    lacks, comes out as float32.
    """
    with source.parsing("array"):
        if isinstance(array, torch.Tensor):
            _require_tensor(source, array)
            array = from_tensor(array)
        if array.dtype.kind not in NUMERIC_KINDS:
            raise source.error(f"holds {array.dtype.name} values; save a plain array of numbers")
        if sparse.issparse(array):
            array = _safe_csr(source, array)
        array = _floating(source, array)
    not_finite = ~np.isfinite(stored_values(array))
    if not_finite.any():
        raise source.error(f"holds NaN or infinity at {_first_place(array, not_finite)}; replace it")
    return array


def _first_place(array: Array, flagged: np.ndarray) -> str:
    """Say in words where the first flagged one of the array's stored values stands."""
    first = flagged.argmax()
    if isinstance(array, np.ndarray):
        position = list(np.unravel_index(first, flagged.shape))
    else:
        position = [indices[first] for indices in array.tocoo().coords]
    if not position:
        return "its only entry"
    axes = ["batch"] * (len(position) - 2) + ["row", "column"][: len(position)]
    return ", ".join(f"{axis} {index + 1}" for axis, index in zip(axes, position, strict=True))


def _require_tensor(source: Source, tensor: torch.Tensor) -> None:
    """Refuse a tensor beyond the size limit. A view with a stride of 0 can be far larger than its file."""
    parts = [tensor] if tensor.layout == torch.strided else _sparse_parts(tensor)
    for part in parts:
        source.require_dense(part.shape, part.element_size())


def _sparse_parts(tensor: torch.Tensor) -> list[torch.Tensor]:
    """Return the values and indices as stored. torch's conversions would use a file's indices unchecked."""
    if tensor.layout == torch.sparse_coo:
        return [internals.coo_values(tensor), internals.coo_indices(tensor)]
    if tensor.layout == torch.sparse_csr:
        return [tensor.values(), tensor.col_indices(), tensor.crow_indices()]
    if tensor.layout == torch.sparse_csc:
        return [tensor.values(), tensor.row_indices(), tensor.ccol_indices()]
    raise ValueError("only the COO, CSR and CSC layouts are supported")


def _safe_csr(source: Source, matrix: sparse.sparray) -> sparse.csr_array:
    """Convert a sparse matrix to CSR without duplicates. A sparse vector becomes one column."""
    m, n = matrix.shape if matrix.ndim > 1 else (matrix.shape[0], 1)
    source.require_sparse(m, n, entries=0)
    _check_indices(matrix)
    matrix = _floating(source, matrix)  # This comes first, since adding duplicates overflows narrow integers.
    if matrix.ndim == 1:
        matrix = matrix.tocoo().reshape(-1, 1)
    result = sparse.csr_array(matrix)
    result.sum_duplicates()
    return result


def _check_indices(matrix: sparse.sparray) -> None:
    """Raise on bad indices, on which SciPy's compiled conversions would write out of bounds."""
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # The full check skips this if the last is 0.
            raise ValueError("index pointers out of order")
    if matrix.format == "bsr" and any(np.remainder(matrix.shape, matrix.blocksize)):
        raise ValueError("blocks do not fit the shape")
    if matrix.format == "dia" and (abs(matrix.offsets.astype(float)) > max(matrix.shape)).any():
        raise ValueError("a diagonal lies outside the matrix")


def _floating(source: Source, array: Array) -> Array:
    """Convert to a dtype that torch has, and note if that rounds. A sparse array may be changed in place."""
    dtype = array.dtype
    is_long_double = dtype.type in (np.longdouble, np.clongdouble)
    if dtype.kind in "fc" and not is_long_double:
        return array if dtype.isnative else array.astype(dtype.newbyteorder("="))
    if is_long_double or _has_huge_integers(stored_values(array)):
        source.note(f"rounded its {dtype.name} values to double precision")
    target = np.complex128 if dtype.kind == "c" else np.float64
    if isinstance(array, np.ndarray):
        return array.astype(target)
    array.data = array.data.astype(target)
    return array


def _has_huge_integers(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iu" or values.size == 0:
        return False
    return max(int(values.max()), -int(values.min())) > _LARGEST_EXACT_INTEGER


def from_tensor(tensor: torch.Tensor) -> Array:
    """Convert a dense tensor to a NumPy array, or a sparse one to a SciPy array."""
    tensor = tensor.detach().cpu()
    if tensor.layout == torch.strided:
        if tensor.dtype == torch.bfloat16:
            tensor = tensor.float()
        return tensor.numpy(force=True)
    parts = [from_tensor(part).copy() for part in _sparse_parts(tensor)]
    values = parts[0]
    if values.dtype == np.float16:  # SciPy has no sparse arrays in half precision.
        values = values.astype(np.float32)
    indices = parts[1]
    shape = tuple(tensor.shape)
    if tensor.layout == torch.sparse_coo:
        return sparse.coo_array((values, tuple(indices)), shape=shape)
    pointers = parts[2]
    compressed = sparse.csr_array if tensor.layout == torch.sparse_csr else sparse.csc_array
    return compressed((values, indices, pointers), shape=shape)


def to_tensor(array: Array) -> torch.Tensor:
    """Convert an array that `checked` returned, or a part of one, to a dense or sparse CSR tensor."""
    if isinstance(array, np.ndarray):
        return torch.from_numpy(np.require(array, requirements=["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"]))
    array.sum_duplicates()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(
            torch.from_numpy(array.indptr.astype(np.int64)),
            torch.from_numpy(array.indices.astype(np.int64)),
            to_tensor(array.data),
            array.shape,
            check_invariants=False,
        )
