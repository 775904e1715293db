"""Forms: the systems that methods work on in place of A x = b.

B is A, or Aᴴ where a wide A is flipped. Vectors z have B's width, its short side, and vectors r its height,
the long side. A form is B itself, if that is square, or the normal matrix N = BᴴB + λ².
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import Matrix, Stored, as_array, column_squares
from nfnet.operators.buffers import output
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import Scalar, Vector, as_1d, as_block, dot, minus, norm
from nfnet.solver.algebra.scaling import Balance, balance
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, concrete

LARGE = 2**23  # entries of a dense matrix, from which reading it is most of a step
_THREADED = 2**18  # from which NumPy's product would wake threads that then spin in the way of torch's


class Products:
    """What `stopping` needs of a form, on blocks or on lone vectors."""

    shape: tuple[int, int]  # of B's local rows
    #: B z and Bᴴ r.
    forward: Callable[[Vector], Vector]
    backward: Callable[[Vector], Vector]
    #: The form is B itself.
    square: bool
    #: λ², or None.
    damping: Scalar | None
    #: The unknowns are measured times `scale`, and the form's own equations times `row_scale`.
    scale: Vector
    row_scale: Vector
    #: Of B's rows, if they are the user's equations and uneven.
    balance: Balance | None

    def long_norm(self, r: Vector) -> Scalar:
        return norm(r)

    def long_squares(self, r: Vector) -> Scalar:
        """‖r‖², for a matrix whose rows are all in this process."""
        return dot(r, r)

    def moved(self, b: Vector, r: Vector, z: Vector, change: Vector) -> tuple[Vector, Vector, Vector]:
        """After z has moved by `change`: the updated residual r, the recomputed b - B z, and Bᴴ r."""
        first, r = r is b and z is change, self.missed(r, change)
        return r, r if first else self.missed(b, z), self.backward(r)

    def missed(self, b: Vector, z: Vector) -> Vector:
        """b - B z."""
        return minus(b, self.forward(z))


@dataclass
class ArrayForm(Products):
    """A form of one matrix on the CPU, for one vector."""

    shape: tuple[int, int]
    forward: Callable[[Vector], Vector]
    backward: Callable[[Vector], Vector]
    square: bool
    damping: float | None
    scale: np.ndarray
    row_scale: np.ndarray
    balance: Balance | None


class _LargeArrayForm(ArrayForm):
    """For a large real B that is stored by rows. A step reads it once, on all threads."""

    B: np.ndarray

    def moved(self, b: Vector, r: Vector, z: Vector, change: Vector) -> tuple[Vector, Vector, Vector]:
        from nfnet.kernels.dense import step

        return step(self.B, change, z, r, b, torch.get_num_threads())


def on_arrays(product: Callable[[Tensor], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda v: as_1d(product(as_block(v)))


class BlockForm(Products):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = matrix, (matrix.height, matrix.shape[1])
        self.forward, self.backward = matrix.matvec, matrix.rmatvec

    def long_norm(self, r: Tensor) -> Tensor:
        return self.matrix.total(column_squares(r)).sqrt()

    def missed(self, b: Tensor, z: Tensor) -> Tensor:
        matrix = self.matrix
        if type(matrix) is not Dense:
            return minus(b, self.forward(z))
        by_columns = b.shape[-1] > 1 and b.stride(-2) == 1  # a sum across two layouts is slow
        product = (
            torch.matmul(z.mT, matrix.values.mT, out=output(b.mT.shape, b, z)).mT
            if by_columns
            else self.forward(z)
        )
        return torch.sub(b, product, out=product)  # fresh pages would cost more than the sum

    @cached_property
    def lone(self) -> ArrayForm | None:
        """The same form on arrays, where the matrix allows it."""
        matrix = self.matrix
        if not (type(matrix) in (Dense, Sparse) and matrix.in_numpy and matrix.dtype.to_real().itemsize == 8):
            return None
        rest = (
            self.square,
            None if self.damping is None else float(self.damping),
            as_1d(self.scale),
            as_1d(self.row_scale),
            self.balance and self.balance.as_1d(),
        )
        if isinstance(matrix, Sparse):
            return ArrayForm(self.shape, matrix.product, matrix.adjoint_product, *rest)
        B = as_array(matrix.dense())[0]
        if B.dtype.kind == "c":
            return ArrayForm(self.shape, B.dot, lambda r: r.conj().dot(B).conj(), *rest)
        if B.size < _THREADED:
            return ArrayForm(self.shape, B.dot, B.T.dot, *rest)
        if B.size < LARGE or not B.flags.c_contiguous or not jit_is_on():
            return ArrayForm(self.shape, on_arrays(self.forward), on_arrays(self.backward), *rest)
        from nfnet.kernels.dense import step

        nothing = np.zeros(B.shape[1])
        large = _LargeArrayForm(
            self.shape, B.dot, lambda r: step(B, nothing, nothing, r, r, torch.get_num_threads())[2], *rest
        )
        large.B = B
        return large


class SquareForm(BlockForm):
    """Any square A, where diag(rows) A diag(columns) is equilibrated."""

    square, damping, balance = True, None, None

    def __init__(self, matrix: Matrix, rows: Tensor, columns: Tensor) -> None:
        super().__init__(matrix)
        self.row_scale, self.columns, self.scale = rows, columns, columns.reciprocal()

    @cached_property
    def adjoint(self) -> "SquareForm":
        return SquareForm(self.matrix.adjoint(), self.columns, self.row_scale)


class Form(BlockForm):
    """The positive semidefinite N: BᴴB + damping, which is never formed, or B itself if `hermitian`.

    `damping` is ``(members, 1, 1)``. `learned` says that a user's rules will read features, which is worth
    the memory of a fuller triangle.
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
        self.damping, self.flipped, self.learned = damping, flipped, learned
        self.square = self.hermitian = hermitian
        self.size = matrix.shape[1]
        #: Symbolic work, which forms of other matrices with the same pattern may share.
        self.memo: dict[str, Any] = {}

    @property
    def name(self) -> str:
        return "A" if self.hermitian else "AAᴴ" if self.flipped else "AᴴA"

    @cached_property
    def squared_norms(self) -> Tensor:
        """Of B's columns."""
        return self.matrix.squared_column_norms()

    @cached_property
    def _diagonal(self) -> Tensor:
        diagonal = self.matrix.diagonal().abs() if self.hermitian else self.squared_norms
        return diagonal if self.damping is None else diagonal + self.damping

    @cached_property
    def nonzero_columns(self) -> Tensor:
        """False for an unknown that no equation mentions."""
        return self._diagonal > torch.finfo(self._diagonal.dtype).tiny

    @cached_property
    def has_no_zero_column(self) -> bool:
        return not capturing() and bool(concrete(self.nonzero_columns).all())

    @cached_property
    def diagonal(self) -> Tensor:
        """N's diagonal, with 1 for an unknown that is not live."""
        return (
            self._diagonal
            if self.has_no_zero_column
            else torch.where(self.nonzero_columns, self._diagonal, 1.0)
        )

    @cached_property
    def scale(self) -> Tensor:
        """Dividing N's rows and columns by this gives it a unit diagonal."""
        return self.diagonal.sqrt()

    @property
    def row_scale(self) -> Tensor:
        return self.scale.reciprocal()

    @cached_property
    def balance(self) -> Balance | None:  # type: ignore[override]
        return None if self.flipped else balance(self.matrix)

    @property
    def undamped(self) -> "Form":
        return self if self.damping is None else self._undamped

    @cached_property
    def _undamped(self) -> "Form":
        undamped = Form(self.matrix, flipped=self.flipped, learned=self.learned)
        undamped.squared_norms, undamped.balance = self.squared_norms, self.balance
        return undamped

    @cached_property
    def transposed(self) -> "Form":
        """B Bᴴ, without damping."""
        return Form(self.matrix.adjoint(), flipped=not self.flipped)

    @cached_property
    def triangle(self) -> tuple[Stored, bool]:
        """The strict lower triangle of N scaled to a unit diagonal, and whether all of B went into it."""
        if not isinstance(self.matrix, Stored):
            raise TypeError("only a stored matrix has a triangle")
        lower, complete = (
            (self.matrix.lower(), True) if self.hermitian else self.matrix.gram_lower(self.reach)
        )
        return lower.scaled(1 / self.scale, 1 / self.scale), complete

    @property
    def reach(self) -> int:
        """The products that `triangle` may spend for each entry of a large sparse B."""
        return 32 if self.learned else 2

    def sweep_triangles(self) -> tuple[Stored, Stored]:
        """The scaled N's strict lower triangle, and the adjoint of its upper one. Here they are the same."""
        return self.triangle[0], self.triangle[0]

    def paired(self, g: Tensor) -> Tensor:
        """g as it enters an inner product with another vector of the short side."""
        return g

    def product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """N p and the curvature pᴴN p."""
        if self.hermitian:
            product = self.matrix.matvec(p)
            return product, dot(p, product)
        product, curvature = self.matrix.normal_product(p)
        if self.damping is None:
            return product, curvature
        return product + self.damping * p, curvature + self.damping * column_squares(p)

    def descent(self, b: Tensor) -> Tensor:
        """The g of N z = g that stands for the user's b."""
        return b * self.nonzero_columns if self.flipped or self.hermitian else self.matrix.rmatvec(b)

    def solution(self, z: Tensor) -> Tensor:
        """The x that z stands for."""
        return self.matrix.matvec(z) if self.flipped else z


def is_flipped(matrix: Matrix, preconditioner: object, method: str = "auto") -> bool:
    """Without a preconditioner, the iteration on AᴴA suits a wide A too, consistent or not."""
    return (
        matrix.shape[0] < matrix.shape[1]
        and preconditioner != "none"
        and method != "cgls"
        and not matrix.sharded
    )
