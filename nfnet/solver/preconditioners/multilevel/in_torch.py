"""The levels and their V-cycle in torch: differentiable, and for any device and dtype."""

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
from nfnet.operators.sparse import Sparse
from nfnet.solver.preconditioners.multilevel import coarsest
from nfnet.solver.preconditioners.multilevel.groups import Groups, find_groups
from nfnet.solver.preconditioners.multilevel.rules import weights
from nfnet.solver.preconditioners.multilevel.sizes import LevelSize
from nfnet.solver.preconditioners.multilevel.torch_products import count_terms, product, summed

#: A product in torch holds all its terms at once. So N P is not begun if it has this many terms for each
#: entry that MOST_FILL allows it, where a row of N that meets every group could exhaust the memory.
_MOST_TERMS_PER_ENTRY = 8


class Level(NamedTuple):
    N: Sparse
    #: The weights of the two Jacobi steps that smooth, as ``(1, n, 1)``.
    first: Tensor
    second: Tensor
    #: The interpolation from the next level, or None if there are no groups.
    P: Sparse | None


class TorchLevels:
    """The levels of one member's N."""

    def __init__(self, N: Sparse, rules: NeuroFuzzyNetwork | None) -> None:
        self.levels: list[Level] = []
        self.sizes = [LevelSize(unknowns=N.shape[0], entries=N.pattern.size)]
        #: The inverse of the coarsest matrix, or None if the levels end where there are no groups.
        self.inverse: Tensor | None = None
        mass = N.diagonal().flatten().abs()  # See `coarsest.definite`.
        while N.shape[0] > COARSEST:
            setup = _Setup(N, mass, rules, depth=len(self.levels))
            if setup.group_count == 0:
                self.levels.append(Level(N=N, first=setup.first, second=setup.second, P=None))
                return
            P, coarse = setup.galerkin_product()
            self.levels.append(Level(N=N, first=setup.first, second=setup.second, P=P))
            N = coarse
            mass = setup.sum_by_group(mass)
            self.sizes.append(LevelSize(unknowns=N.shape[0], entries=N.pattern.size))
        scaled, scale = coarsest.definite(N.dense()[0], mass.detach())
        self.inverse = torch.linalg.inv_ex(scaled).inverse * scale[:, None] * scale

    def apply(self, g: Tensor, depth: int = 0) -> Tensor:
        """Run one V-cycle: smooth, correct from the next level, and smooth again in the opposite order."""
        if depth == len(self.levels):
            assert self.inverse is not None
            return self.inverse @ g
        N, first, second, P = self.levels[depth]
        x = first * g
        x = x + second * (g - N.matvec(x))
        if P is not None:
            coarse_residual = P.rmatvec(g - N.matvec(x))
            x = x + P.matvec(self.apply(coarse_residual, depth + 1))
        x = x + second * (g - N.matvec(x))
        return x + first * (g - N.matvec(x))


class _Setup:
    """The set-up of one level: its row sums, its groups, their features, and the weights that rules give."""

    def __init__(self, N: Sparse, mass: Tensor, rules: NeuroFuzzyNetwork | None, depth: int) -> None:
        self.N = N
        self.rules = rules
        self.depth = depth

        # These are for each entry N_ij.
        self.i = N.pattern.rows
        self.j = N.pattern.columns
        self.values = N.values[0].real
        self.links = N.values[0].abs() * (self.i != self.j)

        # These are for each row.
        self.diagonal = self._sum_by_row(self.values * (self.i == self.j), self.i)
        self.total = self._sum_by_row(self.values, self.i)
        self.size = self.diagonal.abs() + self._sum_by_row(self.links, self.i)
        self.largest = self.links.new_zeros(N.shape[0]).scatter_reduce(0, self.i, self.links, "amax")
        self.live = self.diagonal > NULL * mass
        self.inverse_size = self.live / torch.where(self.live, self.size, 1.0)

        groups = self._find_groups()
        self.group_count = groups.number
        self.groups = torch.from_numpy(groups.labels).to(N.device).long()
        self.seeds = torch.from_numpy(groups.seeds).to(N.device).to(self.values.dtype)
        self.is_grouped = self.groups >= 0
        (self.grouped,) = self.is_grouped.nonzero(as_tuple=True)

        self.features = self._features_of_unknowns()
        self.own = self._weights_over_size(OWN)
        self.first = self._weights_over_size(FIRST)[None, :, None]
        self.second = self._weights_over_size(SECOND)[None, :, None]

    def _sum_by_row(self, terms: Tensor, rows: Tensor) -> Tensor:
        return terms.new_zeros(self.N.shape[0]).index_add(0, rows, terms)

    def sum_by_group(self, terms: Tensor) -> Tensor:
        return terms.new_zeros(self.group_count).index_add(0, self.groups[self.grouped], terms[self.grouped])

    def _find_groups(self) -> Groups:
        """Group on the CPU, since the choice is sequential. No gradient passes through it."""
        pointers = as_array(self.N.pattern.pointers.cpu()).astype(np.uint32)
        columns = as_array(self.j.cpu()).astype(np.uint32)
        values = as_array(self.values.cpu().double().contiguous())
        sums = as_array(torch.stack([self.diagonal, self.size, self.total, self.largest]).cpu().double())
        return find_groups((pointers[:-1], pointers[1:], columns, values), sums, as_array(self.live.cpu()))

    def _features_of_unknowns(self) -> Tensor:
        """Return the features `OF_UNKNOWNS`, as ``(n, 6)``."""
        dtype = self.values.dtype
        group_sizes = torch.bincount(self.groups + 1, minlength=self.group_count + 1)
        members = group_sizes[self.groups + 1].to(dtype) * self.is_grouped
        within_group = self._sum_by_row(self.links * (self.groups[self.i] == self.groups[self.j]), self.i)
        # The bound keeps the quotient and its gradient finite for a row without links.
        all_links = (self.size - self.diagonal.abs()).clamp_min(torch.finfo(dtype).tiny ** 0.25)
        share = (within_group / all_links).clamp_max(1.0) * self.is_grouped
        group_size = members / (members + MIDDLING_GROUP)
        excess = self.total * self.inverse_size
        dominance = self.diagonal * self.inverse_size
        peak = (self.largest * self.live / torch.where(self.live, self.diagonal, 1.0)).clamp_max(1.0)
        return torch.stack([share, self.seeds, group_size, excess, dominance, peak], 1)

    def _weights_over_size(self, part: int) -> Tensor:
        return weights(self.rules, part, self.depth, self.features) * self.inverse_size

    def _features_of_links(self, i: Tensor, j: Tensor, values: Tensor) -> Tensor:
        """Return the features `OF_UNKNOWNS` of each link's i, followed by the features `OF_LINKS`."""
        strength = -values / self.largest[i]
        far_strength = (values.abs() / self.largest[j].clamp_min(torch.finfo(values.dtype).tiny)).clamp_max(
            1.0
        )
        strengths = torch.stack([strength, far_strength], 1)
        return torch.cat([self.features[i], strengths, self.features[j, :2]], 1)

    def _interpolation(self) -> Sparse:
        """Return the degrees P. A link (i, j) that is not weak gives -weight N_ij / ℓ_i to j's group.

        The group of i gets what is left of 1 - weight Σ_j N_ij / ℓ_i, so that P keeps constants where the row
        sums to zero.
        """
        leaves_group = (self.groups[self.i] != self.groups[self.j]) & self.is_grouped[self.j]
        (outward,) = (leaves_group & (self.links > WEAK * self.largest[self.i])).nonzero(as_tuple=True)
        i = self.i[outward]
        j = self.j[outward]
        values = self.values[outward]
        link_weights = weights(self.rules, LINK, self.depth, self._features_of_links(i, j, values))
        to_others = -link_weights * values * self.inverse_size[i]
        to_own = 1 - self.own * self.total - self._sum_by_row(to_others, i)
        degrees = torch.cat([to_others, to_own[self.grouped]]).to(self.N.dtype)
        rows = torch.cat([i, self.grouped])
        columns = self.groups[torch.cat([j, self.grouped])]
        return summed(rows, columns, degrees, (self.N.shape[0], self.group_count))

    def _crisp_interpolation(self) -> Sparse:
        """Return the P in which each unknown belongs to its own group only."""
        ones = torch.ones_like(self.grouped, dtype=self.N.dtype)
        return summed(self.grouped, self.groups[self.grouped], ones, (self.N.shape[0], self.group_count))

    def galerkin_product(self) -> tuple[Sparse, Sparse]:
        """Return P and the next level's matrix PᴴN P. P is crisp if N P would otherwise be too full."""
        N = self.N
        most_entries = MOST_FILL * N.pattern.size
        P = self._interpolation()
        NP = product(N, P) if count_terms(N, P) <= _MOST_TERMS_PER_ENTRY * most_entries else None
        if NP is None or NP.pattern.size > most_entries:
            P = self._crisp_interpolation()
            NP = product(N, P)
        return P, product(P.adjoint(), NP)
