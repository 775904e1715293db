"""The matrix of the finest level. The levels need N's entries, so a normal matrix is formed here."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.multilevel.torch_products import summed

if TYPE_CHECKING:
    from nfnet.operators.spans import Spans

#: Forming BᴴB may take this many products for each of B's entries. Beyond that B's longest rows are left out,
#: since one dense row would make N dense.
_MOST_PRODUCTS = 32


class Finest(NamedTuple):
    N: "Spans"
    is_complete: bool  # whether all of B went into N


def finest_in_torch(form: Form) -> list[Sparse]:
    """Return each member's N. Rows of B that are too long to form count only on the diagonal."""
    matrix = form.matrix
    if form.hermitian and isinstance(matrix, Sparse):
        return [matrix.member(index) for index in range(matrix.members)]
    n = form.size
    scaled_lower = form.triangle.lower
    lower = scaled_lower.scaled(form.scale, form.scale)
    diagonals = (form.diagonal * form.nonzero_columns)[..., 0]
    unknowns = torch.arange(n, device=matrix.device)
    members = []
    for values, diagonal in zip(lower.values, diagonals, strict=True):
        if isinstance(lower, Sparse):
            i = lower.pattern.rows
            j = lower.pattern.columns
        else:
            i, j = values.nonzero(as_tuple=True)
            values = values[i, j]
        entries = torch.cat([values, values.conj(), diagonal])
        members.append(summed(torch.cat([i, j, unknowns]), torch.cat([j, i, unknowns]), entries, (n, n)))
    return members


def finest_for_kernels(form: Form, matrix: Sparse) -> Finest:
    """Return the N of a form whose `matrix` is real, has one member and needs no gradient."""
    from nfnet.operators.spans import Spans, product

    B = Spans.of(*matrix.arrays)
    if form.hermitian:
        return Finest(N=B, is_complete=True)
    products = float(np.square(B.ends - B.starts, dtype=float).sum())
    if products <= _MOST_PRODUCTS * matrix.pattern.size:
        damping = 0.0 if form.damping is None else float(form.damping)
        N = product(Spans.of(*matrix.adjoint().arrays), B, form.size, products + form.size, damping)
        if N is not None:
            return Finest(N=N, is_complete=True)
    (formed,) = finest_in_torch(form)
    is_complete = form.triangle.is_complete
    return Finest(N=Spans.of(*formed.arrays), is_complete=is_complete)
