"""Finding the null space by iterating on N z = 0, which removes all of a random start but its null part."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.rank.estimates import random_vectors
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.rank.uneven_rows import fixed_by_light_rows
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable

#: This iterates on N z = 0 from a start until a criterion holds, given any null space that is known already.
#: It returns what is left of the start, or None if the iteration fails.
Relax = Callable[[Tensor, Criterion, Rank | None], Tensor | None]


def random_start(form: Form, count: int) -> Tensor:
    """Return vectors that have a standard normal share of every direction, in the scaled norm."""
    return random_vectors(form, count) * form.nonzero_columns / form.scale


def find_rank(form: Form, relax: Relax, widest: int, criterion: Criterion, partly: Rank | None) -> Rank:
    """Probe the null space. If it is known `partly`, one probe may show that there is no more of it.

    The result lacks a basis if the space has more than about `widest` dimensions, or if the iteration fails.
    """
    if partly is not None and partly.has_basis and _is_complete(partly, form, relax, criterion):
        return partly
    left = relax(random_start(form, 1), criterion.for_probe(), None)
    if left is None:
        return Rank(lacks_basis=True)
    # Each null direction adds about 1 to the squared length of what is left.
    nullity = float(column_squares(form.scale * left).max())
    if nullity <= thresholds.vanishing_length(left.dtype) ** 2:
        return FULL_RANK
    probes = int(1.5 * min(nullity, form.size)) + 4
    rank = _find_basis(form, relax, probes, 2 * widest + 4, criterion)
    if rank.full or not criterion.single:
        return rank
    return _checked_by_finer_probe(rank, left, form, relax, criterion)


def _is_complete(known: Rank, form: Form, relax: Relax, criterion: Criterion) -> bool:
    """Whether a probe vanishes once the known null space is taken out of it."""

    def outside(z: Tensor) -> Tensor:
        return known.deflate(z * form.diagonal) / form.diagonal

    left = relax(outside(random_start(form, 1)), criterion.for_probe(), known)
    return left is not None and bool(
        norm(form.scale * outside(left)) <= thresholds.vanishing_length(left.dtype)
    )


def _find_basis(form: Form, relax: Relax, probes: int, most_probes: int, criterion: Criterion) -> Rank:
    """Relax several probes at once, and double their number until they outnumber the null directions."""
    probes = min(form.size, probes)
    while probes <= most_probes:
        vectors = random_start(form, probes)
        # The second round starts from an orthonormal basis, and only true null vectors keep their length.
        for shortest in (1e-3, 0.5):
            left = relax(vectors, criterion.for_probe(), None)
            if left is None:
                return Rank(lacks_basis=True)
            directions, lengths, _ = portable.svd(form.scale * left)
            null = lengths > shortest
            found = int(null.sum(-1).max())
            has_enough = probes >= min(form.size, found + 2)
            if found == 0 or not has_enough:
                break
            vectors = (directions * null[:, None])[..., :found] / form.scale
        if has_enough:
            return _spanned_by(directions, null, form, criterion)
        probes = min(form.size, 2 * probes)
    return Rank(lacks_basis=True)


def _spanned_by(directions: Tensor, null: Tensor, form: Form, criterion: Criterion) -> Rank:
    """Return the null space that the marked directions span."""
    rank = Rank.from_scaled(directions, null, form.scale, thresholds.cut(criterion))
    if rank.basis is None:
        return rank
    return replace(rank, too_uneven=fixed_by_light_rows(form, rank.basis, criterion))


def _checked_by_finer_probe(rank: Rank, left: Tensor, form: Form, relax: Relax, criterion: Criterion) -> Rank:
    """Call the rank of single-precision data unclear if a finer probe removes a part of what was `left`.

    That part was more than the data's rounding.
    """
    if rank.scaled is not None:
        left = torch.cat([left, _least_null(form, rank.scaled.vectors / form.scale)], -1)
    finer = relax(left, criterion.for_probe(thresholds.RESOLVABLE), None)
    if finer is None:
        return rank
    length = norm(form.scale * left)
    removed = norm(form.scale * (left - finer))
    unclear = (length > thresholds.vanishing_length(left.dtype)) & (removed > 0.1 * length.clamp_max(1.0))
    return replace(rank, unclear=unclear.any(-1, keepdim=True))


def _least_null(form: Form, vectors: Tensor) -> Tensor:
    """Return the mix of these vectors that B shrinks least, which a random mix would hide."""
    images = form.forward(vectors)
    if form.square:
        images = images * form.row_scale
    _, mixes = portable.eigh(form.matrix.total(images.mH @ images))
    return vectors @ mixes[..., -1:]
