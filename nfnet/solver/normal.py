"""The positive semidefinite matrix N that the iteration works on."""

from functools import cached_property

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored, column_squares
from nfnet.solver.modes import concrete
from nfnet.solver.recurrence import dot


def faint_damping(dtype: torch.dtype) -> float:
    """λ² below this share of N's diagonal does not make up for a lack of rank."""
    return torch.finfo(dtype).eps ** 0.55


class Normal:
    """N = BᴴB + damping, never formed; or B itself, if `hermitian`.

    B is A, or Aᴴ for a wide A. `damping` is λ², as ``(members, 1, 1)``, or None for none.
    `learned` says that a user's rules will read features, which is worth the memory of a fuller triangle.
    """

    def __init__(
        self, matrix: Matrix, damping: Tensor | None = None, hermitian: bool = False, learned: bool = False
    ) -> None:
        self.matrix = matrix
        self.damping = damping
        self.hermitian = hermitian
        self.learned = learned
        self.size = matrix.shape[1]

    @cached_property
    def squared_norms(self) -> Tensor:
        """Of B's columns."""
        return self.matrix.squared_column_norms()

    @cached_property
    def _diagonal(self) -> Tensor:
        diagonal = self.matrix.diagonal().abs() if self.hermitian else self.squared_norms
        return diagonal if self.damping is None else diagonal + self.damping

    @cached_property
    def live(self) -> Tensor:
        """False for an unknown that no equation mentions."""
        return self._diagonal > torch.finfo(self._diagonal.dtype).tiny

    @cached_property
    def diagonal(self) -> Tensor:
        """N's diagonal, with 1 for an unknown that is not live."""
        return self._diagonal if concrete(self.live).all() else torch.where(self.live, self._diagonal, 1.0)

    @cached_property
    def scale(self) -> Tensor:
        """Dividing N's rows and columns by this gives it a unit diagonal."""
        return self.diagonal.sqrt()

    @cached_property
    def undamped(self) -> "Normal":
        if self.damping is None:
            return self
        undamped = Normal(self.matrix, learned=self.learned)
        undamped.squared_norms = self.squared_norms
        return undamped

    @cached_property
    def firmly_damped(self) -> bool:
        """Whether damping alone keeps x out of B's null space, where rounding puts about eps ‖r‖ / λ²."""
        return self.damping is not None and bool(
            (self.damping > faint_damping(self.damping.dtype) * self.diagonal).all()
        )

    @cached_property
    def triangle(self) -> tuple[Stored, bool]:
        """The strict lower triangle of N scaled to a unit diagonal, and whether all of B went into it."""
        if not isinstance(self.matrix, Stored):
            raise TypeError("only a stored matrix has a triangle")
        lower, complete = (
            (self.matrix.lower(), True)
            if self.hermitian
            else self.matrix.gram_lower(32 if self.learned else 2)
        )
        return lower.scaled(1 / self.scale, 1 / self.scale), complete

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """N p and the curvature pᴴN p."""
        if self.hermitian:
            product = self.matrix.matvec(p)
            return product, dot(p, product)
        product, curvature = self.matrix.normal_product(p)
        if self.damping is None:
            return product, curvature
        return product + self.damping * p, curvature + self.damping * column_squares(p)
