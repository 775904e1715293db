"""The levels of one real matrix on the CPU, built by threaded kernels: the twin of `in_torch`.

The cycle holds each residual divided by ℓ, the sum of its row's sizes. All its vectors are then in the units
of x, and single precision has the range for them whatever the rows' sizes.
"""

import threading

import numpy as np
import torch

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels import memberships
from nfnet.kernels.grouping import DIAGONAL, LARGEST, SIZE, TOTAL, row_sums
from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.level_constants import (
    COARSEST,
    FIRST,
    LINK,
    MOST_FILL,
    NULL,
    OF_LINKS,
    OF_UNKNOWNS,
    OWN,
    SECOND,
)
from nfnet.operators.spans import Sliced, Spans, in_shares, product
from nfnet.solver.preconditioners.multilevel import coarsest
from nfnet.solver.preconditioners.multilevel.compiled_rules import CompiledRules
from nfnet.solver.preconditioners.multilevel.groups import Groups, find_groups

Pass = list[int]
_LINKS_AT_ONCE = 2**15  # whose features stay in a core's cache


def _vector(size: int) -> np.ndarray:
    return np.zeros(-(-size // WIDTH) * WIDTH, np.float32)


def _reordered(vectors: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Every entry is a cache miss, so threads share them."""
    out = np.empty(vectors.shape)

    def work(first: int, last: int) -> None:
        for source, target in zip(np.atleast_2d(vectors), np.atleast_2d(out), strict=True):
            source.take(order[first:last], out=target[first:last], mode="clip")

    in_shares(len(order), out.size, work)
    return out


class _Level:
    def __init__(self, N: Spans, mass: np.ndarray | None) -> None:
        self.N, self.n, self.entries = N, len(N.starts), N.entries
        self.sums = sums = np.empty((4, self.n))
        in_shares(self.n, self.entries, lambda *span: row_sums(tuple(N), *span, sums))
        self.mass = abs(sums[DIAGONAL]) if mass is None else mass
        self.nonzero_columns = sums[DIAGONAL] > NULL * self.mass
        self.inverse_sizes = np.divide(1, sums[SIZE], out=np.zeros(self.n), where=self.nonzero_columns)
        self.g, self.x, self.spare = (_vector(self.n) for _ in range(3))

    def weigh(self, groups: Groups, rules: CompiledRules, depth: int) -> None:
        """Ask the rules about each unknown."""
        self.features = np.empty((len(OF_UNKNOWNS), self.n if rules.given else 0), np.float32)
        self.own, self.first, self.second = (_vector(self.n) for _ in range(3))
        sizes = np.bincount(groups.labels + 1, minlength=1) if rules.given else np.zeros(1, np.int64)
        sizes[0] = 0

        def work(first: int, last: int) -> None:
            if rules.given:
                given = self.sums, groups.labels, groups.seeds, sizes
                memberships.unknown_features(tuple(self.N), first, last, *given, self.features)
            for part, out in ((OWN, self.own), (FIRST, self.first), (SECOND, self.second)):
                rules.weigh(part, depth, self.features, first, last, out)

        in_shares(self.n, self.entries, work)

    def interpolation(self, groups: Groups, rules: CompiledRules, depth: int) -> Spans:
        N, labels, largest = tuple(self.N), groups.labels, self.sums[LARGEST]
        # A row of P has at most one entry more than that of N.
        bounds = np.zeros(self.n + 1, np.int64)
        np.cumsum(self.N.ends - self.N.starts + np.uint32(1), out=bounds[1:])
        P = Spans.blank(self.n, int(bounds[-1]))

        def work(first: int, last: int) -> None:
            marks = np.arange(bounds[first], bounds[last], _LINKS_AT_ONCE)
            cuts = np.unique(np.r_[np.searchsorted(bounds, marks), first, last]).tolist()
            room = int(np.diff(bounds[cuts]).max(initial=0)) + 1
            rows, places, gains = (
                np.empty(room, np.uint32),
                np.empty(room, np.uint32),
                np.empty(room, np.float32),
            )
            features = np.empty((len(OF_UNKNOWNS) + len(OF_LINKS), room), np.float32)
            seen, used = np.full(groups.number, -1, np.int32), int(bounds[first])
            for span in zip(cuts, cuts[1:], strict=False):
                count = memberships.find_links(N, *span, largest, labels, rows, places)
                links = rows[:count], places[:count]
                if rules.given:
                    memberships.link_features(
                        N, *links, largest, self.features, rules.wanted(depth), features
                    )
                rules.weigh(LINK, depth, features, 0, count, gains)
                by_row = self.own, self.sums[TOTAL], self.inverse_sizes, labels
                used = memberships.interpolation_rows(N, *span, *links, gains, *by_row, seen, used, tuple(P))

        in_shares(self.n, self.entries, work)
        del self.features, self.own
        return P

    def galerkin(self, P: Spans, groups: Groups) -> tuple[Spans, Spans, Spans]:
        """P, or crisp memberships if it would fill the next level; Pᵀ; and PᵀN P."""
        count = groups.number
        if (NP := product(self.N, P, count, MOST_FILL * self.entries)) is None:
            grouped = groups.labels >= 0
            P = Spans.of(
                np.r_[0, np.cumsum(grouped)], groups.labels[grouped], np.ones(np.count_nonzero(grouped))
            )
            NP = product(self.N, P, count, self.entries)
        assert NP is not None
        R, room = P.transposed(count), 2 * self.entries
        while (coarse := product(R, NP, count, room)) is None:
            if room > 2**31:
                raise MemoryError("a level would have more than 2**31 entries")
            room *= 4
        return P, R, coarse


class NumbaLevels:
    """`passes` is the cycle for `kernels.multilevel`. It points into arrays that this object keeps."""

    def __init__(
        self, N: Spans, network: NeuroFuzzyNetwork | None, kept: list[Groups], order: np.ndarray | None
    ) -> None:
        """`kept` is as in `TorchLevels`. With an `order`, the levels are those of N renumbered so."""
        self.order, N = order, N if order is None else N.renumbered(order)
        self._place = None if order is None else np.empty_like(order)
        if self._place is not None:
            self._place[order] = np.arange(len(self._place), dtype=np.int32)
        #: The cycle works in vectors of its own, so callers take turns.
        self.lock = threading.Lock()
        self._arrays: list[object] = []
        self.sizes: list[tuple[int, int]] = []
        down: list[Pass] = []
        up: list[Pass] = []
        level: _Level | None = _Level(N, None)
        rules = CompiledRules(network)
        assert level is not None
        self.ends, self.inverse_sizes = (level.g, level.x), level.inverse_sizes
        del N  # a level's entries are freed once it has been sliced
        while level is not None:
            self.sizes.append((level.n, level.entries))
            if level.n <= COARSEST:
                self._sliced(level)
                down += self._direct(level)
                break
            if len(self.sizes) > len(kept):
                kept.append(find_groups(tuple(level.N), level.sums, level.nonzero_columns))
            before, after, level = self._descend(level, kept[len(self.sizes) - 1], rules)
            down, up = down + before, after + up
        self.passes = np.array(down + up, np.int64)

    def _descend(
        self, level: _Level, groups: Groups, rules: CompiledRules
    ) -> tuple[list[Pass], list[Pass], _Level | None]:
        """A level's passes before and after those of the next, and the next if there are groups."""
        depth, g, x, spare, coarse = len(self.sizes) - 1, level.g, level.x, level.spare, None
        level.weigh(groups, rules, depth)
        if groups.number:
            prolong, restrict, N = level.galerkin(level.interpolation(groups, rules, depth), groups)
            coarse = _Level(N, np.bincount(groups.labels + 1, level.mass)[1:])
            P = Sliced(prolong, np.full(level.n, -1.0))
            del prolong
            R = Sliced(restrict, -coarse.inverse_sizes, level.sums[SIZE])
            del restrict
        A, first, second = self._sliced(level), level.first, level.second  # last, which lowers the peak
        before = [self._pass(spare, None, first, g), self._pass(x, spare, second, g, A, spare)]
        after = [self._pass(spare, x, second, g, A, x), self._pass(x, spare, first, g, A, spare)]
        if coarse is not None:
            before += [
                self._pass(spare, None, None, g, A, x),
                self._pass(coarse.g, None, None, None, R, spare),
            ]
            after.insert(0, self._pass(x, x, None, None, P, coarse.x))
        return before, after, coarse

    def _sliced(self, level: _Level) -> Sliced:
        sliced = Sliced(level.N, level.inverse_sizes, exact=len(self.sizes) == 1)
        if len(self.sizes) == 1:
            self.finest = sliced
        return sliced

    def inward(self, vectors: np.ndarray) -> np.ndarray:
        """A copy of ``(k, n)`` vectors in the levels' numbering."""
        return vectors.copy() if self.order is None else _reordered(vectors, self.order)

    def outward(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self._place is None else _reordered(vectors, self._place)

    def _pass(
        self,
        out: np.ndarray,
        base: np.ndarray | None,
        weight: np.ndarray | None,
        given: np.ndarray | None,
        M: Sliced | None = None,
        source: np.ndarray | None = None,
    ) -> Pass:
        """out = base + weight (given - M source)."""
        vectors = out, base, weight, given, source
        self._arrays += [*vectors, M]
        addresses = (0 if vector is None else vector.ctypes.data for vector in vectors)
        return [len(out) // WIDTH, *addresses, *(M.addresses if M else [0] * 4)]

    def _direct(self, level: _Level) -> list[Pass]:
        """In two factors, since rounding the inverse itself would spoil its small eigenvalues."""
        n, N = level.n, np.zeros((level.n, level.n))
        for i, (start, end) in enumerate(zip(level.N.starts, level.N.ends, strict=True)):
            N[i, level.N.indices[start:end]] = level.N.values[start:end]
        scaled, scale = coarsest.definite(torch.from_numpy(N), torch.from_numpy(level.mass))
        values, vectors = (part.numpy() for part in torch.linalg.eigh(scaled))
        vectors = vectors * scale.numpy()[:, None]
        unit = abs(vectors).max(0)
        factors = (vectors * unit / values).T * (level.sums[SIZE] * level.nonzero_columns), vectors / unit
        places = np.arange(n + 1) * n, np.tile(np.arange(n), n)
        left, right = (Sliced(Spans.of(*places, factor.ravel()), np.full(n, -1.0)) for factor in factors)
        return [
            self._pass(level.spare, None, None, None, left, level.g),
            self._pass(level.x, None, None, None, right, level.spare),
        ]
