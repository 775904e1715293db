"""Refinement with residuals in more than working precision, for ill-conditioned dense fits.

A least-squares solution has an error in cond² ‖r‖ that no backward-stable method avoids. Refining r and z
together (Björck) removes it, if the residuals are accurate. They are here: A and the vectors are split into a
head, short enough for its products to be exact, and a tail whose rounding no longer matters (Ozaki).
"""

import math

import torch
from torch import Tensor

from nfnet.solver.normal import Normal
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.problems import State

_ROUNDS = 3


def power_of_two(size: Tensor) -> Tensor:
    """A power of two between size / 2 and size, and 1 for zero. Scaling by it is exact."""
    return torch.where(size > 0, size / (2 * torch.frexp(size).mantissa), 1.0)


def _split(values: Tensor, largest: Tensor | float, bits: int) -> tuple[Tensor, Tensor]:
    unit = largest * 2.0**-bits
    scaled = values / unit
    head = unit * (
        torch.complex(scaled.real.round(), scaled.imag.round()) if values.is_complex() else scaled.round()
    )
    return head, values - head


def polish(normal: Normal, preconditioner: Preconditioner, b: Tensor, state: State) -> State:
    scale = 2 * power_of_two(normal.scale)
    A = normal.matrix.dense() / scale.mT  # entries below 1
    precision = -math.log2(torch.finfo(A.dtype).eps)
    bits = int(precision - 3 - math.log2(A.shape[1])) // 2
    head, tail = _split(A, 1.0, bits)

    def product(head: Tensor, tail: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        v_head, v_tail = _split(v, power_of_two(v.abs().amax(-2, keepdim=True)), bits)
        return head @ v_head, head @ v_tail + tail @ v

    z, r = state
    for _ in range(_ROUNDS):
        exact, rest = product(head, tail, z * scale)
        # b - exact as an unevaluated sum (Knuth), since r may be as large as b.
        difference = b - exact
        seen = difference - b
        gap = (difference - r) - rest + ((b - (difference - seen)) - (exact + seen))
        g = scale * (torch.add(*product(head.mH, tail.mH, r)) + A.mH @ gap)
        change = preconditioner.apply(g if normal.damping is None else g - normal.damping * z)
        z, r = z + change, r + (gap - A @ (change * scale))
    return State(z, r)
