"""The iterative preconditioners, through which the network's step weights v enter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import Stored, as_array, needs_gradient
from nfnet.operators.matrix_free import apply_to_columns
from nfnet.operators.sparse import Sparse
from nfnet.solver.features import step_weights
from nfnet.solver.normal import Normal


class Preconditioner(ABC):
    """A positive definite M that resembles N."""

    name: str
    #: M⁻¹ maps N's range into itself, so that an iteration from zero finds the solution of least norm.
    keeps_range = False
    #: M is so close to N that a whole step along M⁻¹ g needs no line search.
    exact = False
    #: M is exact, and the system is small and ill-conditioned enough for `compensated.polish`.
    wants_polish = False

    @abstractmethod
    def apply(self, g: Tensor) -> Tensor:
        """M⁻¹ g."""

    def lift(self, g: Tensor) -> Tensor | None:
        """B M⁻¹ g, if an exact M has a more accurate way to it than the product."""
        return None

    def for_projection(self) -> "Preconditioner":
        """The best stand-in that keeps the range."""
        return Identity()


class Identity(Preconditioner):
    name = "none"
    keeps_range = True

    def apply(self, g: Tensor) -> Tensor:
        return g


class Diagonal(Preconditioner):
    """M = diag(N_jj / v_j)."""

    name = "diagonal"

    def __init__(self, normal: Normal, weights: Tensor) -> None:
        self.inverse = weights / normal.diagonal

    def apply(self, g: Tensor) -> Tensor:
        return self.inverse * g


class Sweep(Preconditioner):
    """M = (D + L) D⁻¹ (D + L)ᴴ with D = diag(N_jj / v_j), held as S⁻¹ (I + L̃)(I + L̃)ᴴ S⁻¹ with S² = D⁻¹."""

    name = "sweep"

    def __init__(self, normal: Normal, weights: Tensor) -> None:
        self.normal, self.weights = normal, weights
        root = weights.sqrt()
        self.scale = root / normal.scale
        lower, self.complete = normal.triangle
        self.lower: Stored = lower.scaled(root, root)

    @cached_property
    def _columns(self) -> Sparse | None:
        """Bᴴ, where L lacks B's long rows and a kernel can sweep B's columns in its place."""
        matrix = self.normal.matrix
        usable = isinstance(matrix, Sparse) and matrix.members == 1 and matrix.device.type == "cpu"
        return matrix.adjoint() if usable and not self.complete and isinstance(matrix, Sparse) else None

    def apply(self, g: Tensor) -> Tensor:
        if needs_gradient(g, self.scale) or self._columns is None:
            return self.scale * self.lower.solve_lower(self.lower.solve_lower(self.scale * g), adjoint=True)
        from nfnet.kernels.triangular import sweep_columns

        vectors = g[0].mT.clone(memory_format=torch.contiguous_format)
        values, inverse = as_array(self._columns.values[0]), as_array(self.scale.square().reshape(-1))
        work = g.new_empty(self._columns.shape[1])
        sweep_columns(*self._columns.pattern.arrays, values, inverse, as_array(vectors), work.numpy())
        return vectors.mT[None]


class Custom(Preconditioner):
    """A user's function, which sees one vector for each batch member, in the dtype of the data."""

    name = "custom"

    def __init__(
        self, function: Callable[[Tensor], Tensor], batch: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        self.function, self.batch, self.dtype = function, batch, dtype

    def apply(self, g: Tensor) -> Tensor:
        size = g.detach().abs().amax(-2, keepdim=True).clamp_min(torch.finfo(g.dtype).tiny)
        block = (g / size).to(self.dtype).reshape(*self.batch, *g.shape[1:])
        return size * apply_to_columns("preconditioner", self.function, block, g.shape[1]).reshape(g.shape)


def weighted(name: str, normal: Normal, network: NeuroFuzzyNetwork | None) -> Preconditioner:
    """The preconditioner of this name, with the network's step weights."""
    if name == "none":
        return Identity()
    return (Diagonal if name == "diagonal" else Sweep)(normal, step_weights(normal, network))
