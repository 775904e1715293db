"""The iterative preconditioners, through which the network's step weights v enter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import Stored
from nfnet.operators.matrix_free import apply_to_columns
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
        self.scale = weights.sqrt() / normal.scale

    @cached_property
    def lower(self) -> Stored:
        """L̃. If it lacks B's long rows M is still positive definite, and the compiled sweep restores them."""
        root = self.weights.sqrt()
        return self.normal.triangle[0].scaled(root, root)

    def apply(self, g: Tensor) -> Tensor:
        return self.scale * self.lower.solve_lower(self.lower.solve_lower(self.scale * g), adjoint=True)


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
