"""What statistics need of N⁺, for N = AᴴA + λ² at A's own scale. Blocks are as in `arithmetic`."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import squared
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import anywhere, as_1d, as_block, norm
from nfnet.solver.direct.dense import DenseFactors, inverted
from nfnet.solver.direct.formed_normal import FormedNormal
from nfnet.solver.direct.sparse_inverse import SparseInverse, shifted_inverse
from nfnet.solver.direct.stiff import StiffFactor
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable

_STIFF = 1e8  # the spread of the rows' sizes from which QR loses half of the digits
_LARGEST_NOISE = 1e-3  # in a null vector
_SVD_ERROR = 256  # in eps; LAPACK's iteration drops entries of up to 50 eps, however small the matrix
_LARGEST_TRACE = 1e10  # of the scaled inverse, up to which a Cholesky factor of N gives six digits
_SHIFT = 1e-11


class Inverse(ABC):
    #: Of A, as ``(members, 1, 1)``.
    rank: Tensor
    #: The unknowns that no vector of A's null space moves.
    determined: Tensor
    #: Only its entries for those mean anything.
    diagonal: Tensor
    #: Whether singular values lie too near the cut for the rank to be more than an estimate.
    unclear: bool

    @abstractmethod
    def leverages(self) -> Tensor:
        """The diagonal of A N⁺ Aᴴ."""

    @abstractmethod
    def entries(self, indices: Tensor) -> Tensor:
        """As ``(members, len(indices), len(indices))``."""


def _refined(root: Tensor, matrix: Dense, rank: Tensor) -> Tensor:
    """Remove from T the error that grows with the square of A's condition.

    But for that error, G = (A T)ᴴ A T is a projector of A's rank, and N⁺ = T G⁺ Tᴴ holds in spite of it.
    G's null space need not lie along the axes: an SVD mixes the empty columns with the others.
    """
    gram = Dense(matrix.matvec(root)).gram()
    size = gram.shape[-1]
    if (rank == size).all():
        return root @ inverted(torch.linalg.cholesky_ex(gram, upper=True).L)[0]
    rising, vectors = portable.eigh(gram)
    kept = torch.arange(size, device=root.device) >= size - rank
    return root @ (vectors * torch.where(kept, rising[:, None].rsqrt(), 0.0))


class ByDenseFactor(Inverse):
    """N⁺ = T Tᴴ. `factors` are those of the undamped A."""

    def __init__(self, factors: DenseFactors, damping: Tensor | None) -> None:
        form, criterion, factor = factors.form, factors.criterion, factors.best()
        self.matrix = factors.matrix
        stiff = form.balance is not None and (
            anywhere(form.balance.spread > _STIFF) or anywhere(factor.rank.too_uneven)
        )
        if stiff:
            factor = StiffFactor(form, criterion)
        self.rank, self.determined = form.nonzero_columns.sum(-2, keepdim=True), form.nonzero_columns
        if factor.rank.scaled is not None:
            self.rank = self.rank - factor.rank.scaled[0].any(-2, keepdim=True).sum(-1, keepdim=True)
        root = factor.root if stiff else _refined(factor.root, self.matrix, self.rank)
        if factor.rank.scaled is not None:
            null = factor.rank.scaled[0]
            # A change E in A moves a null vector by up to ‖E‖ ‖A⁺‖.
            change = max(thresholds.cut(criterion), _SVD_ERROR * criterion.eps)
            noise = change * norm((root * form.scale).flatten(1)[..., None]).clamp_min(1.0)
            self.determined = form.nonzero_columns & (norm(null.mT).mT <= noise.clamp_max(_LARGEST_NOISE))
        if damping is not None:
            identity = torch.eye(form.size, dtype=root.dtype, device=root.device).expand_as(root)
            root = (
                root @ inverted(torch.linalg.qr(torch.cat([damping.sqrt() * root, identity], -2), "r").R)[0]
            )
        self.root, self.unclear = root, anywhere(factor.rank.unclear)
        self.diagonal = squared(root).sum(-1, keepdim=True)

    def leverages(self) -> Tensor:
        return squared(self.matrix.matvec(self.root)).sum(-1, keepdim=True)

    def entries(self, indices: Tensor) -> Tensor:
        return self.root[:, indices] @ self.root[:, indices].mH


class BySparseFactor(Inverse):
    """For one member, with no dense inverse.

    If N is singular, a shift δ adds the null space's share of each unknown, over δ, to the inverse's
    diagonal. Three shifts tell that part from the rest.
    """

    def __init__(self, formed: FormedNormal, damped: FormedNormal | None, criterion: Criterion) -> None:
        live, floor = as_1d(formed.form.nonzero_columns), 0.0 if formed.long is None else _SHIFT
        inverse, nullity, self.unclear = SparseInverse.of(formed, floor), 0.0, False
        determined, diagonal = live, None if inverse is None else inverse.scaled_diagonal()
        limit = min(_LARGEST_TRACE, thresholds.clear_condition(criterion, 1) ** 2)
        self.regular = diagonal is not None and bool(diagonal.min() > 0 and diagonal.sum() < limit)
        shift = max(_SHIFT, 100 * thresholds.cut(criterion) ** 2)
        if not self.regular:
            inverses: list[Any] = [shifted_inverse(formed, shift * k) for k in (1, 2, 4)]
            first, second, third = (each.scaled_diagonal() for each in inverses)
            # They fit share / δ + rest - slope δ.
            shares = shift * (8 * first - 12 * second + 4 * third) / 3
            determined = live & (abs(first - second) < 1e-2 * first) & (abs(shares) < 1e-4 * shift * first)
            inverse, diagonal, nullity = inverses[0], 2 * first - second, float(shares[live].sum())
            self.unclear = abs(nullity - round(nullity)) > 1e-2 + 1e-4 * nullity or (
                round(nullity) == 0
            ) != bool((determined == live).all())
        if damped is not None:
            # Faint damping does not keep the pivots of a singular N above their rounding, so the shift stays.
            inverse = shifted_inverse(damped, floor if self.regular else shift)
            formed = damped
            diagonal = inverse.scaled_diagonal()
            if not self.regular:
                diagonal = 2 * diagonal - shifted_inverse(damped, 2 * shift).scaled_diagonal()
        assert inverse is not None and diagonal is not None
        self.inverse, self.form = inverse, formed.form
        self.rank = torch.tensor([[[int(live.sum()) - round(nullity)]]])
        self.determined, self.diagonal = as_block(determined), as_block(diagonal * formed.inverse_scale**2)

    def leverages(self) -> Tensor:
        return as_block(self.inverse.leverages(self.inverse.formed.matrix))

    def entries(self, indices: Tensor) -> Tensor:
        form, found = self.form, []
        for part in indices.split(64):
            units = torch.zeros(1, form.size, len(part), dtype=form.matrix.dtype)
            units[0, part, torch.arange(len(part))] = 1
            columns = self._solve(units)
            found.append((columns + self._solve(units - form.product(columns)[0]))[:, indices])
        return torch.cat(found, -1)

    def _solve(self, block: Tensor) -> Tensor:
        return torch.from_numpy(self.inverse.solve(block[0].numpy()))[None]


class ByMembers(Inverse):
    def __init__(self, members: list[Inverse]) -> None:
        self.members, self.unclear = members, any(each.unclear for each in members)
        for name in ("rank", "determined", "diagonal"):
            setattr(self, name, torch.cat([getattr(each, name) for each in members]))

    def leverages(self) -> Tensor:
        return torch.cat([each.leverages() for each in self.members])

    def entries(self, indices: Tensor) -> Tensor:
        return torch.cat([each.entries(indices) for each in self.members])
