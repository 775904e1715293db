"""Finding the null space by iterating on N z = 0, which removes all of a random start but its null part."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import anywhere, norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.rank.estimates import fixed_by_light_rows, random_vectors
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable

#: Iterates from a start until a criterion holds, given any null space that is known. None if it fails.
Relax = Callable[..., Tensor | None]


def random_start(form: Form, count: int) -> Tensor:
    """Vectors with a unit normal share of every direction, in the scaled norm."""
    return random_vectors(form, count) * form.nonzero_columns / form.scale


def find_rank(form: Form, relax: Relax, widest: int, criterion: Criterion, partly: Rank | None) -> Rank:
    """The null space is lacks_basis if it has more than about `widest` dimensions, or if the iteration fails.

    If it is known `partly`, one probe may show that there is no more.
    """
    if partly is not None and partly.has_basis:

        def rest(z: Tensor) -> Tensor:
            return partly.deflate(z * form.diagonal) / form.diagonal

        left = relax(rest(random_start(form, 1)), criterion.for_probe(), partly)
        if left is not None and norm(form.scale * rest(left)) <= thresholds.vanishing_length(left.dtype):
            return partly
    left = relax(random_start(form, 1), criterion.for_probe())
    if left is None:
        return Rank(lacks_basis=True)
    estimate = float(column_squares(form.scale * left).max())  # about the number of dimensions
    shortest = thresholds.vanishing_length(left.dtype)
    if estimate <= shortest**2:
        return FULL_RANK
    rank = _with_basis(form, relax, int(1.5 * min(estimate, form.size)) + 4, 2 * widest + 4, criterion)
    if rank.full or not criterion.single:
        return rank
    # Whatever a finer probe removes was more than the data's rounding.
    if rank.scaled is not None:
        left = torch.cat([left, _least_null(form, rank.scaled[0] / form.scale)], -1)
    finer = relax(left, criterion.for_probe(thresholds.RESOLVABLE))
    if finer is None:
        return rank
    length, removed = norm(form.scale * left), norm(form.scale * (left - finer))
    unclear = (length > shortest) & (removed > 0.1 * length.clamp_max(1.0))
    return replace(rank, unclear=unclear.any(-1, keepdim=True))


def _least_null(form: Form, vectors: Tensor) -> Tensor:
    """The mix of these vectors that B shrinks least, which a random mix would hide among the others."""
    images = form.forward(vectors) * (form.row_scale if form.square else 1.0)
    _, mixes = portable.eigh(form.matrix.total(images.mH @ images))
    return vectors @ mixes[..., -1:]


def _with_basis(form: Form, relax: Relax, count: int, most: int, criterion: Criterion) -> Rank:
    count = min(form.size, count)
    while count <= most:
        vectors = random_start(form, count)
        # The second round starts from an orthonormal basis, and only true null vectors keep their length.
        for shortest in (1e-3, 0.5):
            left = relax(vectors, criterion.for_probe())
            if left is None:
                return Rank(lacks_basis=True)
            directions, lengths, _ = portable.svd(form.scale * left)
            null = lengths > shortest
            found = int(null.sum(-1).max())
            if found == 0 or count < min(form.size, found + 2):
                break
            vectors = (directions * null[:, None])[..., :found] / form.scale
        if count >= min(form.size, found + 2):
            return _spanned(form, directions, null, criterion)
        count = min(form.size, 2 * count)
    return Rank(lacks_basis=True)


def _spanned(form: Form, directions: Tensor, null: Tensor, criterion: Criterion) -> Rank:
    """An unknown with only light rows has a tiny share in a direction, which must not pass for noise."""
    for noise in (thresholds.cut(criterion), 0.0):
        rank = Rank.from_scaled(directions, null, form.scale, noise)
        too_uneven = rank.basis is not None and fixed_by_light_rows(form, rank.basis, criterion)
        if not anywhere(too_uneven):
            break
    return replace(rank, too_uneven=too_uneven)
