"""Matrices made of others: one above another, or some of one's columns. Gradients reach the parts."""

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
from nfnet.torch_support.modes import capturing, needs_gradient, transformed

_SMALL = 2**24  # entries of a stack that may as well be dense


@dataclass(frozen=True)
class _OnRows:
    """A product on blocks, as a batched `Operator` calls it. Equal origins let a set-up be reused."""

    product: Callable[[Tensor], Tensor] = field(compare=False)
    origin: object

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.product(vectors.mT[None])[0].mT


def _matrix_free(
    shape: tuple[int, int],
    products: Sequence[Callable[[Tensor], Tensor]],
    parts: Sequence[Matrix],
    origin: object,
) -> MatrixFree:
    forward, backward = (_OnRows(product, origin) for product in products)
    parameters = [each for part in parts for each in part.parameters]
    operator = Operator(shape, forward, backward, parts[0].dtype, parameters, batched=True)
    return MatrixFree.of(operator, parts[0].dtype, parts[0].device)


def diagonal_matrix(entries: Tensor, dense: bool) -> Stored:
    if dense:
        return Dense(torch.diag(entries)[None])
    places = torch.arange(len(entries) + 1, device=entries.device)
    return Sparse(entries[None], Pattern(places, places[:-1], (len(entries), len(entries))))


def as_sparse(matrix: Stored) -> Sparse:
    """A zero that needs its gradient stays."""
    if isinstance(matrix, Sparse):
        return matrix
    kept = (matrix.values != 0).any(0) | needs_gradient(matrix.values)
    rows, columns = kept.nonzero().T
    return Sparse(matrix.values[:, kept], Pattern.from_sorted(rows, columns, matrix.shape))


def may_stay_dense(top: Matrix, rows: int) -> bool:
    """Whether a dense matrix can take this many more dense rows at a bearable cost."""
    m, n = top.shape
    small = rows <= 4 * m or top.members * (m + rows) * n <= _SMALL
    return isinstance(top, Dense) and (small or capturing() or transformed())


def stacked(top: Matrix, bottom: Matrix) -> Matrix:
    """Both have the same members, and only one if either is matrix-free and the top is not dense."""
    (m, n), p = top.shape, bottom.shape[0]
    if isinstance(top, Dense) and (isinstance(bottom, Dense) or may_stay_dense(top, p) or top.members > 1):
        return Dense(torch.cat([top.values, bottom.dense().expand(top.members, p, n)], 1))
    if isinstance(top, Stored) and isinstance(bottom, Stored):
        upper, lower = as_sparse(top), as_sparse(bottom)
        pointers = [upper.pattern.pointers.long(), lower.pattern.pointers[1:].long() + upper.pattern.size]
        indices = [upper.pattern.indices, lower.pattern.indices]
        pattern = Pattern(torch.cat(pointers), torch.cat(indices), (m + p, n))
        return Sparse(torch.cat([upper.values, lower.values], 1), pattern)
    top, bottom = parts = [part.copied() if isinstance(part, Stored) else part for part in (top, bottom)]
    products = (
        lambda x: torch.cat([top.matvec(x), bottom.matvec(x)], 1),
        lambda y: top.rmatvec(y[:, :m]) + bottom.rmatvec(y[:, m:]),
    )
    return _matrix_free((m + p, n), products, parts, (top.source, bottom.source))


def some_columns(matrix: Matrix, owners: Tensor, columns: Tensor) -> Matrix:
    """For each of the members `owners`, its row of rising `columns`. Only a dense matrix takes several."""
    if isinstance(matrix, Dense):
        places = (owners[:, None] * matrix.shape[1] + columns).flatten()
        chosen = matrix.values.mT.flatten(0, 1).index_select(0, places)
        return Dense(chosen.unflatten(0, tuple(columns.shape)).mT.contiguous())
    (m, n), owner, chosen = matrix.shape, int(owners), columns[0]
    if isinstance(matrix, Sparse):
        pattern, places = matrix.pattern, chosen.new_full((n,), -1)
        places[chosen] = torch.arange(len(chosen), device=chosen.device)
        renamed = places.index_select(0, pattern.indices)
        kept = (renamed >= 0).nonzero()[:, 0]
        narrow = Pattern(torch.searchsorted(kept, pattern.pointers.long()), renamed[kept], (m, len(chosen)))
        return Sparse(matrix.values[owner].index_select(0, kept)[None], narrow)
    assert isinstance(matrix, MatrixFree)
    member = replace(matrix, rows=matrix.rows[owner : owner + 1])
    products = (
        lambda x: member.matvec(x.new_zeros(1, n, x.shape[2]).index_copy(1, chosen, x)),
        lambda y: member.rmatvec(y).index_select(1, chosen),
    )
    return _matrix_free((m, len(chosen)), products, [member], object())
