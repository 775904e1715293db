"""Converting whatever a user passes as A to a `Matrix`, and the other arguments to tensors."""

import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.foreign import as_operator
from nfnet.operators.matrix_free import MatrixFree
from nfnet.operators.operator import Operator
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.operators.torch_sparse import compressed_indices, coordinates, stored_values
from nfnet.torch_support import internals

if TYPE_CHECKING:
    from scipy.sparse import sparray

Batch = tuple[int, ...]


def is_scipy_sparse(value: object) -> bool:
    """Tell whether this is a SciPy sparse matrix, without the cost of importing SciPy."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def as_tensor(name: str, value: Any) -> Tensor:
    """Return the named argument as a dense tensor. Python's floats keep their double precision."""
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    if type(value) is float:  # torch.compile cannot trace the way through NumPy.
        return torch.full((), value, dtype=torch.float64, device="cpu")
    try:
        if np.ma.is_masked(value):
            raise ValueError("it has masked entries")
        array = np.asarray(value.toarray() if is_scipy_sparse(value) else value)
        torch_can_share = (
            array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0
        )
        if not torch_can_share:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError) as error:
        first_sentence = str(error).partition(".")[0]
        raise InputError(
            f"{name} must be a tensor or a rectangular array of numbers, got {type(value).__name__} "
            f"({first_sentence})"
        ) from None


def as_matrix(A: Any, like: Tensor | None) -> tuple[Matrix, Batch]:
    """Return A with its members along one dimension, and the batch shape that they came in.

    An `Operator` that states no dtype or device takes those of `like`.
    """
    if not isinstance(A, Tensor):
        if isinstance(A, Matrix):
            return A, ()
        operator = as_operator(A)
        if operator is not None:
            return _from_operator(operator, like), ()
        if is_scipy_sparse(A) and A.ndim == 2:
            return _from_scipy(A), ()
        A = as_tensor("A", A)
    if A.ndim < 2:
        raise InputError(
            f"A must have shape (..., m, n), got {tuple(A.shape)}: for one column use A[:, None]"
        )
    batch = tuple(A.shape[:-2])
    if A.layout != torch.strided:
        return _from_torch_sparse(A), batch
    return Dense(A.reshape(math.prod(batch), *A.shape[-2:])), batch


def _from_operator(operator: Operator, like: Tensor | None) -> MatrixFree:
    if like is None:
        like = torch.zeros(())
    default_dtype = like.dtype if like.is_floating_point() or like.is_complex() else torch.float64
    device = operator.parameters[0].device if operator.parameters else like.device
    return MatrixFree.of(operator, operator.dtype or default_dtype, device)


def _from_scipy(A: "sparray") -> Sparse:
    csr = A if A.format == "csr" else A.tocsr()
    arrays = (csr.data, csr.indices, csr.indptr)
    torch_can_share = all(array.flags.writeable and array.flags.c_contiguous for array in arrays)
    if not (csr.has_canonical_format and torch_can_share):
        csr = csr.copy()
        csr.sum_duplicates()
    if csr.nnz and not 0 <= csr.indices.min() <= csr.indices.max() < csr.shape[1]:
        raise _indices_do_not_fit(csr.shape)
    return Sparse.from_scipy(csr)


def _indices_do_not_fit(shape: tuple[int, ...]) -> InputError:
    """Neither SciPy nor torch checks indices by default, and a kernel would read outside its arrays."""
    return InputError(f"A has indices that do not fit its shape {tuple(shape)}: rebuild it, counting from 0")


def _from_torch_sparse(A: Tensor) -> Sparse:
    if A.dense_dim():
        raise InputError(f"A is sparse with {A.dense_dim()} dense dimensions: use A.to_dense().to_sparse()")
    if A.layout in (torch.sparse_bsr, torch.sparse_bsc):
        A = A.to_sparse()
    return _from_coo(A) if A.layout == torch.sparse_coo else _from_compressed(A)


def _from_coo(A: Tensor) -> Sparse:
    indices = internals.coo_indices(A)
    if indices.numel() and (indices.min() < 0 or (indices.amax(1) >= indices.new_tensor(A.shape)).any()):
        raise _indices_do_not_fit(A.shape)
    if A.ndim == 2:  # Entries that are in order already need no sorting, which saves an eighth of a solve.
        m, n = A.shape
        rows, columns = indices
        if A.is_coalesced() or ((rows * n + columns).diff() > 0).all():
            return Sparse(stored_values(A)[None], Pattern.from_sorted(rows, columns, (m, n)))
    return _sorted_and_merged(A)


def _from_compressed(A: Tensor) -> Sparse:
    """Convert a CSR or CSC tensor. A CSR tensor in the form that `Pattern` wants shares its memory."""
    m, n = A.shape[-2:]
    members = math.prod(A.shape[:-2])
    by_rows = A.layout == torch.sparse_csr
    pointers, indices = compressed_indices(A)
    entries = indices.shape[-1]
    pointers = pointers.reshape(members, pointers.shape[-1])
    indices = indices.reshape(members, entries)
    if not _is_valid(pointers, indices, limit=n if by_rows else m):
        raise _indices_do_not_fit(A.shape)
    if by_rows and members and _have_one_sorted_pattern(pointers, indices):
        return Sparse(stored_values(A).reshape(members, entries), Pattern(pointers[0], indices[0], (m, n)))
    return _sorted_and_merged(A)


def _is_valid(pointers: Tensor, indices: Tensor, limit: int) -> bool:
    """Tell whether the pointers rise from 0 to the number of entries, and the indices are below `limit`."""
    has_right_ends = (pointers[:, 0] == 0).all() and (pointers[:, -1] == indices.shape[1]).all()
    if not (has_right_ends and (pointers.diff() >= 0).all()):
        return False
    return indices.numel() == 0 or bool(0 <= indices.min() <= indices.max() < limit)


def _have_one_sorted_pattern(pointers: Tensor, indices: Tensor) -> bool:
    """Tell whether all members have the same indices, and these increase strictly within each row."""
    if len(pointers) > 1 and not ((pointers == pointers[0]).all() and (indices == indices[0]).all()):
        return False
    in_order = torch.ones(indices.shape[1] + 1, dtype=torch.bool, device=indices.device)
    torch.gt(indices[0, 1:], indices[0, :-1], out=in_order[1:-1])
    in_order[pointers[0]] = True  # The first entry of a row may be in any column.
    return bool(in_order.all())


def _sorted_and_merged(A: Tensor) -> Sparse:
    """Convert entries in any order, adding up duplicates.

    Members whose patterns differ share the union of them, with zeros where one has no entry.
    """
    batch = A.shape[:-2]
    m, n = A.shape[-2:]
    members = math.prod(batch)
    values = stored_values(A)
    *batch_indices, rows, columns = coordinates(A)
    owners = sum(index * math.prod(batch[axis + 1 :]) for axis, index in enumerate(batch_indices))
    pattern, places = Pattern.merging(rows, columns, (m, n))
    merged = values.new_zeros(members * pattern.size).index_add(0, owners * pattern.size + places, values)
    return Sparse(merged.reshape(members, pattern.size), pattern)
