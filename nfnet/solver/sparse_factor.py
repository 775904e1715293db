"""A sparse factor of N, shifted a little so that it exists whatever N's rank."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array, probe_array
from nfnet.operators.sparse import Sparse
from nfnet.solver.criterion import Criterion
from nfnet.solver.iterative import Iterative
from nfnet.solver.normal import Normal
from nfnet.solver.null_space import NullSpace, vanishing_length
from nfnet.solver.preconditioners import Identity, Preconditioner
from nfnet.solver.whole_steps import NormalSteps, RangeSteps, SquareSteps, length

Solve = Callable[[np.ndarray], np.ndarray]

_SHIFT = 1e-13  # of the diagonal
_SHIFT_WITH_LONG_ROWS = 1e-10  # Woodbury's formula cancels about eps / shift
_LARGEST_SHIFT = 1e-9
_FILTER_SHIFT = 1e-8  # of the largest diagonal entry; a filter's rounding is about eps / shift²
_RANGE_SHIFT = 1e-10  # the same for `RangeSteps`, whose rounding is about eps³ / shift³
_CLEARLY_NULL = 1e3


class Formed(ABC):
    """What a factor of `matrix` works on."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.order: np.ndarray | None = None
        #: Marks rows that are kept apart.
        self.long: np.ndarray | None = None
        #: The multiplications that forming takes.
        self.products = float(matrix.pattern.size)

    @property
    @abstractmethod
    def entries(self) -> Any:
        """Pointers, indices and values, on a symmetric pattern."""

    def survey(self, entries: float, flops: float) -> tuple[float, float]:
        """Find an order, unless the factor passes a limit. Returns its entries and flops, or lower bounds."""
        from nfnet.solver.supernodal import order_within

        self.order, self.blocks, entries, flops = order_within(self.entries, entries, flops)
        return entries, flops

    def release(self) -> None:
        """Free the entries while an iteration runs. They are formed again if anything asks."""
        self.__dict__.pop("entries", None)

    @property
    def surveyed_order(self) -> np.ndarray:
        if self.order is None:
            raise RuntimeError("a factor needs a survey that ran to its end")
        return self.order

    @cached_property
    def analysis(self) -> Any:
        from nfnet.solver.supernodal import Analysis

        return Analysis(self.entries, self.surveyed_order, self.blocks)


class FormedNormal(Formed):
    """N as a sparse matrix, scaled to a unit diagonal, with B's few long rows kept apart."""

    def __init__(self, normal: Normal, matrix: Sparse) -> None:
        super().__init__(matrix)
        self.normal = normal
        if not normal.hermitian:
            pointers, n = matrix.pattern.arrays[0], normal.size
            lengths = (pointers[1:] - pointers[:-1]).astype(float)
            long = lengths > max(256, 10 * n**0.5)
            if 0 < np.count_nonzero(long) <= min(500, n // 4):
                self.long, lengths = long, lengths[~long]
            self.products = float(np.square(lengths).sum())

    @cached_property
    def inverse_scale(self) -> np.ndarray:
        return 1 / as_array(self.normal.scale).ravel()

    @cached_property
    def entries(self) -> Any:
        """N without its damping and the long rows."""
        from nfnet.solver.supernodal import gram, hermitian

        matrix = self.matrix if self.long is None else Sparse.from_scipy(self.matrix.csr[~self.long])
        lower = matrix.arrays
        if not self.normal.hermitian:
            lower = gram(lower, matrix.adjoint().arrays, self.products)
        return hermitian(lower, self.inverse_scale)

    def factor(self, shift: np.ndarray | float) -> Solve | None:
        """Solves with the scaled N plus diag(shift), or None if that is not positive definite."""
        normal = self.normal
        added = np.where(as_array(normal.live).ravel(), shift, 1.0)
        if normal.damping is not None:
            added += float(normal.damping) * self.inverse_scale**2
        solve: Solve | None = self.analysis.factor(added)
        if solve is None or self.long is None:
            return solve
        from scipy.linalg import lu_factor, lu_solve

        rows = self.matrix.csr[self.long].toarray() * self.inverse_scale
        spread = solve(rows.conj().T)
        capacitance = lu_factor(np.eye(len(rows)) + rows @ spread, check_finite=False)

        def with_long_rows(v: np.ndarray) -> np.ndarray:
            x = solve(v)
            return x - spread @ lu_solve(capacitance, rows @ x, check_finite=False)

        return with_long_rows

    def unscaled(self, solve: Solve) -> Solve:
        """A factor's solve, for one vector in N's own units."""
        return lambda g: solve(g * self.inverse_scale) * self.inverse_scale

    def evenly_shifted(self, shift: float, size: float = 0.0) -> Solve | None:
        """As `factor`, for N + δ I, where δ is `shift` times N's largest diagonal entry or `size`."""
        diagonal, live = (as_array(part).ravel() for part in (self.normal.diagonal, self.normal.live))
        return self.factor(shift * max(size, (diagonal * live).max()) / diagonal)


class SparseFactor(Preconditioner):
    """M = N + shift · diag(N)."""

    name = "factor"

    def __init__(self, formed: FormedNormal, solve: Solve) -> None:
        self.formed, self.solve, self.scale = formed, solve, formed.normal.scale

    def apply(self, g: Tensor) -> Tensor:
        return torch.from_numpy(self.solve(as_array(g / self.scale)[0]))[None] / self.scale

    def for_projection(self) -> Preconditioner:
        solve = self.formed.evenly_shifted(_FILTER_SHIFT)
        return Identity() if solve is None else _Filter(SparseFactor(self.formed, solve))


class _Filter(Preconditioner):
    """M⁻¹ = N (N + δ I)⁻², which is N⁺ but for singular values near √δ, and zero on the null space."""

    name = "factor"
    keeps_range = True

    def __init__(self, factor: SparseFactor) -> None:
        self.factor = factor

    def apply(self, g: Tensor) -> Tensor:
        return self.factor.formed.normal.undamped.product(self.factor.apply(self.factor.apply(g)))[0]


def _range_steps(formed: FormedNormal, criterion: Criterion) -> RangeSteps:
    matrix = formed.matrix

    @cache
    def shifted() -> Solve | None:
        # Rounding is in proportion to ‖N‖, which may be far above N's diagonal.
        v = probe_array(matrix.shape[1], matrix.dtype)
        for _ in range(3):
            v = matrix.adjoint_product(matrix.product(v / length(v)))
        # A step inverts a share σ⁴ / δ² of a singular value σ, which must be nothing for the data's rounding.
        shift = max(_RANGE_SHIFT if formed.long is None else _FILTER_SHIFT, torch.finfo(criterion.data).eps)
        solve = formed.evenly_shifted(shift, length(v))
        return solve and formed.unscaled(solve)

    @cache
    def scale(long_side: bool) -> np.ndarray:
        return as_array((formed.normal if long_side else Normal(matrix.adjoint())).scale).ravel()

    return RangeSteps(matrix.product, matrix.adjoint_product, shifted, scale)


def sparse_factor(formed: FormedNormal, criterion: Criterion, assumed: bool) -> Iterative | None:
    """Unless the factor is exact or the rank `assumed`, the method needs its probe before it is used."""
    normal = formed.normal
    # Whatever counts as a null direction must lie under the shift, or the factor would invert it.
    null = 0.0 if assumed else criterion.rank_cut ** (1 if normal.hermitian else 2)
    shift = max(null, _SHIFT if formed.long is None else _SHIFT_WITH_LONG_ROWS)
    # Where N is singular, the rounding of earlier pivots can outweigh a small shift.
    solve = formed.factor(shift) or formed.factor(max(4 * shift, _LARGEST_SHIFT))
    if solve is None:
        return None
    factor, matrix, inverse_scale = SparseFactor(formed, solve), formed.matrix, formed.inverse_scale
    damping = 0.0 if normal.damping is None else float(normal.damping)

    live = as_array(normal.live).ravel()
    felt = damping if assumed else 0.0  # faint damping must not hide a null space
    inverse = formed.unscaled(solve)

    # If whole steps remove a random error, N is regular and the factor is as good as exact.
    error = probe_array(normal.size, matrix.dtype, 2) * inverse_scale * live
    for _ in range(2):
        product = matrix.product(error)
        error = error - inverse(
            product if normal.hermitian else matrix.adjoint_product(product) + felt * error
        )
        factor.exact = length(error / inverse_scale) <= vanishing_length(matrix.dtype)
        if factor.exact:
            break
    method = Iterative(normal, factor, NullSpace() if factor.exact or assumed else None)
    if factor.exact and (damping > 0 or live.all()):
        products = matrix.product, matrix.adjoint_product
        method.whole_steps = (
            SquareSteps(products, (inverse, inverse), (inverse_scale, inverse_scale))
            if normal.hermitian
            else NormalSteps(*products, inverse, 1 / inverse_scale, damping)
        )
    elif not (method.probed or normal.hermitian or damping) and (
        # If what is left of the error lies well within the null space, the rank is probably clear.
        length(matrix.product(error)) < _CLEARLY_NULL * criterion.rank_cut * length(error / inverse_scale)
    ):
        method.whole_steps = _range_steps(formed, criterion)
    return method
