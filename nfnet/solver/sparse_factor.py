"""A sparse factor of N, shifted a little so that it exists whatever N's rank."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.sparse import Sparse, as_array
from nfnet.solver.criterion import Criterion
from nfnet.solver.methods import Iterative
from nfnet.solver.normal import Normal
from nfnet.solver.null_space import NullSpace, probe_vectors, vanishing_length
from nfnet.solver.preconditioners import Identity, Preconditioner
from nfnet.solver.problems import norm

Solve = Callable[[np.ndarray], np.ndarray]

_SHIFT = 1e-13  # of the diagonal
_SHIFT_WITH_LONG_ROWS = 1e-10  # Woodbury's formula cancels about eps / shift
_LARGEST_SHIFT = 1e-9
_FILTER_SHIFT = 1e-8  # of the largest diagonal entry; a filter's rounding is about eps / shift²


class FormedNormal:
    """N as a sparse matrix, scaled to a unit diagonal, with B's few long rows kept apart."""

    def __init__(self, normal: Normal, matrix: Sparse) -> None:
        self.normal, self.matrix = normal, matrix
        n, self.lengths = normal.size, np.diff(matrix.pattern.pointers.numpy())
        self.long = self.lengths > max(256, 10 * n**0.5)
        if normal.hermitian or self.long.sum() > min(500, n // 4):
            self.long[:] = False
        self.order: np.ndarray | None = None

    @property
    def products(self) -> float:
        """The multiplications that forming takes."""
        lengths = self.lengths[~self.long].astype(float)
        return float(lengths.sum() if self.normal.hermitian else lengths @ lengths)

    @cached_property
    def parts(self) -> tuple[Any, np.ndarray]:
        """The sparse part of N without its damping, and the long rows as a dense array."""
        from nfnet.solver.sparse_cholesky import hermitian

        csr, inverse = self.matrix.csr, 1 / as_array(self.normal.scale).ravel()
        rows = np.zeros((0, len(inverse)))
        if self.long.any():
            csr, rows = csr[~self.long], csr[self.long].toarray() * inverse
        return hermitian(
            csr if self.normal.hermitian else csr.T.tocsr().conj(copy=False) @ csr, inverse
        ), rows

    def survey(self, entries: float, flops: float) -> tuple[float, float]:
        """Order N, unless the factor passes a limit. Returns its entries and flops, or lower bounds."""
        from nfnet.solver.sparse_cholesky import order_within

        self.order, self.blocks, entries, flops = order_within(self.parts[0], entries, flops)
        return entries, flops

    @cached_property
    def analysis(self) -> Any:
        from nfnet.solver.sparse_cholesky import Analysis

        if self.order is None:
            raise RuntimeError("a factor needs a survey that ran to its end")
        return Analysis(self.parts[0], self.order, self.blocks)

    def factor(self, shift: Tensor | float) -> Solve | None:
        """Solves with the scaled N plus diag(shift), or None if that is not positive definite."""
        from scipy.linalg import lu_factor, lu_solve

        normal, rows = self.normal, self.parts[1]
        added = shift + (~normal.live).double()
        if normal.damping is not None:
            added += normal.damping / normal.diagonal
        solve: Solve | None = self.analysis.factor(as_array(added).ravel())
        if solve is None:
            return None
        if not len(rows):
            return solve
        spread = solve(rows.conj().T)
        capacitance = lu_factor(np.eye(len(rows)) + rows @ spread, check_finite=False)

        def with_long_rows(v: np.ndarray) -> np.ndarray:
            x = solve(v)
            return x - spread @ lu_solve(capacitance, rows @ x, check_finite=False)

        return with_long_rows


class SparseFactor(Preconditioner):
    """M = N + shift · diag(N)."""

    name = "factor"

    def __init__(self, formed: FormedNormal, solve: Solve) -> None:
        self.formed, self.solve, self.scale = formed, solve, formed.normal.scale

    def apply(self, g: Tensor) -> Tensor:
        return torch.from_numpy(self.solve(as_array(g / self.scale)[0]))[None] / self.scale

    def for_projection(self) -> Preconditioner:
        diagonal = self.formed.normal.diagonal
        solve = self.formed.factor(_FILTER_SHIFT * (diagonal * self.formed.normal.live).max() / diagonal)
        return Identity() if solve is None else _Filter(SparseFactor(self.formed, solve))


class _Filter(Preconditioner):
    """M⁻¹ = N (N + δ I)⁻², which is N⁺ but for singular values near √δ, and zero on the null space."""

    name = "factor"
    keeps_range = True

    def __init__(self, factor: SparseFactor) -> None:
        self.factor = factor

    def apply(self, g: Tensor) -> Tensor:
        return self.factor.formed.normal.product(self.factor.apply(self.factor.apply(g)))[0]


def sparse_factor(formed: FormedNormal, criterion: Criterion, assumed: bool) -> Iterative | None:
    normal = formed.normal
    # Whatever counts as a null direction must lie under the shift, or the factor would invert it.
    shift = max(
        _SHIFT_WITH_LONG_ROWS if formed.long.any() else _SHIFT,
        0 if assumed else criterion.rank_cut ** (1 if normal.hermitian else 2),
    )
    # Where N is singular, the rounding of earlier pivots can outweigh a small shift.
    solve = formed.factor(shift) or formed.factor(max(4 * shift, _LARGEST_SHIFT))
    if solve is None:
        return None
    factor = SparseFactor(formed, solve)
    # If whole steps remove a random error, N is regular and the factor is as good as exact.
    error = probe_vectors(normal, 1)
    for _ in range(2):
        error = error - factor.apply(normal.product(error)[0])
        if norm(error * normal.scale) <= vanishing_length(error.dtype):
            factor.exact = True
            break
    method = Iterative(normal, factor, NullSpace() if factor.exact or assumed else None)
    method.probe(criterion)
    return method
