"""The set-up of one level by threaded kernels: its row sums, its weights, P, and the next level's matrix."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nfnet.kernels import arrays, memberships
from nfnet.kernels.grouping import DIAGONAL, LARGEST, SIZE, TOTAL, row_sums
from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.level_constants import FIRST, LINK, MOST_FILL, NULL, OF_LINKS, OF_UNKNOWNS, OWN, SECOND
from nfnet.operators.spans import Spans, on_threads, product
from nfnet.solver.preconditioners.multilevel.compiled_rules import CompiledRules
from nfnet.solver.preconditioners.multilevel.groups import Groups

#: About so many links are weighted at a time, so that their features take little memory and stay cached.
_LINKS_AT_ONCE = 2**15


class UnknownWeights(NamedTuple):
    """The weights that the rules give each unknown for three parts, and the features that they read."""

    features: np.ndarray
    own: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Coarsening(NamedTuple):
    interpolation: Spans  # P
    restriction: Spans  # Pᵀ
    coarse: Spans  # PᵀN P


def _plain(matrix: Spans) -> arrays.Spans:
    """Return a plain tuple. Numba would compile a kernel a second time for a named one."""
    return matrix.starts, matrix.ends, matrix.indices, matrix.values


def _cycle_vector(size: int) -> np.ndarray:
    """Return zeros in single precision, padded to whole slices."""
    return np.zeros(-(-size // WIDTH) * WIDTH, np.float32)


class NumbaLevel:
    def __init__(self, N: Spans, mass: np.ndarray | None) -> None:
        """`mass` is as in `coarsest.definite`, or None on the finest level."""
        self.N = N
        self.arrays = _plain(N)
        self.n = len(N.starts)
        self.entries = N.entries
        sums = np.empty((4, self.n))
        on_threads(self.n, self.entries, lambda first, last: row_sums(self.arrays, first, last, sums))
        self.sums = sums
        self.mass = abs(sums[DIAGONAL]) if mass is None else mass
        #: False for an unknown whose diagonal is zero or mere rounding.
        self.live = sums[DIAGONAL] > NULL * self.mass
        self.inverse_sizes = np.divide(1, sums[SIZE], out=np.zeros(self.n), where=self.live)
        # The cycle's right-hand side on this level, its solution, and work space.
        self.g = _cycle_vector(self.n)
        self.x = _cycle_vector(self.n)
        self.spare = _cycle_vector(self.n)

    def weigh_unknowns(self, groups: Groups, rules: CompiledRules, depth: int) -> UnknownWeights:
        features = np.empty((len(OF_UNKNOWNS), 0 if rules.neutral else self.n), np.float32)
        weights = {part: _cycle_vector(self.n) for part in (OWN, FIRST, SECOND)}
        sizes = np.zeros(1, np.int64) if rules.neutral else np.bincount(groups.labels + 1, minlength=1)
        sizes[0] = 0  # This is the size for the unknowns that have no group.

        def work(first: int, last: int) -> None:
            if not rules.neutral:
                memberships.unknown_features(
                    self.arrays, first, last, self.sums, groups.labels, groups.seeds, sizes, features
                )
            for part, out in weights.items():
                rules.weigh(part, depth, features, first, last, out)

        on_threads(self.n, self.entries, work)
        return UnknownWeights(
            features=features, own=weights[OWN], first=weights[FIRST], second=weights[SECOND]
        )

    def interpolation(
        self, groups: Groups, weights: UnknownWeights, rules: CompiledRules, depth: int
    ) -> Spans:
        """Return the degrees P; see `memberships.interpolation_rows`."""
        N = self.arrays
        largest = self.sums[LARGEST]
        unknowns = memberships.Unknowns(
            groups=groups.labels,
            weights=weights.own,
            totals=self.sums[TOTAL],
            inverse_sizes=self.inverse_sizes,
        )
        # A row of P has at most one entry more than that of N, so each thread knows where to start writing.
        bounds = np.zeros(self.n + 1, np.int64)
        np.cumsum(self.N.ends - self.N.starts + np.uint32(1), out=bounds[1:])
        P = Spans.blank(self.n, int(bounds[-1]))

        def work(first: int, last: int) -> None:
            marks = np.arange(bounds[first], bounds[last], _LINKS_AT_ONCE)
            cuts = np.unique(np.r_[np.searchsorted(bounds, marks), first, last]).tolist()
            room = int(np.diff(bounds[cuts]).max(initial=0)) + 1
            row_space = np.empty(room, np.uint32)
            place_space = np.empty(room, np.uint32)
            link_weights = np.empty(room, np.float32)
            features = np.empty((len(OF_UNKNOWNS) + len(OF_LINKS), room), np.float32)
            seen = np.full(groups.number, -1, np.int32)
            used = int(bounds[first])
            for top, bottom in pairwise(cuts):
                count = memberships.find_links(N, top, bottom, largest, groups.labels, row_space, place_space)
                rows = row_space[:count]
                places = place_space[:count]
                if not rules.neutral:
                    memberships.link_features(N, rows, places, largest, weights.features, features)
                rules.weigh(LINK, depth, features, 0, count, link_weights)
                links = memberships.Links(rows=rows, places=places, weights=link_weights)
                used = memberships.interpolation_rows(N, top, bottom, links, unknowns, seen, used, _plain(P))

        on_threads(self.n, self.entries, work)
        return P

    def galerkin_product(self, P: Spans, groups: Groups) -> Coarsening:
        """Form PᵀN P. If N P would be too full, each unknown belongs to its own group only, in place of P."""
        NP = product(self.N, P, groups.number, MOST_FILL * self.entries)
        if NP is None:
            is_grouped = groups.labels >= 0
            pointers = np.r_[0, np.cumsum(is_grouped)]
            P = Spans.of(pointers, groups.labels[is_grouped], np.ones(pointers[-1]))
            NP = product(self.N, P, groups.number, self.entries)
            assert NP is not None
        restriction = P.transposed(groups.number)
        # The size of a product is not known beforehand, so its room grows until it fits.
        room = 2 * self.entries
        while True:
            coarse = product(restriction, NP, groups.number, room)
            if coarse is not None:
                return Coarsening(interpolation=P, restriction=restriction, coarse=coarse)
            if room > 2**31:
                raise MemoryError("a level would have more than 2**31 entries")
            room *= 4
