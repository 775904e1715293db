"""Refinement with residuals in more than working precision, for ill-conditioned dense fits.

A least-squares solution has an error in cond² ‖r‖ that no backward-stable method avoids. Refining r and z
together (Björck) removes it, if the residuals are accurate. They are here: A and the vectors are split into a
head, short enough for its products to be exact, and a tail whose rounding no longer matters (Ozaki).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import minus, norm, over, plus
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.solver.direct.dense import DenseFactor
from nfnet.solver.direct.refinement import Refinement
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import Iterate, Result, RightHandSide, StoppingRule
from nfnet.solver.stopping.least_squares import LeastSquares
from nfnet.solver.tolerances.criterion import Criterion

WORTHWHILE_FROM = 300.0  # condition number
_LARGEST = 2**20  # entries
_ROUNDS = 3
_SETTLED = 1e3  # roundings; a round gains three digits or more, so after a smaller change nothing is left

Pair = tuple[Tensor, Tensor]


def is_worthwhile(factor: DenseFactor, criterion: Criterion) -> bool:
    matrix = factor.form.matrix
    small = matrix.members * matrix.shape[0] * matrix.shape[1] <= _LARGEST
    suits = small and criterion.data == criterion.work and factor.rank.full
    return suits and bool((factor.condition > WORTHWHILE_FROM).any())


class ExtraPrecision(Refinement):
    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        result = super().solve(side, start, stop)
        if not (side.long and result.settled and stop.criterion.tol is None):
            return result
        state = _polished(self.factor, side.v, Iterate(result.z, result.r))
        problem = LeastSquares(
            self.form, side.v, None, stop._replace(stiffness=self.factor.stiffness(stop.criterion))
        )
        passes = problem.measure(state).error <= stop.criterion.accept
        result.z, result.r = torch.where(passes, state.z, result.z), torch.where(passes, state.r, result.r)
        return result


def _split(values: Tensor, largest: Tensor, bits: int) -> Pair:
    """Adding a large number rounds away all but the leading bits."""
    large = largest * (
        1.5 * 2.0**-bits / torch.finfo(values.dtype).eps * (1 + 1j if values.is_complex() else 1)
    )
    head = plus(values, large).sub_(large)
    return head, minus(values, head)


def _polished(factor: Factor, b: Tensor, state: Iterate) -> Iterate:
    form = factor.form
    scale = 2 * power_of_two(form.scale)
    A = over(form.matrix.dense(), scale.mT)  # entries below 1
    precision = -math.log2(torch.finfo(A.dtype).eps)
    bits = int(precision - 3 - math.log2(A.shape[1])) // 2
    whole, head, tail = map(Dense, (A, *_split(A, scale.new_ones(()), bits)))

    def product(head: Callable[[Tensor], Tensor], tail: Callable[[Tensor], Tensor], v: Tensor) -> Pair:
        v_head, v_tail = _split(v, power_of_two(v.abs().amax(-2, keepdim=True)), bits)
        return head(v_head), head(v_tail) + tail(v)

    z, r = state
    for _ in range(_ROUNDS):
        exact, rest = product(head.matvec, tail.matvec, z * scale)
        # b - exact as an unevaluated sum (Knuth), since r may be as large as b.
        difference = b - exact
        seen = difference - b
        gap = (difference - r) - rest + ((b - (difference - seen)) - (exact + seen))
        g = scale * (torch.add(*product(head.rmatvec, tail.rmatvec, r)) + whole.rmatvec(gap))
        change = factor.solve(g if form.damping is None else g - form.damping * z)
        z, r = z + change, r + (gap - A @ (change * scale))
        if (norm(change * scale) <= _SETTLED * torch.finfo(A.dtype).eps * norm(z * scale)).all():
            break
    return Iterate(z, r)
