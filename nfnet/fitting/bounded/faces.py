"""The ordinary solve on a face of the box: for the free unknowns, with the others where they are."""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.row_weights import solve_weighted
from nfnet.operators.composed import some_columns
from nfnet.operators.dense import Dense
from nfnet.operators.product import product
from nfnet.solver.algebra.forms import is_flipped
from nfnet.solver.reporting.route import Stage


class Faces(NamedTuple):
    #: The minimizer of least norm on each face, which may lie outside the box. It is differentiable.
    x: Tensor
    #: Its weighted residual as the method has it. In a heavy row that is far more accurate than b - A x.
    r: Tensor
    status: Tensor
    #: Whether it is the only minimizer.
    unique: Tensor
    route: list[Stage]


def solve_on_faces(arguments: Arguments, options: Options, x: Tensor, free: Tensor, wanted: Tensor) -> Faces:
    """Each `wanted` vector has its own face. Dense ones with equally many unknowns make a batch."""
    matrix, (members, n, k), m = arguments.matrix, x.shape, arguments.matrix.shape[0]
    rest = arguments.b - product(matrix, x * ~free)
    rest, x, free = (block.mT.reshape(members * k, -1) for block in (rest, x, free))
    counts, r = free.sum(1) * wanted.flatten(), rest.detach().clone()
    status, unique = torch.zeros_like(counts, dtype=torch.int8), torch.ones_like(counts, dtype=torch.bool)
    if isinstance(matrix, Dense):
        groups = [(counts == count).nonzero()[:, 0] for count in counts.unique() if count]
        if len(groups) > 1:  # stored by columns once, so that no group copies all of A
            matrix = Dense(matrix.values.mT.contiguous().mT)
    else:
        groups = list(counts.nonzero())
    if not groups and torch.is_grad_enabled():
        # A solve for no unknowns keeps x in the graph of A, b, damp and the weights, with zero derivatives.
        groups = [wanted.flatten().nonzero()[0]]
    places, values, route = [], [], []
    for group in groups:
        owners = group // k
        columns = free.index_select(0, group).nonzero()[:, 1].unflatten(0, (len(group), -1))
        damp, weights = (
            None if each is None else each[owners] for each in (arguments.damp, arguments.weights)
        )
        part, b = some_columns(matrix, owners, columns), rest.index_select(0, group)[..., None]
        guess = None if isinstance(matrix, Dense) else x.detach()[group[:, None], columns, None]
        face = Arguments(part, (len(group),), arguments.layout, b, damp, weights, guess, b.dtype)
        flipped = is_flipped(part, options.preconditioner)
        solved, stages = solve_weighted(face, options, needs_alpha=damp is not None or not flipped)
        places.append((group[:, None] * n + columns).flatten())
        values.append(solved.x.flatten(0, 1))  # a column, since `cat` cuts an empty vector off the graph
        r[group] = _residual(face, solved, flipped)[..., 0].detach().to(r.dtype)
        status[group] = solved.status.flatten().to(torch.int8)
        independent = torch.as_tensor(solved.full_rank).to(x.device).flatten() & (columns.shape[1] <= m)
        unique[group] = independent if damp is None else independent | (damp.flatten() > 0)
        route += stages
    x = x.flatten()
    if groups:
        x = x.index_copy(0, torch.cat(places), torch.cat(values)[:, 0])
    blocks = (each.reshape(members, k, -1).mT for each in (x, r, status, unique))
    return Faces(*blocks, route)  # type: ignore[call-arg, arg-type]


@torch.no_grad()
def _residual(face: Arguments, solved: BlockSolution, flipped: bool) -> Tensor:
    """From the other half of the solution; see `autograd`."""
    alpha = 1.0 if solved.alpha is None else solved.alpha
    if not flipped:
        return solved.u * alpha
    plain = face.b - face.matrix.matvec(solved.x)
    return (
        plain
        if face.damp is None
        else torch.where(face.damp > 0, -face.damp / alpha * face.damp * solved.u, plain)
    )
