"""The levels of error that pass at a given precision and `tol`. `stopping` measures the errors."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

#: A backward error forgives a residual in proportion to ‖x‖. It never forgives more than this share of ‖b‖,
#: or a huge x that misses b altogether would pass.
LARGEST_RESIDUAL = 1e-2
# Steps leave their residual in the weakest directions, whereas a direct method spreads it over all of them.
# For the same error in x it must be this much smaller, which matters where there are only seven digits.
_DEPTH_IN_SINGLE_PRECISION = 1024.0


def is_single(dtype: torch.dtype) -> bool:
    """Whether a real or complex dtype has less than double precision."""
    return dtype not in (torch.float64, torch.complex128)


@dataclass(frozen=True, eq=False)
class Criterion:
    """With `tol`, errors are relative to ‖b‖. Without it they are backward errors, held to rounding level."""

    #: The dtype in which the problem was given, and in which x is returned.
    data: torch.dtype
    #: The dtype in which the methods run.
    work: torch.dtype
    #: The longer side of A.
    size: int
    tol: float | None = None
    #: Whether the user vouches for the rank.
    assumed: bool = False

    def __post_init__(self) -> None:
        # Errors are scaled by `tol` before they are compared with it. If that underflowed, any x would pass.
        if self.tol is not None:
            vars(self)["tol"] = max(float(self.tol), torch.finfo(self.work).tiny ** 0.5)

    @cached_property
    def eps(self) -> float:
        """The machine epsilon of the working precision."""
        return torch.finfo(self.work).eps

    @cached_property
    def data_eps(self) -> float:
        return torch.finfo(self.data).eps

    @cached_property
    def single(self) -> bool:
        """Whether the data are in single precision."""
        return is_single(self.data)

    @cached_property
    def works_in_single(self) -> bool:
        return is_single(self.work)

    @cached_property
    def has_spare_digits(self) -> bool:
        """Whether the methods run in a higher precision than the data have."""
        return self.data != self.work

    @cached_property
    def moderate(self) -> float:
        """Sizes between this and its inverse need no scaling in double precision, and x fits its dtype."""
        return 1e8 if self.single else 1e20

    @cached_property
    def rounding(self) -> float:
        """The data's own rounding error, or that of a sum of `size` terms if that is larger."""
        roundings = 64 if self.works_in_single else max(64, 4 * math.sqrt(self.size))
        return max(16 * self.data_eps, self.eps * roundings)

    @cached_property
    def null_level(self) -> float:
        """The ‖B v‖ / ‖v‖ at which a direction v counts as null, with B's columns scaled to length 1."""
        return 16 * self.data_eps if self.single else self.rounding

    @cached_property
    def accept(self) -> float:
        """The largest error that counts as converged."""
        return self.rounding if self.tol is None else self.tol

    @cached_property
    def aim(self) -> float:
        """The error at which a method stops without a last attempt to do better."""
        if self.tol is None:
            return max(2 * self.data_eps, 4 * self.eps)
        # Rounding x to a narrower dtype takes its share of the tolerance.
        return self.tol / 2 if self.has_spare_digits else self.tol

    @cached_property
    def depth(self) -> float:
        """The factor by which a residual must lie below `accept`, where the arithmetic can show that."""
        return _DEPTH_IN_SINGLE_PRECISION if self.single and self.tol is None else 1.0

    @cached_property
    def forward(self) -> float:
        """The relative error in x that uneven rows may cause, which is half of the digits."""
        return max(self.data_eps**0.5, self.tol or 0.0)

    @cached_property
    def forward_at_worst(self) -> float:
        """The same once a method can do no better. It is a bound, and the error is mostly far smaller."""
        return max(self.forward, 1e-5)

    @cached_property
    def backward(self) -> "Criterion":
        """The same criterion without `tol`."""
        return criterion_for(self.data, self.work, self.size, None, self.assumed)

    def negligible(self, b_norm: Tensor, x_norm: Tensor) -> Tensor:
        """Return the residual that is as good as none, for these norms of b and of the scaled x."""
        level = max(8 * self.eps, self.data_eps / 8) * (b_norm + x_norm)
        capped = level.minimum(LARGEST_RESIDUAL * b_norm)
        return capped.maximum((self.tol or 0.0) * b_norm)

    def for_probe(self, share: float = 1.0) -> "Criterion":
        """Return the criterion for a probe of the rank.

        For single-precision data it stops at a `share` of `null_level`. Going on would resolve the data's
        rounding errors, and so find full rank in a singular matrix.
        """
        if not self.single:
            return self.backward
        return criterion_for(self.work, self.work, self.size, share * self.null_level, self.assumed)


#: Makes a `Criterion`, or reuses an equal one, whose levels are worked out already.
criterion_for = lru_cache(maxsize=256)(Criterion)
