"""Forms: the systems that methods work on in place of A x = b.

A form is either a square B itself, or the normal matrix N = BᴴB + λ². See `products` for B and its two sides.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored, column_squares
from nfnet.operators.buffers import output
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import dot, minus, norm
from nfnet.solver.algebra.balance import Balance, balance
from nfnet.solver.algebra.products import Products
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, concrete


class BlockForm(Products):
    """The products of a `Matrix` with blocks."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape = matrix.height, matrix.shape[1]
        self.forward = matrix.matvec
        self.backward = matrix.rmatvec

    def long_norm(self, r: Tensor) -> Tensor:
        return self.matrix.total(column_squares(r)).sqrt()

    def short_norm(self, z: Tensor) -> Tensor:
        return norm(z)

    def residual(self, b: Tensor, z: Tensor) -> Tensor:
        matrix = self.matrix
        if type(matrix) is not Dense:
            return minus(b, self.forward(z))
        # Subtracting across two memory layouts is slow, so the product takes the layout of b.
        stored_by_columns = b.shape[-1] > 1 and b.stride(-2) == 1
        if stored_by_columns:
            product = torch.matmul(z.mT, matrix.values.mT, out=output(b.mT.shape, b, z)).mT
        else:
            product = self.forward(z)
        # Fresh pages for the result would cost more than the subtraction does.
        return torch.sub(b, product, out=product)


class SquareForm(BlockForm):
    """Any square A, with factors such that diag(rows) A diag(columns) is equilibrated."""

    square = True
    damping = None
    balance = None

    def __init__(self, matrix: Matrix, rows: Tensor, columns: Tensor) -> None:
        super().__init__(matrix)
        self.row_scale = rows
        self.columns = columns
        self.scale = columns.reciprocal()

    @cached_property
    def adjoint(self) -> "SquareForm":
        return SquareForm(self.matrix.adjoint(), self.columns, self.row_scale)


class Triangle(NamedTuple):
    """The strict lower triangle of N, scaled to a unit diagonal."""

    lower: Stored
    #: Whether all of B went into it. The longest rows of a large sparse B are left out.
    is_complete: bool


class Form(BlockForm):
    """A positive semidefinite N. It is BᴴB + λ², which is never formed, or else a Hermitian B itself.

    Args:
        matrix: B.
        damping: λ², as ``(members, 1, 1)``.
        hermitian: whether N is B itself.
        flipped: whether B is the adjoint of the user's A.
        learned: whether a user's rules will read features of N, which is worth the memory of more of it.
    """

    def __init__(
        self,
        matrix: Matrix,
        damping: Tensor | None = None,
        *,
        hermitian: bool = False,
        flipped: bool = False,
        learned: bool = False,
    ) -> None:
        super().__init__(matrix)
        self.damping = damping
        self.hermitian = hermitian
        self.square = hermitian
        self.flipped = flipped
        self.learned = learned
        self.size = matrix.shape[1]
        #: This keeps symbolic work, which the forms of other matrices with the same pattern may share.
        self.memo: dict[str, Any] = {}

    @property
    def name(self) -> str:
        """N as a route names it."""
        if self.hermitian:
            return "A"
        return "AAᴴ" if self.flipped else "AᴴA"

    @cached_property
    def squared_norms(self) -> Tensor:
        """The squared lengths of B's columns."""
        return self.matrix.squared_column_norms()

    @cached_property
    def _diagonal(self) -> Tensor:
        diagonal = self.matrix.diagonal().abs() if self.hermitian else self.squared_norms
        return diagonal if self.damping is None else diagonal + self.damping

    @cached_property
    def nonzero_columns(self) -> Tensor:
        """A mask that is False for an unknown which no equation mentions, and which is not damped."""
        return self._diagonal > torch.finfo(self._diagonal.dtype).tiny

    @cached_property
    def has_no_zero_column(self) -> bool:
        """False is the safe answer, and a graph that cannot see the values gets it."""
        return not capturing() and bool(concrete(self.nonzero_columns).all())

    @cached_property
    def diagonal(self) -> Tensor:
        """N's diagonal, with 1 in the place of a zero."""
        if self.has_no_zero_column:
            return self._diagonal
        return torch.where(self.nonzero_columns, self._diagonal, 1.0)

    @cached_property
    def scale(self) -> Tensor:  # type: ignore[override]
        """Dividing N's rows and columns by this gives it a unit diagonal."""
        return self.diagonal.sqrt()

    @property
    def row_scale(self) -> Tensor:  # type: ignore[override]
        return self.scale.reciprocal()

    @cached_property
    def balance(self) -> Balance | None:  # type: ignore[override]
        return None if self.flipped else balance(self.matrix)

    @property
    def undamped(self) -> "Form":
        """The form BᴴB."""
        return self if self.damping is None else self._undamped

    @cached_property
    def _undamped(self) -> "Form":
        undamped = Form(self.matrix, flipped=self.flipped, learned=self.learned)
        undamped.squared_norms = self.squared_norms
        undamped.balance = self.balance
        return undamped

    @cached_property
    def transposed(self) -> "Form":
        """The form B Bᴴ, without damping."""
        return Form(self.matrix.adjoint(), flipped=not self.flipped)

    @cached_property
    def triangle(self) -> Triangle:
        if not isinstance(self.matrix, Stored):
            raise TypeError("only a stored matrix has a triangle")
        if self.hermitian:
            lower = self.matrix.lower()
            is_complete = True
        else:
            lower, is_complete = self.matrix.gram_lower(self.reach)
        return Triangle(lower.scaled(1 / self.scale, 1 / self.scale), is_complete)

    @property
    def reach(self) -> int:
        """The number of multiplications that `triangle` may spend for each entry of a large sparse B."""
        return 32 if self.learned else 2

    def sweep_triangles(self) -> tuple[Stored, Stored]:
        """Return the scaled N's strict lower triangle, and the adjoint of its upper one.

        They are the same here, but a subclass's N may be Hermitian only in another inner product.
        """
        lower = self.triangle.lower
        return lower, lower

    def paired(self, g: Tensor) -> Tensor:
        """Return g as it enters an inner product with another vector of the short side."""
        return g

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Return N p and the curvature pᴴN p."""
        if self.hermitian:
            product = self.matrix.matvec(p)
            return product, dot(p, product)
        product, curvature = self.matrix.normal_product(p)
        if self.damping is None:
            return product, curvature
        return product + self.damping * p, curvature + self.damping * column_squares(p)

    def descent(self, b: Tensor) -> Tensor:
        """Return the right-hand side g of N z = g that stands for the user's b."""
        if self.flipped or self.hermitian:
            return b * self.nonzero_columns
        return self.matrix.rmatvec(b)

    def solution(self, z: Tensor) -> Tensor:
        """Return the x that z stands for."""
        return self.matrix.matvec(z) if self.flipped else z


def is_flipped(matrix: Matrix, preconditioner: object, method: str = "auto") -> bool:
    """Whether to solve A Aᴴ z = b for x = Aᴴ z, which gives a wide A's x the least norm by construction.

    Without a preconditioner the iteration on AᴴA finds the least norm too, even where A cannot reach b.
    """
    is_wide = matrix.shape[0] < matrix.shape[1]
    return is_wide and preconditioner != "none" and method != "cgls" and not matrix.sharded
