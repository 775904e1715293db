"""The levels of error that pass, at a given precision and `tol`. `stopping` measures the errors."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

#: A backward error forgives a residual in proportion to ‖x‖, but never more than this share of ‖b‖.
LARGEST_RESIDUAL = 1e-2
# Steps leave their residual in the weakest directions, where a direct method's is spread over all. For the
# same error in x it must be this much smaller, which matters where there are only seven digits.
_DEPTH_IN_SINGLE_PRECISION = 1024.0


@dataclass(frozen=True)
class Criterion:
    """With `tol`, errors are relative to ‖b‖. Without it they are backward errors, held to rounding level."""

    data: torch.dtype  # in which the problem was given and x is returned
    work: torch.dtype  # in which the methods run
    size: int  # the longer side of A
    tol: float | None = None
    assumed: bool = False  # the user vouches for the rank

    @cached_property
    def eps(self) -> float:
        return torch.finfo(self.work).eps

    @cached_property
    def data_eps(self) -> float:
        return torch.finfo(self.data).eps

    @cached_property
    def single(self) -> bool:
        """Whether the data are in single precision."""
        return self.data_eps > 1e-10

    @cached_property
    def rounding(self) -> float:
        """The data's own rounding, or that of sums of `size` terms if it is larger."""
        sums = 64 if self.eps > 1e-10 else max(64, 4 * math.sqrt(self.size))
        return max(16 * self.data_eps, self.eps * sums)

    @cached_property
    def null_level(self) -> float:
        """‖B v‖ / ‖v‖ at which a direction v is as good as null, with B's columns scaled to length 1."""
        return 16 * self.data_eps if self.single else self.rounding

    @cached_property
    def accept(self) -> float:
        """The error that passes."""
        return self.rounding if self.tol is None else self.tol

    @cached_property
    def aim(self) -> float:
        """The error at which a method stops without a last attempt to do better."""
        if self.tol is None:
            return max(2 * self.data_eps, 4 * self.eps)
        # Rounding x to a narrower dtype takes its share of the tolerance.
        return self.tol if self.data == self.work else self.tol / 2

    @cached_property
    def depth(self) -> float:
        """How far below `accept` a residual must be, where the working precision can show that."""
        return _DEPTH_IN_SINGLE_PRECISION if self.single and self.tol is None else 1.0

    @cached_property
    def forward(self) -> float:
        """The error in x that uneven rows may cause: half of the digits."""
        return max(self.data_eps**0.5, self.tol or 0.0)

    @cached_property
    def forward_at_worst(self) -> float:
        """The same, once a method can do no better. It is a bound, and the error is mostly far smaller."""
        return max(self.forward, 1e-5)

    @cached_property
    def backward(self) -> "Criterion":
        """The same without `tol`."""
        return criterion_for(self.data, self.work, self.size, None, self.assumed)

    def negligible(self, given: Tensor, length: Tensor) -> Tensor:
        """The residual that is as good as none, for these norms of b and of the scaled x."""
        level = max(8 * self.eps, self.data_eps / 8) * (given + length)
        return level.minimum(LARGEST_RESIDUAL * given).maximum((self.tol or 0.0) * given)

    def for_probe(self, share: float = 1.0) -> "Criterion":
        """Stop at a `share` of `null_level`. Going on would resolve single-precision data's rounding."""
        if not self.single:
            return self.backward
        return criterion_for(self.work, self.work, self.size, share * self.null_level, self.assumed)


criterion_for = lru_cache(maxsize=256)(Criterion)
