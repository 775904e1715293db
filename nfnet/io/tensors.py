"""Arrays from files, checked and turned into tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nfnet.io.source import Source
from nfnet.torch_support import internals

_LARGEST_EXACT_INTEGER = 2**53


def checked(source: Source, array: Any) -> Any:
    """A floating-point NumPy array or SciPy CSR array of finite numbers, within the size limit.

    bfloat16, which NumPy lacks, comes out as float32.
    """
    with source.parsing("array"):
        if isinstance(array, torch.Tensor):
            _require_tensor(source, array)
            array = from_tensor(array)
        if array.dtype.kind not in "biufc":
            raise source.error(f"holds {array.dtype.name} values; save a plain array of numbers")
        if sparse.issparse(array):
            array = _safe_csr(source, array)
        array = _floating(source, array)
    bad = ~np.isfinite(array.data if sparse.issparse(array) else array)
    if bad.any():
        position = np.unravel_index(bad.argmax(), bad.shape)
        if sparse.issparse(array):
            position = tuple(axis[position[0]] for axis in array.tocoo().coords)
        place = ", ".join(f"{axis} {i + 1}" for axis, i in zip(_axes(len(position)), position, strict=True))
        raise source.error(f"holds NaN or infinity at {place or 'its only entry'}; replace it")
    return array


def _axes(count: int) -> list[str]:
    return ["batch"] * (count - 2) + ["row", "column"][:count]


def _require_tensor(source: Source, tensor: torch.Tensor) -> None:
    """A view with stride 0 can be far larger than its file."""
    for part in [tensor] if tensor.layout == torch.strided else _sparse_parts(tensor):
        source.require_dense(part.shape, part.element_size())


def _sparse_parts(tensor: torch.Tensor) -> list[torch.Tensor]:
    """The values and indices as stored. torch's conversions would use a file's indices unchecked."""
    if tensor.layout == torch.sparse_coo:
        return [internals.coo_values(tensor), internals.coo_indices(tensor)]
    if tensor.layout == torch.sparse_csr:
        return [tensor.values(), tensor.col_indices(), tensor.crow_indices()]
    if tensor.layout == torch.sparse_csc:
        return [tensor.values(), tensor.row_indices(), tensor.ccol_indices()]
    raise ValueError("only the COO, CSR and CSC layouts are supported")


def _safe_csr(source: Source, matrix: Any) -> sparse.csr_array:
    """SciPy's compiled conversions trust their indices, and write out of bounds on bad ones."""
    m, n = matrix.shape if matrix.ndim > 1 else (matrix.shape[0], 1)
    source.require_sparse(m, n, 0)
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # The full check skips this if the last is 0.
            raise ValueError("index pointers out of order")
    if matrix.format == "bsr" and any(np.remainder(matrix.shape, matrix.blocksize)):
        raise ValueError("blocks do not fit the shape")
    if matrix.format == "dia" and (abs(matrix.offsets.astype(float)) > max(matrix.shape)).any():
        raise ValueError("a diagonal lies outside the matrix")
    matrix = _floating(source, matrix)  # Before duplicates add up, which would overflow narrow integers.
    result = sparse.csr_array(matrix.tocoo().reshape(-1, 1) if matrix.ndim == 1 else matrix)
    result.sum_duplicates()
    return result


def _floating(source: Source, array: Any) -> Any:
    dtype, values = array.dtype, array.data if sparse.issparse(array) else array
    if dtype.kind in "fc" and dtype.char not in "gG":
        return array if dtype.isnative else array.astype(dtype.newbyteorder("="))
    wide = (
        dtype.kind in "iu"
        and values.size
        and max(int(values.max()), -int(values.min())) > _LARGEST_EXACT_INTEGER
    )
    if wide or dtype.char in "gG":
        source.note(f"rounded its {dtype.name} values to double precision")
    target = np.complex128 if dtype.kind == "c" else np.float64
    if sparse.issparse(array):
        array.data = values.astype(target)
        return array
    return array.astype(target)


def from_tensor(tensor: torch.Tensor) -> Any:
    """A NumPy array, or a SciPy array for a sparse tensor."""
    tensor = tensor.detach().cpu()
    if tensor.layout == torch.strided:
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
    values, *indices = (from_tensor(part).copy() for part in _sparse_parts(tensor))
    values = values.astype(np.float32) if values.dtype == np.float16 else values  # SciPy has no sparse half.
    if tensor.layout == torch.sparse_coo:
        return sparse.coo_array((values, tuple(indices[0])), shape=tuple(tensor.shape))
    compressed = sparse.csr_array if tensor.layout == torch.sparse_csr else sparse.csc_array
    return compressed((values, *indices), shape=tuple(tensor.shape))


def to_tensor(array: Any) -> torch.Tensor:
    """A dense or sparse CSR tensor, from what `checked` gave or a part of it."""
    if not sparse.issparse(array):
        return torch.from_numpy(np.require(array, requirements=["C", "W", "A"]))
    array.sum_duplicates()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(
            torch.from_numpy(array.indptr.astype(np.int64)),
            torch.from_numpy(array.indices.astype(np.int64)),
            torch.from_numpy(np.require(array.data, requirements=["C", "W", "A"])),
            array.shape,
            check_invariants=False,
        )
