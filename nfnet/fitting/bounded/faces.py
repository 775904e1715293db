"""The ordinary solve on a face of the box: for the free unknowns, with the others held where they are."""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.ordinary import solve_weighted
from nfnet.fitting.bounded.problem import as_rows, from_rows
from nfnet.operators.base import Matrix
from nfnet.operators.composed import some_columns
from nfnet.operators.dense import Dense
from nfnet.operators.product import product
from nfnet.solver.algebra.forms import is_flipped
from nfnet.solver.reporting.route import Stage


class FaceSolution(NamedTuple):
    #: The minimizer of least norm on each face, which may lie outside the box. It is differentiable.
    x: Tensor
    #: Its weighted residual as the method has it. In a heavy row that is far more accurate than b - A x.
    r: Tensor
    status: Tensor
    #: Whether x is the only minimizer on its face.
    unique: Tensor
    route: list[Stage]


def solve_on_faces(
    arguments: Arguments, options: Options, x: Tensor, free: Tensor, wanted: Tensor
) -> FaceSolution:
    """Solve for the `free` unknowns of each `wanted` vector. All other entries of x stay as they are."""
    matrix = arguments.matrix
    members, n, k = x.shape
    # From here on each vector is a row, since each has a face of its own.
    b = as_rows(arguments.b - product(matrix, x * ~free))
    x = as_rows(x)
    free = as_rows(free)
    groups = _group_vectors(matrix, free, wanted.flatten())
    if isinstance(matrix, Dense) and k > 1 and len(groups) > 1:
        matrix = Dense(matrix.values.mT.contiguous().mT)  # Stored by columns, A is not copied for each group.

    r = b.detach().clone()
    status = x.new_zeros(len(x), 1, dtype=torch.int8)
    unique = x.new_ones(len(x), 1, dtype=torch.bool)
    places = []
    values = []
    route = []
    for group in groups:
        columns = free.index_select(0, group).nonzero()[:, 1].unflatten(0, (len(group), -1))
        owners = group // k
        face = Arguments(
            matrix=_free_columns(matrix, owners, columns, k),
            batch=(len(group),),
            layout=arguments.layout,
            b=b.index_select(0, group)[..., None],
            damp=None if arguments.damp is None else arguments.damp[owners],
            weights=None if arguments.weights is None else arguments.weights[owners],
            guess=None if isinstance(matrix, Dense) else x.detach()[group[:, None], columns, None],
            result=b.dtype,
        )
        solved = _solve_group(face, options)
        places.append((group[:, None] * n + columns).flatten())
        values.append(solved.x.flatten(0, 1))  # This is a column, since `cat` detaches an empty vector.
        r.index_copy_(0, group, solved.r[..., 0].to(r.dtype))
        status[group] = solved.status
        unique[group] = solved.unique
        route += solved.route
    if groups:
        x = x.flatten().index_copy(0, torch.cat(places), torch.cat(values)[:, 0]).reshape(x.shape)
    return FaceSolution(
        x=from_rows(x, members),
        r=from_rows(r, members),
        status=from_rows(status, members),
        unique=from_rows(unique, members),
        route=route,
    )


def _group_vectors(matrix: Matrix, free: Tensor, wanted: Tensor) -> list[Tensor]:
    """Return the vectors of each solve. Faces of a dense A with equally many unknowns make one batch."""
    counts = free.sum(1) * wanted
    if isinstance(matrix, Dense):
        groups = [(counts == count).nonzero()[:, 0] for count in counts.unique() if count]
    else:
        groups = list(counts.nonzero())
    if not groups and torch.is_grad_enabled():
        # A solve for no unknowns keeps x in the graph of A, b, damp and the weights, with zero derivatives.
        return [wanted.nonzero()[0]]
    return groups


def _free_columns(matrix: Matrix, owners: Tensor, columns: Tensor, k: int) -> Matrix:
    """Return the matrix of each face. In a batch with k = 1 no member serves twice, so none is transposed."""
    if not isinstance(matrix, Dense) or matrix.members == 1 or k > 1:
        return some_columns(matrix, owners, columns)
    in_each_row = columns[:, None].expand(-1, matrix.shape[0], -1)
    return Dense(matrix.values.index_select(0, owners).gather(2, in_each_row))


def _solve_group(face: Arguments, options: Options) -> FaceSolution:
    """Solve for all unknowns of `face`. The status and the uniqueness are ``(members, 1)``."""
    m, n = face.matrix.shape
    flipped = is_flipped(face.matrix, options.preconditioner)
    solved, route = solve_weighted(face, options, needs_alpha=face.damp is not None or not flipped)
    unique = torch.as_tensor(solved.full_rank).to(face.b.device).reshape(-1, 1) & (n <= m)
    if face.damp is not None:
        unique = unique | (face.damp[:, 0] > 0)
    return FaceSolution(
        x=solved.x,
        r=_residual(face, solved, flipped).detach(),
        status=solved.status.reshape(-1, 1).to(torch.int8),
        unique=unique,
        route=route,
    )


@torch.no_grad()
def _residual(face: Arguments, solved: BlockSolution, flipped: bool) -> Tensor:
    """Read the residual off u, the other half of the solution of the augmented system in `implicit`."""
    alpha = 1.0 if solved.alpha is None else solved.alpha
    if not flipped:
        return solved.u * alpha
    recomputed = face.b - face.matrix.matvec(solved.x)
    if face.damp is None:
        return recomputed
    return torch.where(face.damp > 0, -face.damp / alpha * face.damp * solved.u, recomputed)
