"""What the solver asks of a matrix."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.probes import seeded_normal
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, needs_gradient, transformed

_SMALL = 2**15  # entries, below which a torch operation costs more than its arithmetic


def squared(values: Tensor) -> Tensor:
    """|values|², smooth at zero."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def column_squares(vectors: Tensor) -> Tensor:
    """‖v‖² for each column of a ``(members, n, k)`` block, as ``(members, 1, k)``."""
    if not capturing() and vectors.numel() > _SMALL and _plain(vectors):
        array = as_array(vectors)  # einsum needs no temporary, whose fresh pages would cost more than the sum
        return torch.from_numpy(np.einsum("bik,bik->bk", array, array)[:, None])
    return squared(vectors).sum(-2, keepdim=True)


def as_array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor's memory, without a copy where it is plain."""
    return tensor.numpy(force=tensor.is_cpu)


def _plain(tensor: Tensor) -> bool:
    """Whether NumPy may stand in for torch."""
    return tensor.is_cpu and tensor.dtype == torch.float64 and not (needs_gradient(tensor) or transformed())


class Matrix:
    """A batch of m×n matrices that act on ``(members, n, k)`` blocks of column vectors.

    It is abstract, but no `ABC`, whose `isinstance` would be a good part of a small solve.
    """

    shape: tuple[int, int]
    members: int
    dtype: torch.dtype
    device: torch.device
    #: The tensors that gradients flow to.
    parameters: tuple[Tensor, ...]
    #: Other processes hold some of the rows, which `shape` counts too; see `height` and `total`.
    sharded = False
    #: The user's functions, or the other processes, for a matrix whose entries are not all stored here.
    source: object = None
    #: Whether it is one stored matrix on the CPU, so that NumPy and compiled loops may do the work.
    in_numpy = False

    @property
    def longest(self) -> int:
        """The longer side."""
        return max(self.shape)

    @property
    def height(self) -> int:
        """The rows that this process holds, which is the length of A x."""
        return self.shape[0]

    @abstractmethod
    def matvec(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def rmatvec(self, y: Tensor) -> Tensor:
        """Aᴴ y."""

    @abstractmethod
    def adjoint(self) -> "Matrix":
        """Aᴴ."""

    @abstractmethod
    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        """The same structure on other values."""

    @abstractmethod
    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient of Re Σ_k left_kᴴ A right_k for each parameter; itself differentiable."""

    @abstractmethod
    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Matrix":
        """diag(rows) A diag(columns), for real ``(members, m, 1)`` and ``(members, n, 1)`` factors."""

    @abstractmethod
    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        """Of A, or of diag(rows) A, as ``(members, n, 1)``."""

    def weighted_column_squares(self, weights: Tensor) -> Tensor:
        """Σ_i weights_i |a_ij|² as ``(members, n, 1)``, in a form that is linear in the weights."""
        raise NotImplementedError

    @cached_property
    def row_sizes(self) -> Tensor:
        """About the size of each row's largest entry, as ``(members, m, 1)``."""
        return self._row_sizes()

    @abstractmethod
    def _row_sizes(self) -> Tensor: ...

    @abstractmethod
    def largest(self) -> Tensor:
        """The size of each member's largest entry, as ``(members, 1, 1)``; not finite if an entry is not."""

    @abstractmethod
    def check(self, batch: Sequence[int]) -> None:
        """Raise `InputError` if the matrix cannot be used."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The entries, as ``(members, m, n)``."""

    @abstractmethod
    def signature(self) -> tuple[Tensor, ...]:
        """Tensors that differ whenever the matrix does."""

    def diagonal(self) -> Tensor:
        """The real part of the diagonal, as ``(members, n, 1)``."""
        return self.dense().diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)

    def normal_product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """AᴴA p and ‖A p‖²."""
        q = self.matvec(p)
        return self.rmatvec(q), column_squares(q)

    def is_hermitian(self, tolerance: float) -> bool:
        """Whether A x = Aᴴ x for a random x, relative to the rows' sizes."""
        if self.shape[0] != self.shape[1]:
            return False
        size = self.diagonal().abs().sqrt()
        x = seeded_normal((1, self.shape[1], 1), self.dtype, self.device) / size
        product = self.matvec(x) / size
        difference = product - self.rmatvec(x) / size
        return bool((column_squares(difference) <= tolerance**2 * column_squares(product)).all())

    def looks_definite(self, tolerance: float) -> bool:
        """Whether a square A is Hermitian, with a positive diagonal."""
        return bool((self.diagonal() > 0).all()) and self.is_hermitian(tolerance)

    def for_steps(self, steps: int | None) -> "Matrix":
        """The same matrix, spending no more on estimates than this many steps warrant."""
        return self

    def tangent(self, tangents: Sequence[Tensor | None]) -> "Matrix":
        """The change in A for a change in its parameters."""
        raise NotImplementedError("forward-mode derivatives need a dense A: use backward, or make A dense")

    def remember(self) -> Callable[[], None]:
        """A function that raises if the matrix has changed since, where autograd's own checks cannot tell."""
        return lambda: None

    def snapshot(self) -> "Matrix":
        """A copy that later changes to the user's tensors do not reach."""
        return self.with_parameters([p.detach().clone() for p in self.parameters])

    def taken_apart(self) -> tuple[tuple[Tensor, ...], Callable[..., "Matrix"]]:
        """The tensors that hold the structure, and a function from the parameters and those to the matrix."""
        return (), self.with_parameters

    def to(self, dtype: torch.dtype) -> "Matrix":
        return self if dtype == self.dtype else self.with_parameters([p.to(dtype) for p in self.parameters])

    def total(self, partial: Tensor, maximum: bool = False) -> Tensor:
        """Complete a sum or maximum over the rows. Only a sharded matrix has more to add."""
        return partial

    def anywhere(self, condition: bool) -> bool:
        """Whether a condition on the rows holds in any of the processes that have some."""
        return condition


class Stored(Matrix):
    """A matrix whose entries are one tensor, `values`, with the members along its first dimension."""

    def __init__(self, values: Tensor, shape: tuple[int, int]) -> None:
        self.values = values
        self.parameters = (values,)
        self.shape = shape
        self.members = values.shape[0]
        self.dtype = values.dtype
        self.device = values.device
        self.in_numpy = values.is_cpu and not capturing() and self.members == 1

    def copied(self) -> "Stored":
        """A copy through which gradients flow."""
        return self.with_values(self.values.clone())

    def with_values(self, values: Tensor) -> Self:
        return self.with_parameters((values,))

    def tangent(self, tangents: Sequence[Tensor | None]) -> Self:
        return self.with_values(torch.zeros_like(self.values) if tangents[0] is None else tangents[0])

    def largest(self) -> Tensor:
        return self._largest

    @cached_property
    def _largest(self) -> Tensor:
        if self.values.numel() == 0:
            return self.values.real.new_zeros(self.members, 1, 1)
        values = torch.view_as_real(self.values.resolve_conj()) if self.dtype.is_complex else self.values
        within = tuple(range(1, values.ndim))
        if self.members == 1 and values.numel() < _SMALL and _plain(values):
            array = as_array(values)
            return torch.from_numpy(np.array([[[max(array.max(), -array.min())]]]))
        if self.members == 1 and values.is_contiguous():  # in one pass
            least, most = values.aminmax()
            return torch.maximum(most, -least).reshape(1, 1, 1)
        return torch.maximum(values.amax(within), -values.amin(within)).reshape(-1, 1, 1)

    def weighted_column_squares(self, weights: Tensor) -> Tensor:
        return self.with_values(squared(self.values)).rmatvec(weights)

    @abstractmethod
    def adjoint(self) -> "Stored": ...

    @abstractmethod
    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Stored": ...

    @abstractmethod
    def lower(self) -> "Stored":
        """The strict lower triangle."""

    @abstractmethod
    def gram_lower(self, reach: int = 2, weights: Tensor | None = None) -> tuple["Stored", bool]:
        """The strict lower triangle of AᴴA or AᴴWA, and whether every row of A went into it.

        A large sparse A spends at most `reach` products on it for each of its own entries.
        """

    @abstractmethod
    def solve_lower(self, v: Tensor, adjoint: bool = False) -> Tensor:
        """(I + L)⁻¹ v or (I + L)⁻ᴴ v, where this matrix is the strict lower triangle L."""
