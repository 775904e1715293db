"""The levels in torch: differentiable, for any device and dtype. `in_numba` is the faster twin."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels.level_constants import (
    COARSEST,
    FIRST,
    LINK,
    MIDDLING_GROUP,
    MOST_FILL,
    NULL,
    OWN,
    SECOND,
    WEAK,
)
from nfnet.operators.base import as_array
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.solver.preconditioners.multilevel import coarsest
from nfnet.solver.preconditioners.multilevel.groups import Groups, find_groups
from nfnet.solver.preconditioners.multilevel.rules import weights


class Level(NamedTuple):
    N: Sparse
    #: The weights of the two Jacobi steps, as ``(1, n, 1)``.
    first: Tensor
    second: Tensor
    #: None if there are no groups.
    P: Sparse | None


class TorchLevels:
    def __init__(self, N: Sparse, rules: NeuroFuzzyNetwork | None, kept: list[Groups]) -> None:
        """`kept` holds each level's groups from an earlier matrix, and receives those that it lacks."""
        self.levels: list[Level] = []
        self.sizes = [(N.shape[0], N.pattern.size)]
        self.inverse: Tensor | None = None
        mass = N.diagonal().flatten().abs()
        while N.shape[0] > COARSEST:
            level, coarse, mass = _coarsen(N, mass, rules, len(self.levels), kept)
            self.levels.append(level)
            if coarse is None:
                return
            N = coarse
            self.sizes.append((N.shape[0], N.pattern.size))
        scaled, scale = coarsest.definite(N.dense()[0], mass.detach())
        self.inverse = torch.linalg.inv_ex(scaled).inverse * scale[:, None] * scale

    def apply(self, g: Tensor, depth: int = 0) -> Tensor:
        """One V-cycle: smooth, correct from the groups, and smooth again in the opposite order."""
        if depth == len(self.levels):
            return self.inverse @ g  # type: ignore[operator]
        N, first, second, P = self.levels[depth]
        x = first * g
        x = x + second * (g - N.matvec(x))
        if P is not None:
            x = x + P.matvec(self.apply(P.rmatvec(g - N.matvec(x)), depth + 1))
        x = x + second * (g - N.matvec(x))
        return x + first * (g - N.matvec(x))


def merged(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Sparse:
    pattern, places = Pattern.merging(rows, columns, shape)
    return Sparse(values.new_zeros(pattern.size).index_add(0, places, values)[None], pattern)


def _product(left: Sparse, right: Sparse) -> Sparse:
    counts = right.pattern.lengths[left.pattern.columns]
    first = torch.repeat_interleave(counts)
    offsets = right.pattern.pointers.long()[left.pattern.columns] - (counts.cumsum(0) - counts)
    second = offsets[first] + torch.arange(len(first), device=first.device)
    terms = left.values[0].index_select(0, first) * right.values[0].index_select(0, second)
    return merged(
        left.pattern.rows[first], right.pattern.columns[second], terms, (left.shape[0], right.shape[1])
    )


def _coarsen(
    N: Sparse, mass: Tensor, rules: NeuroFuzzyNetwork | None, depth: int, kept: list[Groups]
) -> tuple[Level, Sparse | None, Tensor]:
    """A level, the matrix of its groups, and their mass."""
    n, i, j, values = N.shape[0], N.pattern.rows, N.pattern.columns, N.values[0].real
    links, tiny = N.values[0].abs() * (i != j), torch.finfo(values.dtype).tiny

    def by_row(terms: Tensor) -> Tensor:
        return terms.new_zeros(n).index_add(0, i, terms)

    diagonal, total = by_row(values * (i == j)), by_row(values)
    size, largest = diagonal.abs() + by_row(links), links.new_zeros(n).scatter_reduce(0, i, links, "amax")
    live = diagonal > NULL * mass
    inverse_size = live / torch.where(live, size, 1.0)
    if depth == len(kept):  # no gradient passes here, and the choice is sequential, so it is made on the CPU
        ends, columns = (as_array(part.cpu()).astype(np.uint32) for part in (N.pattern.pointers, j))
        entries, sums = (
            as_array(t.cpu().double().contiguous())
            for t in (values, torch.stack([diagonal, size, total, largest]))
        )
        kept.append(find_groups((ends[:-1], ends[1:], columns, entries), sums, as_array(live.cpu())))
    count = kept[depth].number
    groups, seeds = (torch.from_numpy(part).to(N.device) for part in (kept[depth].labels, kept[depth].seeds))
    groups, seeds, grouped = groups.long(), seeds.to(values.dtype), groups >= 0

    members = torch.bincount(groups + 1, minlength=count + 1)[groups + 1].to(values.dtype) * grouped
    share = (
        by_row(links * (groups[i] == groups[j])) / (size - diagonal.abs()).clamp_min(tiny**0.25)
    ).clamp_max(1.0)
    of_unknowns = torch.stack(
        [
            share * grouped,
            seeds,
            members / (members + MIDDLING_GROUP),
            total * inverse_size,
            diagonal * inverse_size,
            (largest * live / torch.where(live, diagonal, 1.0)).clamp_max(1.0),
        ],
        1,
    )
    own, first, second = (
        weights(rules, part, depth, of_unknowns) * inverse_size for part in (OWN, FIRST, SECOND)
    )
    level = Level(N, first[None, :, None], second[None, :, None], None)
    if count == 0:
        return level, None, mass

    (outward,) = ((groups[i] != groups[j]) & grouped[j] & (links > WEAK * largest[i])).nonzero(as_tuple=True)
    i, j, values = i[outward], j[outward], values[outward]
    strengths = torch.stack(
        [-values / largest[i], (values.abs() / largest[j].clamp_min(tiny)).clamp_max(1.0)], 1
    )
    of_links = torch.cat([of_unknowns[i], strengths, of_unknowns[j, :2]], 1)
    degrees = -weights(rules, LINK, depth, of_links) * values * inverse_size[i]
    rest, (inside,) = 1 - own * total - by_row(degrees), grouped.nonzero(as_tuple=True)
    shares = torch.cat([degrees, rest[inside]]).to(N.dtype)
    P = merged(torch.cat([i, inside]), groups[torch.cat([j, inside])], shares, (n, count))
    # Unlike the kernel's, this product holds all its terms at once, so it is not begun if they are too many.
    dense = P.pattern.lengths[N.pattern.columns].sum() > 8 * MOST_FILL * N.pattern.size
    if dense or (NP := _product(N, P)).pattern.size > MOST_FILL * N.pattern.size:
        P = merged(inside, groups[inside], torch.ones_like(inside, dtype=N.dtype), (n, count))
        NP = _product(N, P)
    return (
        level._replace(P=P),
        _product(P.adjoint(), NP),
        mass.new_zeros(count).index_add(0, groups[inside], mass[inside]),
    )
