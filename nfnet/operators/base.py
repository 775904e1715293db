"""`Matrix`, the interface through which the solver uses every kind of matrix.

A *member* is one matrix of a batch. A *block* is a ``(members, n, k)`` tensor with k column vectors for each.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.probes import seeded_normal
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, needs_gradient, transformed

#: Above this many entries, a temporary tensor costs time for its fresh pages and raises the peak of memory.
#: Below it, the overhead of a call matters more. See `buffers` for the reason.
LARGE_TENSOR = 2**15


def squared(values: Tensor) -> Tensor:
    """Return |values|², in a form whose derivative exists at zero too."""
    if values.is_complex():
        return values.real.square() + values.imag.square()
    return values.square()


def column_squares(vectors: Tensor) -> Tensor:
    """Return ‖v‖² for each column of a ``(members, n, k)`` block, as ``(members, 1, k)``."""
    if not capturing() and vectors.numel() > LARGE_TENSOR and _numpy_can_take(vectors):
        array = as_array(vectors)
        squares = np.einsum("bik,bik->bk", array, array)  # Unlike torch, einsum needs no temporary.
        return torch.from_numpy(squares[:, None])
    return squared(vectors).sum(-2, keepdim=True)


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a CPU tensor's values, in the same memory unless it is a conjugated or negated view."""
    return tensor.numpy(force=tensor.is_cpu)


def _numpy_can_take(tensor: Tensor) -> bool:
    """Tell whether this is a float64 tensor on the CPU whose operations torch need not record."""
    return tensor.is_cpu and tensor.dtype == torch.float64 and not (needs_gradient(tensor) or transformed())


class Matrix:
    """A batch of m×n matrices that act on ``(members, n, k)`` blocks of column vectors.

    The class is abstract but does not derive from `ABC`, whose slow `isinstance` would show in a small solve.
    """

    shape: tuple[int, int]
    members: int
    dtype: torch.dtype
    device: torch.device
    #: Gradients flow to these tensors.
    parameters: tuple[Tensor, ...]
    #: This is true if other processes hold some of the rows. `shape` counts those too, and `height` does not.
    sharded = False
    #: If the entries are not all stored here, this stands for the user's functions or the other processes.
    source: object = None
    #: This is true for a single stored matrix on the CPU, on which NumPy and compiled loops can work.
    in_numpy = False

    @property
    def longer_side(self) -> int:
        """The larger of m and n."""
        return max(self.shape)

    @property
    def height(self) -> int:
        """The number of rows that this process holds, which is the length of A x."""
        return self.shape[0]

    @abstractmethod
    def matvec(self, x: Tensor) -> Tensor:
        """Return A x."""

    @abstractmethod
    def rmatvec(self, y: Tensor) -> Tensor:
        """Return Aᴴ y."""

    @abstractmethod
    def adjoint(self) -> "Matrix":
        """Return Aᴴ."""

    @abstractmethod
    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        """Return a matrix of the same structure, with these tensors in place of its `parameters`."""

    @abstractmethod
    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradient of Re Σ_k left_kᴴ A right_k in each parameter. It is differentiable itself."""

    @abstractmethod
    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Matrix":
        """Return diag(rows) A diag(columns), for real ``(members, m, 1)`` and ``(members, n, 1)`` factors."""

    @abstractmethod
    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        """Return the squared norm of each column of A, or of diag(rows) A, as ``(members, n, 1)``."""

    def weighted_column_squares(self, weights: Tensor) -> Tensor:
        """Return Σ_i weights_i |a_ij|² as ``(members, n, 1)``, in a form that is linear in the weights."""
        raise NotImplementedError

    @cached_property
    def row_sizes(self) -> Tensor:
        """The magnitude of each row's largest entry, or an estimate of it, as ``(members, m, 1)``."""
        return self._row_sizes()

    @abstractmethod
    def _row_sizes(self) -> Tensor: ...

    @abstractmethod
    def largest(self) -> Tensor:
        """Return the magnitude of each member's largest entry, as ``(members, 1, 1)``.

        The result is NaN or infinite if any entry is.
        """

    @abstractmethod
    def check(self, batch: Sequence[int]) -> None:
        """Raise `InputError` if the matrix cannot be used. The message gives positions in `batch`."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Return the entries, as ``(members, m, n)``."""

    @abstractmethod
    def signature(self) -> tuple[Tensor, ...]:
        """Return tensors that differ whenever the matrix does."""

    def diagonal(self) -> Tensor:
        """Return the real part of the diagonal, as ``(members, n, 1)``."""
        return self.dense().diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)

    def normal_product(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Return AᴴA p and ‖A p‖²."""
        q = self.matvec(p)
        return self.rmatvec(q), column_squares(q)

    def is_hermitian(self, tolerance: float) -> bool:
        """Tell whether ‖H x - Hᴴ x‖ ≤ tolerance ‖H x‖ for a random x.

        H is A scaled on both sides to a unit diagonal, so that large rows cannot hide the small ones.
        """
        if self.shape[0] != self.shape[1]:
            return False
        size = self.diagonal().abs().sqrt()
        x = seeded_normal((1, self.shape[1], 1), self.dtype, self.device) / size
        product = self.matvec(x) / size
        difference = product - self.rmatvec(x) / size
        return bool((column_squares(difference) <= tolerance**2 * column_squares(product)).all())

    def looks_definite(self, tolerance: float) -> bool:
        """Tell whether a square A is Hermitian with a positive diagonal, as a definite one must be."""
        return bool((self.diagonal() > 0).all()) and self.is_hermitian(tolerance)

    def for_steps(self, steps: int | None) -> "Matrix":
        """Return the same matrix, set to spend no more products on estimates than this many steps warrant."""
        return self

    def tangent(self, tangents: Sequence[Tensor | None]) -> "Matrix":
        """Return the change in A for these changes in its parameters."""
        raise NotImplementedError("forward-mode derivatives need a dense A: use backward, or make A dense")

    def remember(self) -> Callable[[], None]:
        """Return a function that raises if the matrix has since changed in a way that autograd cannot see."""
        return lambda: None

    def snapshot(self) -> Self:
        """Return a copy that later changes to the user's tensors do not reach."""
        return self.with_parameters([p.detach().clone() for p in self.parameters])

    def taken_apart(self) -> tuple[tuple[Tensor, ...], Callable[..., "Matrix"]]:
        """Return `structure` and `rebuild`, such that ``rebuild(parameters, *structure)`` is this matrix.

        A backward pass saves the tensors in place of the matrix, so that autograd can check and free them.
        """
        return (), self.with_parameters

    def to(self, dtype: torch.dtype) -> "Matrix":
        if dtype == self.dtype:
            return self
        return self.with_parameters([p.to(dtype) for p in self.parameters])

    def total(self, partial: Tensor, maximum: bool = False) -> Tensor:
        """Complete a sum or a maximum over the rows. Only a sharded matrix has more rows to take in."""
        return partial

    def anywhere(self, condition: bool) -> bool:
        """Tell whether a condition on the rows holds in any of the processes that have some."""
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
        """Return a copy through which gradients flow to the original."""
        return self.with_values(self.values.clone())

    def with_values(self, values: Tensor) -> Self:
        return self.with_parameters((values,))

    def tangent(self, tangents: Sequence[Tensor | None]) -> Self:
        change = tangents[0]
        return self.with_values(torch.zeros_like(self.values) if change is None else change)

    def largest(self) -> Tensor:
        return self._largest

    @cached_property
    def _largest(self) -> Tensor:
        if self.values.numel() == 0:
            return self.values.real.new_zeros(self.members, 1, 1)
        values = self.values
        if self.dtype.is_complex:  # The larger of the two parts is within √2 of the magnitude.
            values = torch.view_as_real(values.resolve_conj())
        # The two extremes take no temporary, as `abs` would.
        within_member = tuple(range(1, values.ndim))
        return torch.maximum(values.amax(within_member), -values.amin(within_member)).reshape(-1, 1, 1)

    def weighted_column_squares(self, weights: Tensor) -> Tensor:
        return self.with_values(squared(self.values)).rmatvec(weights)

    @abstractmethod
    def adjoint(self) -> "Stored": ...

    @abstractmethod
    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Stored": ...

    @abstractmethod
    def lower(self) -> "Stored":
        """Return the strict lower triangle."""

    @abstractmethod
    def gram_lower(self, reach: int = 2, weights: Tensor | None = None) -> tuple["Stored", bool]:
        """Return the strict lower triangle of AᴴA or Aᴴ diag(weights) A, and whether it is complete.

        A large sparse A leaves out its longest rows, so as to spend at most `reach` products for each entry.
        """

    @abstractmethod
    def solve_lower(self, v: Tensor, adjoint: bool = False) -> Tensor:
        """Return (I + L)⁻¹ v or (I + L)⁻ᴴ v, where this matrix is the strict lower triangle L."""
