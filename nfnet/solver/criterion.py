"""What counts as converged, and as zero, at a given precision."""

import math
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Criterion:
    """With `tol`, errors are relative to ‖b‖. Without it they are backward errors, held to rounding level."""

    data: torch.dtype  # in which the problem was given and x is returned
    work: torch.dtype  # in which the iteration runs
    size: int  # the longer side of A
    tol: float | None = None

    @property
    def eps(self) -> float:
        return torch.finfo(self.work).eps

    @property
    def rounding(self) -> float:
        """The data's own rounding, or that of sums of `size` terms if it is larger."""
        return max(16 * torch.finfo(self.data).eps, self.eps * max(64, 4 * math.sqrt(self.size)))

    @property
    def rank_cut(self) -> float:
        """Singular values of the scaled matrix below this count as zero."""
        return max(16 * torch.finfo(self.data).eps, self.eps * max(16, 4 * math.sqrt(self.size)))

    @property
    def accept(self) -> float:
        """The error that passes."""
        return self.rounding if self.tol is None else self.tol

    @property
    def aim(self) -> float:
        """The error at which the iteration stops without a last attempt to do better."""
        if self.tol is None:
            return max(2 * torch.finfo(self.data).eps, 4 * self.eps)
        # Rounding x to a narrower dtype takes its share of the tolerance.
        return self.tol if self.data == self.work else self.tol / 2
