"""One member of a sparse system, and its weighted least-squares fits. Vectors are 1-D NumPy arrays."""

from typing import NamedTuple

import numpy as np
import torch

from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.scale import HUGE, TINY, rounding_level
from nfnet.fitting.robust.sparse.uncompiled import MOST_UNKNOWNS, UncompiledInverse
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.sparse_inverse import SparseInverse, analysed, shifted_inverse

#: N's diagonal grows by this share over n, since N is singular for a graph that nothing anchors.
_SHIFT = 1e-9
#: This many steps of iterative refinement remove the error that the shift causes in x.
_REFINEMENTS = 3
#: The shift and rounding leave up to this much of a redundancy that is truly zero.
_LEAST_REDUNDANCY = 1e-7
#: A fit does not lean on an equation whose redundancy is above this, so that the equation can be dropped.
DISPENSABLE = 0.9
#: `is_affordable` has checked the memory, so the later factors of the same pattern need no limit.
_NO_LIMIT = 2**62

Inverse = SparseInverse | UncompiledInverse


class SparseFit(NamedTuple):
    """The minimizer of Σ w |b - A x|², with h = diag A N⁻¹ Aᴴ for N = AᴴWA."""

    weights: np.ndarray
    inverse: Inverse
    x: np.ndarray
    r: np.ndarray
    #: Baarda's redundancy number 1 - w h, which is the share of an equation's error that its residual shows.
    redundancy: np.ndarray
    #: The standard deviation of each residual, if its own equation has noise of unit variance.
    deviation: np.ndarray

    @property
    def studentized(self) -> np.ndarray:
        """The size of each residual under a fit to the other equations, on the scale of the noise."""
        return abs(self.r) / self.deviation


class Equations:
    """A x ≈ b with what the user knows of it. `eps` is the precision that the data came in."""

    def __init__(self, A: Sparse, b: np.ndarray, active: np.ndarray, known: Knowledge, eps: float) -> None:
        self.A = A
        self.b = b
        self.active = active
        self.known = known
        self.eps = eps
        self.trusted = np.zeros_like(active) if known.trusted is None else as_1d(known.trusted)
        #: The active equations whose trust the user has left open.
        self.judged = active & ~self.trusted
        self.given_noise = None if known.noise is None else float(known.noise)
        self.group_sizes = np.maximum(as_1d(known.group_sum(as_block(active).double())), 1.0)

    def fit(self, weights: np.ndarray, x: np.ndarray) -> SparseFit:
        """Fit with these weights, starting from x."""
        A = self.A
        inverse = _inverse(A, weights)
        for _ in range(_REFINEMENTS):
            r = self.b - A.product(x)
            x = x + inverse.solve(A.adjoint_product(weights * r))
        h = np.maximum(inverse.leverages(A), 0.0)
        redundancy = np.maximum(1 - weights * h, _LEAST_REDUNDANCY)
        return SparseFit(
            weights=weights,
            inverse=inverse,
            x=x,
            r=self.b - A.product(x),
            redundancy=redundancy,
            deviation=np.sqrt(redundancy * (redundancy + h)),
        )

    def floor(self, fit: SparseFit) -> np.ndarray:
        """Return the studentized residual that rounding explains."""
        terms = self.A.with_values(self.A.values.abs()).product(abs(fit.x))
        rounding = as_1d(rounding_level(as_block(terms), as_block(self.active), self.eps))
        return rounding / np.minimum(fit.deviation, 1.0)

    def dispensable(self, fit: SparseFit) -> np.ndarray:
        """Mark the groups on which the fit does not lean."""
        return self.in_whole_group(fit.redundancy > DISPENSABLE)

    def in_whole_group(self, mask: np.ndarray) -> np.ndarray:
        """Mark the groups whose active equations are all marked."""
        exceptions = as_block(~mask & self.active).long()
        return as_1d(self.known.group_sum(exceptions)) == 0

    def group_mean(self, values: np.ndarray) -> np.ndarray:
        return as_1d(self.known.group_mean(as_block(values), as_block(self.active)))

    def pooled(self, size: np.ndarray) -> np.ndarray:
        """Apply `Knowledge.pooled` to residuals in standard deviations."""
        return as_1d(self.known.pooled(as_block(np.minimum(size, HUGE)), as_block(self.active)))

    def group_rms(self, size: np.ndarray) -> np.ndarray:
        """Return each group's root mean square, scaled to have the median of a single residual.

        The median of χ² / k is about (1 - 2 / 9k)³, after Wilson and Hilferty.
        """
        if self.known.groups is None:
            return size
        unit = size.max() + TINY  # In this unit no square overflows.
        mean_square = self.group_mean(np.square(size / unit))
        correction = ((1 - 2 / 9) / (1 - 2 / 9 / self.group_sizes)) ** 3
        return unit * np.sqrt(mean_square * correction)


def is_affordable(A: Sparse, max_memory: int) -> bool:
    """Tell whether the factor of AᴴA and the leverages stay within the limits of memory and time."""
    m, n = A.shape
    if not jit_is_on():
        return n <= MOST_UNKNOWNS
    with torch.no_grad():
        return analysed(_normal_form(A.member(0), np.ones(m)), max_memory) is not None


def _normal_form(A: Sparse, weights: np.ndarray) -> Form:
    """Return AᴴWA. All weights share the ordering and the symbolic factor that A's pattern remembers."""
    form = Form(A.scaled(as_block(np.sqrt(weights))))
    form.memo = A.pattern.memos.setdefault((form.name, False), {})
    return form


def _inverse(A: Sparse, weights: np.ndarray) -> Inverse:
    shift = _SHIFT / A.shape[1]
    if not jit_is_on():
        return UncompiledInverse(A, weights, shift)
    formed = analysed(_normal_form(A, weights), _NO_LIMIT)
    assert formed is not None
    return shifted_inverse(formed, shift)
