"""What is known about a matrix's null space."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import Mask


class ScaledBasis(NamedTuple):
    """Orthonormal columns that span the null space once the unknowns are multiplied by `scale`."""

    vectors: Tensor
    scale: Tensor


@dataclass(frozen=True, eq=False)
class Rank:
    """B's null space, apart from the unknowns whose columns are zero. Damping does not change it."""

    #: Orthonormal columns that span it, padded with zeros for the members that have fewer.
    basis: Tensor | None = None
    #: The same for N scaled to a unit diagonal.
    scaled: ScaledBasis | None = None
    #: Whether there is a null space whose basis is too large or could not be found. Only an iteration that
    #: stays in N's range can avoid it.
    lacks_basis: bool = False
    #: The members for which it includes directions that may not be null, as ``(members, 1, 1)``.
    unclear: Mask = False
    #: The members for which it includes directions that light rows do fix.
    too_uneven: Mask = False

    @property
    def full(self) -> bool:
        """Whether no member has a null space."""
        return not (self.has_basis or self.lacks_basis)

    @property
    def has_basis(self) -> bool:
        """Whether there is a null space, and `project` knows it."""
        return self.basis is not None

    @property
    def deficient(self) -> Mask:
        """Whether there is a null space, for all members or as ``(members, 1, 1)``."""
        if self.basis is None:
            return not self.full
        return self.basis[..., :1].any(-2, keepdim=True)

    @classmethod
    def from_scaled(cls, vectors: Tensor, null: Tensor, scale: Tensor, noise: float) -> "Rank":
        """Take orthonormal columns, of which the first few, marked in `null`, span the scaled null space.

        An unknown whose share in them is below `noise` is taken to have none.
        """
        width = int(null.sum(-1).max())
        if width == 0:
            return cls()
        null = null[..., None, :width]
        vectors = vectors[..., :width] * null
        # Dividing by a small scale would otherwise turn an unknown's rounding noise into a large share.
        vectors = vectors * (torch.linalg.vector_norm(vectors, dim=-1, keepdim=True) > noise)
        unscaled = vectors / scale
        # Householder's method keeps small rows accurate when the large ones come first.
        order = unscaled.abs().amax(-1, keepdim=True).argsort(-2, descending=True).expand_as(unscaled)
        sorted_basis = torch.linalg.qr(unscaled.gather(-2, order)).Q * null
        basis = torch.empty_like(sorted_basis).scatter_(-2, order, sorted_basis)
        return cls(basis=basis, scaled=ScaledBasis(vectors, scale))

    def project(self, v: Tensor) -> Tensor:
        """Return the part of v that is orthogonal to the null space."""
        if self.basis is not None:
            for _ in range(2):  # The second round removes the first one's rounding errors.
                v = v - self.basis @ (self.basis.mH @ v)
        return v

    def deflate(self, g: Tensor) -> Tensor:
        """Put a g that is nearly in N's range into it, by the least change in the scaled norm."""
        if self.scaled is None:
            return g
        vectors, scale = self.scaled
        return g - scale * (vectors @ (vectors.mH @ (g / scale)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Constants(Rank):
    """The null space of a graph: the vectors that are constant on each of some components, and else zero."""

    #: Each unknown's component, counted from 1, or 0 for none.
    labels: Tensor
    #: N's diagonal.
    diagonal: Tensor

    @property
    def has_basis(self) -> bool:
        return True

    def project(self, v: Tensor) -> Tensor:
        ones = torch.ones_like(self.diagonal)
        for _ in range(2):  # The second round removes the first one's rounding errors.
            v = self._less_means(v, ones)
        return v

    def deflate(self, g: Tensor) -> Tensor:
        return self._less_means(g, self.diagonal)

    def _less_means(self, v: Tensor, weights: Tensor) -> Tensor:
        """Subtract from v the multiple of `weights` that brings its sum on each component to zero."""
        is_connected = self._count == 1 and self.labels.all()
        if is_connected:
            return v - weights * (v.sum(1, keepdim=True) / weights.sum(1, keepdim=True))
        means = self._sums(v) / self._sums(weights)
        means[:, 0] = 0
        return v - weights * torch.stack([each.index_select(0, self.labels) for each in means], -1)

    def _sums(self, v: Tensor) -> Tensor:
        """Sum each vector by label, as ``(k, components + 1)``. torch is far faster on one at a time."""
        blank = v.new_zeros(self._count + 1)
        return torch.stack([blank.index_add(0, self.labels, column) for column in v[0].T])

    @cached_property
    def _count(self) -> int:
        return int(self.labels.max())


FULL_RANK = Rank()
