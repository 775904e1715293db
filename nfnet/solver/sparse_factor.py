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
_FILTER_SHIFT = 1e-8  # of the largest diagonal entry; a filter's rounding is about eps / shift²


class FormedNormal:
    """N as a sparse matrix, scaled to a unit diagonal, with B's few long rows kept apart."""

    def __init__(self, normal: Normal, matrix: Sparse) -> None:
        self.normal, self.matrix = normal, matrix
        n, self.lengths = normal.size, np.diff(matrix.pattern.pointers.numpy())
        self.long = self.lengths > max(256, 10 * n**0.5)
        if normal.hermitian or self.long.sum() > min(500, n // 4):
            self.long[:] = False

    @property
    def products(self) -> float:
        """The multiplications that forming takes."""
        lengths = self.lengths[~self.long].astype(float)
        return float(lengths.sum() if self.normal.hermitian else lengths @ lengths)

    @cached_property
    def parts(self) -> tuple[Any, np.ndarray]:
        """The sparse part of N without its damping, and the long rows as a dense array."""
        inverse = 1 / self.normal.scale
        csr = self.matrix.scaled(inverse if self.normal.hermitian else None, inverse).csr
        rows = np.zeros((0, csr.shape[1]))
        if self.long.any():
            csr, rows = csr[~self.long], csr[self.long].toarray()
        return csr if self.normal.hermitian else csr.T.tocsr().conj(copy=False) @ csr, rows

    def factor(self, shift: Tensor) -> Solve | None:
        """Solves with the scaled N plus diag(shift), or None if the factor breaks down."""
        from scipy.linalg import lu_factor, lu_solve
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        normal, (sparse, rows) = self.normal, self.parts
        added = shift + ~normal.live + (0 if normal.damping is None else normal.damping / normal.diagonal)
        shifted = (sparse + diags_array(as_array(added).reshape(-1))).tocsc()
        try:
            solve = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
        except (RuntimeError, MemoryError):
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
    solve = formed.factor(torch.full_like(normal.scale, shift))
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
