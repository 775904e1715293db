"""N⁺ = T Tᴴ, where the root T comes from a dense factor of A."""

import torch
from torch import Tensor

from nfnet.fitting.statistics.inverse import Inverse
from nfnet.operators.base import squared
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import anywhere, norm
from nfnet.solver.direct.dense import DenseFactors, inverted
from nfnet.solver.direct.stiff import StiffFactor
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable

#: An entry of a null vector above this is never taken for rounding, however ill-conditioned A is.
_LARGEST_ROUNDING = 1e-3
#: An SVD is exact for a matrix this many eps from A, however small A is. LAPACK drops entries up to 50 eps.
_SVD_ERROR = 256


class ByDenseFactor(Inverse):
    """The whole root is formed, with a row for each unknown."""

    def __init__(self, factors: DenseFactors, damping: Tensor | None) -> None:
        """`factors` are those of the undamped A, and `damping` is λ²."""
        form = factors.form
        factor = factors.best()
        self.matrix = factors.matrix
        # A system is stiff if its rows differ so much in size that a plain factor loses the light ones.
        is_stiff = form.balance is not None and anywhere(factor.rank.too_uneven)
        if is_stiff:
            factor = StiffFactor(form, factors.criterion)
        null_vectors = None if factor.rank.scaled is None else factor.rank.scaled.vectors
        self.unclear = anywhere(factor.rank.unclear)

        self.rank = form.nonzero_columns.sum(-2, keepdim=True)
        if null_vectors is not None:
            nullity = null_vectors.any(-2, keepdim=True).sum(-1, keepdim=True)
            self.rank = self.rank - nullity
        root = factor.root if is_stiff else _refined(factor.root, self.matrix, self.rank)
        self.determined = form.nonzero_columns
        if null_vectors is not None:
            self.determined = self.determined & _unmoved(null_vectors, root * form.scale, factors.criterion)

        self.root = root if damping is None else _damped(root, damping)
        self.diagonal = squared(self.root).sum(-1, keepdim=True)

    def leverages(self) -> Tensor:
        return squared(self.matrix.matvec(self.root)).sum(-1, keepdim=True)

    def entries(self, indices: Tensor) -> Tensor:
        rows = self.root[:, indices]
        return rows @ rows.mH


def _refined(root: Tensor, matrix: Dense, rank: Tensor) -> Tensor:
    """Remove from T the error that grows with the square of A's condition.

    But for that error, G = (A T)ᴴ A T is a projector of A's rank, and N⁺ = T G⁺ Tᴴ holds in spite of it.
    G's null space need not lie along the axes: an SVD mixes the empty columns with the others.
    """
    gram = Dense(matrix.matvec(root)).gram()
    size = gram.shape[-1]
    if (rank == size).all():
        upper, _ = torch.linalg.cholesky_ex(gram, upper=True)
        return root @ inverted(upper)[0]
    rising_values, vectors = portable.eigh(gram)
    kept = torch.arange(size, device=root.device) >= size - rank
    return root @ (vectors * torch.where(kept, rising_values[:, None].rsqrt(), 0.0))


def _unmoved(null_vectors: Tensor, root: Tensor, criterion: Criterion) -> Tensor:
    """Mark the unknowns whose entries in the null vectors are mere rounding, for A with columns of length 1.

    A change E in A moves a null vector by up to ‖E‖ ‖A⁺‖, and ‖A⁺‖ is the norm of the root.
    """
    change = max(thresholds.cut(criterion), _SVD_ERROR * criterion.eps)
    rounding = change * norm(root.flatten(1)[..., None]).clamp_min(1.0)
    return norm(null_vectors.mT).mT <= rounding.clamp_max(_LARGEST_ROUNDING)


def _damped(root: Tensor, damping: Tensor) -> Tensor:
    """Return T R⁻¹ with RᴴR = λ² TᴴT + I. That is a root of (AᴴA + λ²)⁻¹ on the range of T."""
    identity = torch.eye(root.shape[-2], dtype=root.dtype, device=root.device).expand_as(root)
    R = torch.linalg.qr(torch.cat([damping.sqrt() * root, identity], -2), "r").R
    return root @ inverted(R)[0]
