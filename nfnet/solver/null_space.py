"""Finding out, once for each matrix, whether N is singular, and in which directions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array, column_squares, seeded_normal
from nfnet.operators.sparse import Sparse
from nfnet.solver.normal import Normal
from nfnet.solver.preconditioners import Preconditioner


@dataclass
class NullSpace:
    """N's null space apart from the unknowns that are not live. With neither basis, it is empty."""

    #: Orthonormal columns, padded with zeros for members with fewer.
    basis: Tensor | None = None
    #: The same space for N scaled to a unit diagonal, and the scale.
    scaled: tuple[Tensor, Tensor] | None = None

    @classmethod
    def from_scaled(cls, vectors: Tensor, null: Tensor, scale: Tensor, noise: float) -> "NullSpace":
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


class Deflated(Preconditioner):
    """A preconditioner with the null space, which it would amplify, taken out on both sides."""

    def __init__(self, inner: Preconditioner, null_space: NullSpace, normal: Normal) -> None:
        self.inner, self.name, self.null_space, self.normal = inner, inner.name, null_space, normal

    def apply(self, g: Tensor) -> Tensor:
        space, diagonal = self.null_space, self.normal.diagonal
        if self.normal.damping is not None:  # damping feels any move that is not at right angles to it
            return space.project(self.inner.apply(space.project(g)))
        return space.deflate(diagonal * self.inner.apply(space.deflate(g))) / diagonal


def probe_vectors(normal: Normal, count: int) -> Tensor:
    """Vectors with a unit normal share of every direction, in the scaled norm."""
    matrix = normal.matrix
    return (
        seeded_normal((1, normal.size, count), matrix.dtype, matrix.device, seed=2)
        * normal.live
        / normal.scale
    )


def vanishing_length(dtype: torch.dtype) -> float:
    """A probe shorter than this holds no null direction, but for a chance of about the same size."""
    return 1e-6 if dtype.to_real() == torch.float64 else 1e-3


def plainly_regular(normal: Normal, cut: float) -> bool:
    """Whether a sparse matrix's entries alone show that N is invertible, which spares a probe.

    A Hermitian one is, if it is diagonally dominant and strictly so somewhere in each connected part. BᴴB is,
    if each column has a row to itself, as a regularizer or a slack variable gives it.
    """
    matrix, margin = normal.matrix, cut**0.5
    if not (isinstance(matrix, Sparse) and matrix.members == 1 and matrix.device.type == "cpu"):
        return False
    pointers, indices, values = matrix.arrays
    if not normal.hermitian:
        alone = pointers[:-1][np.diff(pointers) == 1]
        columns = indices[alone][abs(values[alone]) > margin * as_array(normal.scale).ravel()[indices[alone]]]
        return len(np.unique(columns)) == normal.size
    from scipy.sparse.csgraph import connected_components

    sizes, diagonal = matrix.with_values(matrix.values.abs()), as_array(normal.diagonal).ravel()
    excess = 2 - sizes.product(np.ones(normal.size)) / diagonal
    if excess.min() > margin or excess.min() < -cut:
        return bool(excess.min() > margin)
    parts, labels = connected_components(sizes.csr > margin * diagonal.max(), directed=False)
    return len(np.unique(labels[excess > margin])) == parts


def find_null_space(
    normal: Normal, relax: Callable[[Tensor], Tensor | None], widest: int, noise: float
) -> NullSpace | None:
    """The null space, or None if it has more than about `widest` dimensions or the iteration fails.

    `relax` iterates on N z = 0 from a given start, which removes all of it but its part in the null space.
    """
    left = relax(probe_vectors(normal, 1))
    if left is None:
        return None
    estimate = float(column_squares(normal.scale * left).max())  # about the number of dimensions
    if estimate <= vanishing_length(left.dtype) ** 2:
        return NullSpace()
    count = min(normal.size, int(1.5 * min(estimate, normal.size)) + 4)
    while count <= 2 * widest + 4:
        vectors = probe_vectors(normal, count)
        # The second round starts from an orthonormal basis, and only true null vectors keep their length.
        for shortest in (1e-3, 0.5):
            left = relax(vectors)
            if left is None:
                return None
            directions, lengths, _ = torch.linalg.svd(normal.scale * left, full_matrices=False)
            null = lengths > shortest
            found = int(null.sum(-1).max())
            if found == 0 or count < min(normal.size, found + 2):
                break
            vectors = (directions * null[:, None])[..., :found] / normal.scale
        if count >= min(normal.size, found + 2):
            return NullSpace.from_scaled(directions, null, normal.scale, noise)
        count = min(normal.size, 2 * count)
    return None
