"""What is known of a matrix's null space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Rank:
    """B's null space apart from the unknowns that are not live. Damping does not change it."""

    #: Orthonormal columns, padded with zeros for members with fewer.
    basis: Tensor | None = None
    #: The same space for N scaled to a unit diagonal, and the scale.
    scaled: tuple[Tensor, Tensor] | None = None
    #: The space is too wide to hold, or a probe could not settle it, so only an iteration can avoid it.
    lacks_basis: bool = False
    #: Where it takes in directions that may not be null, as ``(members, 1, 1)``.
    unclear: Tensor | bool = False
    #: Where it takes in directions that light rows do fix.
    too_uneven: Tensor | bool = False

    @property
    def full(self) -> bool:
        return not (self.has_basis or self.lacks_basis)

    @property
    def has_basis(self) -> bool:
        """Whether there is a null space, and `project` knows it."""
        return self.basis is not None

    @property
    def deficient(self) -> Tensor | bool:
        """For all members, or as ``(members, 1, 1)``."""
        return not self.full if self.basis is None else self.basis[..., :1].any(-2, keepdim=True)

    @classmethod
    def from_scaled(cls, vectors: Tensor, null: Tensor, scale: Tensor, noise: float) -> "Rank":
        """From orthonormal columns, of which the first few, marked in `null`, span the scaled null space."""
        width = int(null.sum(-1).max())
        if width == 0:
            return cls()
        null = null[..., None, :width]
        vectors = vectors[..., :width] * null
        # An unknown that takes no part must not seem to, once its rounding noise is divided by a small scale.
        vectors = vectors * (torch.linalg.vector_norm(vectors, dim=-1, keepdim=True) > noise)
        # Householder's method keeps small rows accurate when the large ones come first.
        unscaled = vectors / scale
        order = unscaled.abs().amax(-1, keepdim=True).argsort(-2, descending=True).expand_as(unscaled)
        basis = torch.linalg.qr(unscaled.gather(-2, order)).Q * null
        return cls(torch.empty_like(basis).scatter_(-2, order, basis), (vectors, scale))

    def project(self, v: Tensor) -> Tensor:
        """The part of v that is orthogonal to the null space."""
        if self.basis is not None:
            for _ in range(2):  # the second round removes the first one's rounding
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
    """The vectors that are constant on each of some parts, however many, and zero elsewhere."""

    #: Each unknown's part, counted from 1, or 0 for none.
    labels: Tensor
    #: N's.
    diagonal: Tensor

    @property
    def has_basis(self) -> bool:
        return True

    def _less_means(self, v: Tensor, weights: Tensor) -> Tensor:
        """v less the multiple of `weights` that brings its sum on each part to zero."""
        if self._count == 1 and self.labels.all():
            return v - weights * (v.sum(1, keepdim=True) / weights.sum(1, keepdim=True))
        means = self._sums(v) / self._sums(weights)
        means[:, 0] = 0
        return v - weights * torch.stack([each.index_select(0, self.labels) for each in means], -1)

    def _sums(self, v: Tensor) -> Tensor:
        """As ``(k, parts + 1)``. torch is many times faster on one column at a time."""
        blank = v.new_zeros(self._count + 1)
        return torch.stack([blank.index_add(0, self.labels, column) for column in v[0].T])

    @cached_property
    def _count(self) -> int:
        return int(self.labels.max())

    def project(self, v: Tensor) -> Tensor:
        ones = torch.ones_like(self.diagonal)
        once = self._less_means(v, ones)
        return self._less_means(once, ones)  # which removes the first round's rounding

    def deflate(self, g: Tensor) -> Tensor:
        return self._less_means(g, self.diagonal)


class ArrayRank(Rank):
    """The same on arrays, for a lone vector."""

    def project(self, v: Any) -> Any:
        basis: Any = self.basis
        for _ in range(2):
            v = v - basis.dot(v.conj().dot(basis).conj())
        return v

    def deflate(self, g: Any) -> Any:
        scaled: Any = self.scaled
        vectors, scale = scaled
        return g - scale * vectors.dot((g / scale).conj().dot(vectors).conj())


FULL_RANK = Rank()
