"""Matrices that are made of others, by stacking two or by choosing columns. Gradients reach the parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored
from nfnet.operators.dense import Dense
from nfnet.operators.matrix_free import MatrixFree
from nfnet.operators.operator import Operator
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.torch_support.modes import needs_gradient, transformed

#: A stack of up to this many entries stays dense whatever its shape, since its memory does not matter.
_SMALL_STACK = 2**24
#: A larger one stays dense only if it adds at most this many rows for each of the top's. So the n rows of a
#: regularizer beneath a very wide A do not take memory in proportion to n².
_MOST_ADDED_ROWS = 4

BlockProduct = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _OnRows:
    """A product on the columns of a block, adapted to the rows of vectors that a batched `Operator` passes.

    Two of these are equal if their origins are, so that a set-up can be reused.
    """

    product: BlockProduct = field(compare=False)
    origin: object

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.product(vectors.mT[None])[0].mT


def _matrix_free(
    shape: tuple[int, int],
    matvec: BlockProduct,
    rmatvec: BlockProduct,
    parts: Sequence[Matrix],
    origin: object,
) -> MatrixFree:
    """Return the matrix with these products, whose parameters are those of its parts."""
    dtype = parts[0].dtype
    parameters = [parameter for part in parts for parameter in part.parameters]
    operator = Operator(
        shape, _OnRows(matvec, origin), _OnRows(rmatvec, origin), dtype, parameters, batched=True
    )
    return MatrixFree.of(operator, dtype, parts[0].device)


def diagonal_matrix(entries: Tensor, dense: bool) -> Stored:
    """Return diag(entries) as a dense or a sparse matrix."""
    if dense:
        return Dense(torch.diag(entries)[None])
    n = len(entries)
    pointers = torch.arange(n + 1, device=entries.device)
    return Sparse(entries[None], Pattern(pointers, pointers[:-1], (n, n)))


def as_sparse(matrix: Stored) -> Sparse:
    """Return the matrix in sparse storage. If it needs a gradient, its zeros are stored too."""
    if isinstance(matrix, Sparse):
        return matrix
    kept = (matrix.values != 0).any(0) | needs_gradient(matrix.values)
    rows, columns = kept.nonzero().T
    return Sparse(matrix.values[:, kept], Pattern.from_sorted(rows, columns, matrix.shape))


def may_stay_dense(top: Matrix, rows: int) -> bool:
    """Tell whether `top` is dense and can take this many more dense rows at a bearable cost."""
    m, n = top.shape
    small = rows <= _MOST_ADDED_ROWS * m or top.members * (m + rows) * n <= _SMALL_STACK
    # A graph or a transform cannot hold a sparse matrix, so there the stack is dense at any cost.
    return isinstance(top, Dense) and (small or transformed())


def stacked(top: Matrix, bottom: Matrix) -> Matrix:
    """Return the matrix with the rows of `top` above those of `bottom`.

    Both must have the same number of members. If either is matrix-free, only a dense top may have several.
    """
    added_rows, n = bottom.shape
    if isinstance(top, Dense) and (
        isinstance(bottom, Dense) or may_stay_dense(top, added_rows) or top.members > 1
    ):
        added = bottom.dense().expand(top.members, added_rows, n)
        return Dense(torch.cat([top.values, added], 1))
    if isinstance(top, Stored) and isinstance(bottom, Stored):
        return _sparse_stack(as_sparse(top), as_sparse(bottom))
    return _matrix_free_stack(_own_copy(top), _own_copy(bottom))


def _sparse_stack(top: Sparse, bottom: Sparse) -> Sparse:
    later_pointers = bottom.pattern.pointers[1:].long() + top.pattern.size
    pointers = torch.cat([top.pattern.pointers.long(), later_pointers])
    indices = torch.cat([top.pattern.indices, bottom.pattern.indices])
    shape = (top.shape[0] + bottom.shape[0], top.shape[1])
    return Sparse(torch.cat([top.values, bottom.values], 1), Pattern(pointers, indices, shape))


def _own_copy(part: Matrix) -> Matrix:
    """Copy stored entries, so that a later change to the user's tensors cannot reach the stack's products."""
    return part.copied() if isinstance(part, Stored) else part


def _matrix_free_stack(top: Matrix, bottom: Matrix) -> MatrixFree:
    m, n = top.shape

    def matvec(x: Tensor) -> Tensor:
        return torch.cat([top.matvec(x), bottom.matvec(x)], 1)

    def rmatvec(y: Tensor) -> Tensor:
        return top.rmatvec(y[:, :m]) + bottom.rmatvec(y[:, m:])

    shape = (m + bottom.shape[0], n)
    return _matrix_free(shape, matvec, rmatvec, [top, bottom], origin=(top.source, bottom.source))


def some_columns(matrix: Matrix, owners: Tensor, columns: Tensor) -> Matrix:
    """Return the matrix whose member i has the columns ``columns[i]`` of the member ``owners[i]``.

    Each row of `columns` must be increasing. Only a dense matrix takes more than one owner.
    """
    if isinstance(matrix, Dense):
        return _dense_columns(matrix, owners, columns)
    if isinstance(matrix, Sparse):
        return _sparse_columns(matrix, int(owners), columns[0])
    assert isinstance(matrix, MatrixFree)
    return _matrix_free_columns(matrix, int(owners), columns[0])


def _dense_columns(matrix: Dense, owners: Tensor, columns: Tensor) -> Dense:
    all_columns = matrix.values.mT.flatten(0, 1)
    places = (owners[:, None] * matrix.shape[1] + columns).flatten()
    chosen = all_columns.index_select(0, places)
    return Dense(chosen.unflatten(0, tuple(columns.shape)).mT.contiguous())


def _sparse_columns(matrix: Sparse, owner: int, columns: Tensor) -> Sparse:
    m, n = matrix.shape
    new_number = columns.new_full((n,), -1)  # A column that is left out keeps the -1.
    new_number[columns] = torch.arange(len(columns), device=columns.device)
    indices = new_number.index_select(0, matrix.pattern.indices)
    kept = (indices >= 0).nonzero()[:, 0]
    pointers = torch.searchsorted(kept, matrix.pattern.pointers.long())
    values = matrix.values[owner].index_select(0, kept)
    return Sparse(values[None], Pattern(pointers, indices[kept], (m, len(columns))))


def _matrix_free_columns(matrix: MatrixFree, owner: int, columns: Tensor) -> MatrixFree:
    m, n = matrix.shape
    member = replace(matrix, rows=matrix.rows[owner : owner + 1])

    def matvec(x: Tensor) -> Tensor:
        padded = x.new_zeros(1, n, x.shape[2]).index_copy(1, columns, x)
        return member.matvec(padded)

    def rmatvec(y: Tensor) -> Tensor:
        return member.rmatvec(y).index_select(1, columns)

    # The origin equals no other, so that no set-up is reused for another choice of columns.
    return _matrix_free((m, len(columns)), matvec, rmatvec, [member], origin=object())
