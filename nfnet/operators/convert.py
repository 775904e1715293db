"""From what users pass as A to a `Matrix`."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.foreign import as_operator
from nfnet.operators.matrix_free import MatrixFree
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.operators.torch_sparse import compressed_indices, coordinates, stored_values
from nfnet.torch_support import internals

Batch = tuple[int, ...]


def is_scipy_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def as_tensor(name: str, value: Any) -> Tensor:
    """A dense tensor. Python floats keep their double precision."""
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    if type(value) is float:
        return torch.full((), value, dtype=torch.float64, device="cpu")
    try:
        if np.ma.is_masked(value):
            raise ValueError("it has masked entries")
        array = np.asarray(value.toarray() if is_scipy_sparse(value) else value)
        if not (array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or a rectangular array of numbers, got {type(value).__name__} "
            f"({str(error).partition('.')[0]})"
        ) from None


def as_matrix(A: Any, like: Tensor | None) -> tuple[Matrix, Batch]:
    """The matrix, with its members along one dimension, and the batch shape that they came in.

    An `Operator` that states no dtype or device takes those of `like`.
    """
    if isinstance(A, Tensor) and A.layout != torch.strided:
        return _from_torch_sparse(A)
    if isinstance(A, Matrix):
        return A, ()
    if not isinstance(A, Tensor) and (operator := as_operator(A)) is not None:
        A = operator
        like = torch.zeros(()) if like is None else like
        dtype = A.dtype or (like.dtype if like.is_floating_point() or like.is_complex() else torch.float64)
        device = next((p.device for p in A.parameters), like.device)
        return MatrixFree.of(A, dtype, device), ()
    if is_scipy_sparse(A) and A.ndim == 2:
        return _from_scipy(A), ()
    A = as_tensor("A", A)
    _require_matrix(A)
    batch = tuple(A.shape[:-2])
    return Dense(A.reshape(math.prod(batch), *A.shape[-2:])), batch


def _require_matrix(A: Tensor) -> None:
    if A.ndim < 2:
        raise InputError(
            f"A must have shape (..., m, n), got {tuple(A.shape)}: for one column use A[:, None]"
        )


def _from_scipy(A: Any) -> Sparse:
    csr = A if A.format == "csr" else A.tocsr()
    arrays = csr.data, csr.indices, csr.indptr
    if not (csr.has_canonical_format and all(a.flags.writeable and a.flags.c_contiguous for a in arrays)):
        csr = csr.copy()
        csr.sum_duplicates()
    if csr.nnz and not 0 <= csr.indices.min() <= csr.indices.max() < csr.shape[1]:
        raise _outside(csr.shape)
    return Sparse.from_scipy(csr)


def _outside(shape: tuple[int, ...]) -> InputError:
    return InputError(f"A has indices that do not fit its shape {tuple(shape)}: rebuild it, counting from 0")


def _from_torch_sparse(A: Tensor) -> tuple[Sparse, Batch]:
    _require_matrix(A)
    if A.dense_dim():
        raise InputError(f"A is sparse with {A.dense_dim()} dense dimensions: use A.to_dense().to_sparse()")
    batch, (m, n) = tuple(A.shape[:-2]), A.shape[-2:]
    members = math.prod(batch)
    if A.layout in (torch.sparse_bsr, torch.sparse_bsc):
        A = A.to_sparse()
    if A.layout == torch.sparse_coo:
        stored = internals.coo_indices(A)
        if stored.numel() and (stored.min() < 0 or (stored.amax(1) >= stored.new_tensor(A.shape)).any()):
            raise _outside(A.shape)
        if not batch and (A.is_coalesced() or ((stored[0] * n + stored[1]).diff() > 0).all()):
            return Sparse(stored_values(A)[None], Pattern.from_sorted(stored[0], stored[1], (m, n))), batch
    else:
        by_rows = A.layout == torch.sparse_csr
        pointers, indices = compressed_indices(A)
        count = indices.shape[-1]
        pointers, indices = pointers.reshape(members, pointers.shape[-1]), indices.reshape(members, count)
        fits = (
            (pointers.diff() >= 0).all() and (pointers[:, 0] == 0).all() and (pointers[:, -1] == count).all()
        )
        if not fits or (indices.numel() and not 0 <= indices.min() <= indices.max() < (n if by_rows else m)):
            raise _outside(A.shape)
        if by_rows and members and _one_sorted_pattern(pointers, indices):
            return Sparse(
                stored_values(A).reshape(members, count), Pattern(pointers[0], indices[0], (m, n))
            ), batch
    # Members whose patterns differ share the union, with zeros where one has no entry.
    values, (*outer, rows, columns) = stored_values(A), coordinates(A)
    owners = sum(index * math.prod(batch[place + 1 :]) for place, index in enumerate(outer))
    pattern, places = Pattern.merging(rows, columns, (m, n))
    merged = values.new_zeros(members * pattern.size).index_add(0, owners * pattern.size + places, values)
    return Sparse(merged.reshape(members, pattern.size), pattern), batch


def _one_sorted_pattern(pointers: Tensor, indices: Tensor) -> bool:
    if len(pointers) > 1 and not ((pointers == pointers[0]).all() and (indices == indices[0]).all()):
        return False
    rising = torch.ones(indices.shape[1] + 1, dtype=torch.bool, device=indices.device)
    torch.gt(indices[0, 1:], indices[0, :-1], out=rising[1:-1])
    rising[pointers[0]] = True
    return bool(rising.all())
