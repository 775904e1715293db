"""Refinement with residuals in more than the working precision, for ill-conditioned dense fits.

A least-squares solution has an error in proportion to cond² ‖r‖ that no backward-stable method avoids.
Refining r and z together (Björck) removes it, if the residuals are accurate. To make them so, A and the
vectors are each split into a head, whose products are exact, and a tail, whose rounding no longer matters
(Ozaki).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import minus, norm, over, plus
from nfnet.solver.algebra.scaling import column_units, power_of_two
from nfnet.solver.direct.dense import DenseFactor
from nfnet.solver.direct.refinement import Refinement
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Iterate, Result, Start
from nfnet.solver.stopping.pose import pose
from nfnet.solver.tolerances.criterion import Criterion

#: From this condition number, the term in cond² can cost a fit five of its digits.
ILL_CONDITIONED = 300.0
# Above this many entries, the three further copies of A and their products would slow a solve noticeably.
_MOST_ENTRIES = 2**20
# A round gains three digits or more, and three rounds reach the digits that NIST certifies.
_MOST_ROUNDS = 3
# After a change of fewer roundings than this, another round would find nothing left.
_NEGLIGIBLE_ROUNDINGS = 1e3


def is_worthwhile(factor: DenseFactor, criterion: Criterion) -> bool:
    """Whether the fit is small, of full rank and ill-conditioned, and has no spare digits already."""
    matrix = factor.form.matrix
    entries = matrix.members * matrix.shape[0] * matrix.shape[1]
    if entries > _MOST_ENTRIES or criterion.has_spare_digits or not factor.rank.full:
        return False
    return bool((factor.condition > ILL_CONDITIONED).any())


class ExtraPrecision(Refinement):
    """Ordinary refinement, followed by rounds in extra precision whose result must pass the same test."""

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        result = super().solve(side, start, stop)
        if not (side.long and result.settled and stop.criterion.tol is None):
            return result
        polished = _polished(self.factor, side.v, Iterate(result.z, result.r))
        stop = stop._replace(stiffness=self.factor.stiffness(stop.criterion))
        passes = pose(self.form, side, None, stop).measure(polished).error <= stop.criterion.accept
        result.z = torch.where(passes, polished.z, result.z)
        result.r = torch.where(passes, polished.r, result.r)
        return result


class _Split(NamedTuple):
    """A number as the unevaluated sum of its leading bits and the rest."""

    head: Tensor
    tail: Tensor


def _split(values: Tensor, largest: Tensor, bits: int) -> _Split:
    """Adding a large number and subtracting it again rounds away all but the leading bits."""
    both_parts = 1 + 1j if values.is_complex() else 1
    large = largest * (1.5 * 2.0**-bits / torch.finfo(values.dtype).eps * both_parts)
    head = plus(values, large).sub_(large)
    return _Split(head, minus(values, head))


def _product(
    head: Callable[[Tensor], Tensor], tail: Callable[[Tensor], Tensor], v: Tensor, bits: int
) -> _Split:
    """Multiply v by a split matrix. The head of the result is exact."""
    parts = _split(v, column_units(v), bits)
    return _Split(head(parts.head), head(parts.tail) + tail(v))


def _residual_gap(b: Tensor, product: _Split, r: Tensor) -> Tensor:
    """Return b - product - r. Knuth's two-sum keeps the rounding of b - head, as r may be as large as b."""
    difference = b - product.head
    rounded = difference - b
    lost = (b - (difference - rounded)) - (product.head + rounded)
    return (difference - r) - product.tail + lost


def _polished(factor: Factor, b: Tensor, iterate: Iterate) -> Iterate:
    form = factor.form
    scale = 2 * power_of_two(form.scale)
    A = over(form.matrix.dense(), scale.mT)  # Its entries are below 1.
    eps = torch.finfo(A.dtype).eps
    # A sum of products of two heads must fit into the mantissa.
    bits = int(-math.log2(eps) - 3 - math.log2(A.shape[1])) // 2
    whole = Dense(A)
    head, tail = map(Dense, _split(A, scale.new_ones(()), bits))

    z, r = iterate
    for _ in range(_MOST_ROUNDS):
        gap = _residual_gap(b, _product(head.matvec, tail.matvec, z * scale, bits), r)
        adjoint_product = _product(head.rmatvec, tail.rmatvec, r, bits)
        g = scale * (adjoint_product.head + adjoint_product.tail + whole.rmatvec(gap))
        if form.damping is not None:
            g = g - form.damping * z
        change = factor.solve(g)
        z = z + change
        r = r + (gap - A @ (change * scale))
        if (norm(change * scale) <= _NEGLIGIBLE_ROUNDINGS * eps * norm(z * scale)).all():
            break
    return Iterate(z, r)
