"""What counts as converged, and as zero, at a given precision."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

# A backward error forgives a residual in proportion to ‖x‖, but never more than this share of ‖b‖.
_LARGEST_RESIDUAL = 1e-2


@dataclass(frozen=True)
class Criterion:
    """With `tol`, errors are relative to ‖b‖. Without it they are backward errors, held to rounding level."""

    data: torch.dtype  # in which the problem was given and x is returned
    work: torch.dtype  # in which the iteration runs
    size: int  # the longer side of A
    tol: float | None = None
    assumed: bool = False  # the user vouches for the rank

    @cached_property
    def eps(self) -> float:
        return torch.finfo(self.work).eps

    @cached_property
    def rounding(self) -> float:
        """The data's own rounding, or that of sums of `size` terms if it is larger."""
        return max(16 * torch.finfo(self.data).eps, self.eps * max(64, 4 * math.sqrt(self.size)))

    @cached_property
    def rank_cut(self) -> float:
        """Singular values of the scaled matrix below this count as zero."""
        noise = 0.0 if self.assumed else 16 * torch.finfo(self.data).eps
        return max(noise, self.resolution)

    @cached_property
    def resolution(self) -> float:
        """The smallest singular value that the working precision can tell from zero."""
        return self.eps * max(16, 4 * math.sqrt(self.size))

    @cached_property
    def accept(self) -> float:
        """The error that passes."""
        return self.rounding if self.tol is None else self.tol

    @cached_property
    def aim(self) -> float:
        """The error at which the iteration stops without a last attempt to do better."""
        if self.tol is None:
            return max(2 * torch.finfo(self.data).eps, 4 * self.eps)
        # Rounding x to a narrower dtype takes its share of the tolerance.
        return self.tol if self.data == self.work else self.tol / 2

    @cached_property
    def longest(self) -> float:
        """The most that ‖x‖ / ‖b‖ counts for in a backward error."""
        return _LARGEST_RESIDUAL / self.rounding

    def size_of(self, given: float, length: float) -> float:
        """What a backward error is relative to, for the norms of b and of x."""
        return given + min(length, given * self.longest)
