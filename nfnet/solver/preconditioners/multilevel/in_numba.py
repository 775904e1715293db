"""The levels of one real matrix on the CPU, and their V-cycle as passes for `kernels.multilevel`.

These are the levels of `in_torch`, but the cycle holds each residual divided by ℓ. All its vectors are then
in the units of x, and single precision has the range for them whatever the sizes of the rows.
"""

import threading
from typing import NamedTuple

import numpy as np
import torch

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.kernels.grouping import SIZE
from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.level_constants import COARSEST
from nfnet.kernels.multilevel import Cycle, Pass
from nfnet.operators.spans import Sliced, Spans, on_threads
from nfnet.solver.preconditioners.multilevel import coarsest
from nfnet.solver.preconditioners.multilevel.compiled_rules import CompiledRules
from nfnet.solver.preconditioners.multilevel.groups import Groups, find_groups
from nfnet.solver.preconditioners.multilevel.numba_level import NumbaLevel
from nfnet.solver.preconditioners.multilevel.sizes import LevelSize


class _Visit(NamedTuple):
    """A level's passes on the way down and on the way up, and the level between them, if there is one."""

    down: list[Pass]
    up: list[Pass]
    coarse: NumbaLevel | None


class NumbaLevels:
    def __init__(
        self, N: Spans, network: NeuroFuzzyNetwork | None, kept: list[Groups], order: np.ndarray | None
    ) -> None:
        """`kept` has each level's groups from an earlier matrix, and receives those that it lacks.

        With an `order`, the levels are those of ``N[order][:, order]``.
        """
        self.order = order
        self._place: np.ndarray | None = None
        if order is not None:
            N = N.renumbered(order)
            self._place = np.empty_like(order)
            self._place[order] = np.arange(len(order), dtype=np.int32)
        #: The cycle works in vectors of its own, so callers take turns.
        self.lock = threading.Lock()
        #: The passes hold only addresses, so this keeps alive what they point to.
        self._in_use: list[np.ndarray | Sliced | None] = []
        self.sizes: list[LevelSize] = []

        level = NumbaLevel(N, None)
        del N  # Each level's entries are freed once they have been sliced.
        entry = level.g
        result = level.x
        inverse_sizes = level.inverse_sizes
        #: The length of the finest level's vectors, which are padded to whole slices.
        self.padded_size = len(entry)
        rules = CompiledRules(network)
        down: list[Pass] = []
        up: list[Pass] = []
        while True:
            visit = self._add_level(level, kept, rules)
            down = down + visit.down
            up = visit.up + up
            if visit.coarse is None:
                break
            level = visit.coarse
        passes = np.array(down + up, np.int64)
        self.cycle = Cycle(passes=passes, entry=entry, result=result, inverse_sizes=inverse_sizes)

    def to_own_order(self, vectors: np.ndarray) -> np.ndarray:
        """Return a copy of one vector, or of ``(k, n)`` vectors, in the levels' numbering."""
        return vectors.copy() if self.order is None else _reordered(vectors, self.order)

    def to_given_order(self, vectors: np.ndarray) -> np.ndarray:
        """Undo `to_own_order`."""
        return vectors if self._place is None else _reordered(vectors, self._place)

    def _add_level(self, level: NumbaLevel, kept: list[Groups], rules: CompiledRules) -> _Visit:
        depth = len(self.sizes)
        self.sizes.append(LevelSize(unknowns=level.n, entries=level.entries))
        if level.n <= COARSEST:
            self._slice(level, depth)
            return _Visit(down=self._solve_directly(level), up=[], coarse=None)
        if depth == len(kept):
            kept.append(find_groups(level.arrays, level.sums, level.live))
        return self._smooth_and_correct(level, depth, kept[depth], rules)

    def _smooth_and_correct(
        self, level: NumbaLevel, depth: int, groups: Groups, rules: CompiledRules
    ) -> _Visit:
        """Return the passes of `TorchLevels.apply`. Large arrays are deleted early, to save memory."""
        weights = level.weigh_unknowns(groups, rules, depth)
        first = weights.first
        second = weights.second
        coarse = None
        if groups.number:
            degrees = level.interpolation(groups, weights, rules, depth)
            del weights
            interpolation, restriction, N = level.galerkin_product(degrees, groups)
            del degrees
            coarse = NumbaLevel(N, mass=np.bincount(groups.labels + 1, level.mass)[1:])
            # A pass subtracts its product, so these two are negated. R also converts between the levels' ℓ.
            P = Sliced(interpolation, np.full(level.n, -1.0))
            del interpolation
            R = Sliced(restriction, -coarse.inverse_sizes, level.sums[SIZE])
            del restriction
        A = self._slice(level, depth)

        g = level.g
        x = level.x
        spare = level.spare
        down = [
            self._pass(spare, weight=first, given=g),
            self._pass(x, base=spare, weight=second, given=g, M=A, source=spare),
        ]
        up = []
        if coarse is not None:
            down.append(self._pass(spare, given=g, M=A, source=x))
            down.append(self._pass(coarse.g, M=R, source=spare))
            up.append(self._pass(x, base=x, M=P, source=coarse.x))
        up.append(self._pass(spare, base=x, weight=second, given=g, M=A, source=x))
        up.append(self._pass(x, base=spare, weight=first, given=g, M=A, source=spare))
        return _Visit(down=down, up=up, coarse=coarse)

    def _slice(self, level: NumbaLevel, depth: int) -> Sliced:
        """Return diag(1 / ℓ) N. The finest level also keeps N in double precision, for the steps."""
        sliced = Sliced(level.N, level.inverse_sizes, exact=depth == 0)
        if depth == 0:
            self.finest = sliced
        return sliced

    def _solve_directly(self, level: NumbaLevel) -> list[Pass]:
        """Return two passes that apply N⁻¹ = V Λ⁻¹ Vᵀ.

        N⁻¹ itself would lose its small eigenvalues when it is rounded to single precision.
        """
        scaled, scale = coarsest.definite(torch.from_numpy(_dense(level.N)), torch.from_numpy(level.mass))
        eigenvalues, eigenvectors = torch.linalg.eigh(scaled)
        V = eigenvectors.numpy() * scale.numpy()[:, None]
        # Each column of V is brought to a largest entry of 1, which keeps both factors within range.
        largest = abs(V).max(0)
        to_modes = (V * largest / eigenvalues.numpy()).T * (level.sums[SIZE] * level.live)
        from_modes = V / largest
        return [
            self._pass(level.spare, M=_negated_slices(to_modes), source=level.g),
            self._pass(level.x, M=_negated_slices(from_modes), source=level.spare),
        ]

    def _pass(
        self,
        out: np.ndarray,
        *,
        base: np.ndarray | None = None,
        weight: np.ndarray | None = None,
        given: np.ndarray | None = None,
        M: Sliced | None = None,
        source: np.ndarray | None = None,
    ) -> Pass:
        """Return the pass  out = base + weight (given - M source)."""
        self._in_use += [out, base, weight, given, M, source]
        offsets, heads, indices, values = [0, 0, 0, 0] if M is None else M.addresses
        return Pass(
            slices=len(out) // WIDTH,
            out=_address(out),
            base=_address(base),
            weight=_address(weight),
            given=_address(given),
            source=_address(source),
            offsets=offsets,
            heads=heads,
            indices=indices,
            values=values,
        )


def _address(vector: np.ndarray | None) -> int:
    return 0 if vector is None else vector.ctypes.data


def _dense(square: Spans) -> np.ndarray:
    n = len(square.starts)
    dense = np.zeros((n, n))
    for i, (start, end) in enumerate(zip(square.starts, square.ends, strict=True)):
        dense[i, square.indices[start:end]] = square.values[start:end]
    return dense


def _negated_slices(square: np.ndarray) -> Sliced:
    n = len(square)
    rows = Spans.of(np.arange(n + 1) * n, np.tile(np.arange(n), n), square.ravel())
    return Sliced(rows, np.full(n, -1.0))


def _reordered(vectors: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return ``vectors[..., order]``. Every entry is a cache miss, so threads share them."""
    out = np.empty(vectors.shape)

    def work(first: int, last: int) -> None:
        for source, target in zip(np.atleast_2d(vectors), np.atleast_2d(out), strict=True):
            source.take(order[first:last], out=target[first:last], mode="clip")

    on_threads(len(order), out.size, work)
    return out
