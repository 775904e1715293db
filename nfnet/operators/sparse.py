"""Sparse matrices that share one pattern.

Every method has a torch form, which is differentiable and runs on any device. On the CPU, when no gradient is
wanted, compiled loops take its place.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import Stored, as_array, squared
from nfnet.operators.finite import not_finite
from nfnet.operators.pattern import Pattern, is_scattered
from nfnet.operators.probes import probe_array
from nfnet.operators.triangular import SolveLower
from nfnet.torch_support.modes import needs_gradient, transformed

_SLICE = 2**16  # entries at a time, to keep temporaries small
_TINY = 10_000  # rows times columns


@cache
def _kernels() -> Any:
    from nfnet.kernels import products

    return products


class Sparse(Stored):
    """`values` is ``(members, nonzeros)``."""

    def __init__(self, values: Tensor, pattern: Pattern) -> None:
        super().__init__(values, pattern.shape)
        self.pattern = pattern
        self._adjoint: Sparse | None = None  # the matrix that this one was made from

    @classmethod
    def from_scipy(cls, csr: Any) -> "Sparse":
        """Shares the memory of a CSR matrix with sorted, distinct columns."""
        pattern = Pattern(torch.from_numpy(csr.indptr), torch.from_numpy(csr.indices), csr.shape)
        matrix = cls(torch.from_numpy(csr.data)[None], pattern)
        if csr.indices.dtype == np.int32:
            matrix.csr = csr
        return matrix

    @classmethod
    def from_arrays(
        cls, pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> "Sparse":
        """The inverse of `arrays`."""
        signed = (torch.from_numpy(part.view(f"i{part.itemsize}")) for part in (pointers, indices))
        return cls(torch.from_numpy(values[None]), Pattern(next(signed), next(signed), shape))

    @cached_property
    def csr(self) -> Any:
        """The first member as a SciPy array."""
        from scipy.sparse import csr_array

        parts = (
            as_array(self.values[0].contiguous()),
            self.pattern.indices.numpy(),
            self.pattern.pointers.numpy(),
        )
        return csr_array(parts, shape=self.shape)

    @cached_property
    def _transposed(self) -> Any:
        return self.csr.T

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first member as the kernels take it."""
        return *self.pattern.arrays, np.ascontiguousarray(as_array(self.values)[0])

    @property
    def tiny(self) -> bool:
        """Such a matrix is made dense to be solved, and so never waits for a compile."""
        return self.shape[0] * self.shape[1] <= _TINY

    @property
    def _worth_a_kernel(self) -> bool:
        return not self.tiny and jit_is_on()

    def product(self, v: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """A v or Aᴴ v for the first member, on arrays."""
        if v.size != len(v) or v.dtype != self.arrays[2].dtype or not self._worth_a_kernel:
            return (self._transposed @ v.conj()).conj() if adjoint else self.csr @ v
        product = _kernels().product(
            self.arrays, adjoint, v.ravel(), self.shape[adjoint], torch.get_num_threads()
        )
        return product if v.ndim == 1 else product[:, None]

    def adjoint_product(self, v: np.ndarray) -> np.ndarray:
        return self.product(v, True)

    def _plain(self, *others: Tensor | None) -> bool:
        """Whether compiled loops may do the work."""
        return self.members == 1 and self.values.is_cpu and not needs_gradient(self.values, *others)

    def _compiled(self, *factors: Tensor | None) -> bool:
        """The same for the set-up of a solve, whose kernels are compiled for double precision only."""
        fitting = all(f is None or (len(f) == 1 and f.dtype == torch.float64) for f in factors)
        double = self.dtype.to_real() == torch.float64
        return fitting and double and self._plain(*factors) and not transformed() and self._worth_a_kernel

    def _gather_and_add(self, values: Tensor, x: Tensor, source: Tensor, target: Tensor, size: int) -> Tensor:
        if len(values) == len(x) == x.shape[2] == 1:  # torch is ten times as fast in one dimension
            terms = values[0] * x.flatten().index_select(0, source)
            return terms.new_zeros(size).index_add(0, target, terms)[None, :, None]
        terms = values.unsqueeze(-1) * x.index_select(1, source)
        return terms.new_zeros(terms.shape[0], size, terms.shape[2]).index_add(1, target, terms)

    def matvec(self, x: Tensor) -> Tensor:
        if self._plain(x):
            return torch.from_numpy(self.product(as_array(x)[0]))[None]
        return self._gather_and_add(self.values, x, self.pattern.columns, self.pattern.rows, self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        if self._plain(y):
            return torch.from_numpy(self.adjoint_product(as_array(y)[0]))[None]
        return self._gather_and_add(
            self.values.conj(), y, self.pattern.rows, self.pattern.columns, self.shape[1]
        )

    def adjoint(self) -> "Sparse":
        if self._plain() and self._adjoint is not None:
            return self._adjoint
        if self._plain() and self._worth_a_kernel:
            _, indices, values = self.arrays
            parts = np.zeros(self.shape[1] + 2, indices.dtype), np.empty_like(indices), np.empty_like(values)
            _kernels().conjugate_transpose(self.arrays, parts)
            adjoint = Sparse.from_arrays(parts[0][:-1], parts[1], parts[2], self.shape[::-1])
            adjoint._adjoint = self
            return adjoint
        columns, order = torch.sort(self.pattern.columns, stable=True)
        pattern = Pattern.from_sorted(columns, self.pattern.rows[order], self.shape[::-1])
        return Sparse(self.values[:, order].conj().resolve_conj(), pattern)

    def with_parameters(self, parameters: Sequence[Tensor]) -> "Sparse":
        return self if parameters[0] is self.values else Sparse(parameters[0], self.pattern)

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor]:
        # A few columns at a time, so that memory stays in proportion to the nonzeros.
        width = max(1, _SLICE // max(1, self.values.numel()))
        rows, columns = self.pattern.rows, self.pattern.indices
        total = torch.zeros_like(self.values)
        for u, v in zip(left.split(width, -1), right.conj().split(width, -1), strict=True):
            total = total + (u.index_select(1, rows) * v.index_select(1, columns)).sum(-1)
        return (total,)

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Sparse":
        values = self.values
        if self._compiled(rows, columns) and (rows is None or rows.shape[1] > 1):
            from nfnet.kernels.entries import scale_entries

            factors = (np.empty(0) if f is None else as_array(f).ravel() for f in (rows, columns))
            scale_entries(self.arrays, *factors, scaled := np.empty_like(self.arrays[2]))
            return self.with_values(torch.from_numpy(scaled[None]))
        if rows is not None:
            values = values * (rows[..., 0] if rows.shape[1] == 1 else self.pattern.along_rows(rows[..., 0]))
        if columns is not None:
            values = values * columns[..., 0].index_select(1, self.pattern.indices)
        return self.with_values(values)

    @cached_property
    def line_sums(self) -> tuple[np.ndarray, ...]:
        """Of the first member: the squared column norms, the diagonal, and for each row its largest size,
        the sum of its sizes and the size of its sum."""
        return self._line_sums(np.empty(0))

    def _line_sums(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        from nfnet.kernels.entries import line_sums

        (m, n), values = self.shape, self.arrays[2]
        squares, diagonal, by_row = np.zeros(n), np.zeros(min(m, n), values.dtype), np.empty((3, m))
        line_sums(self.arrays, rows, squares, diagonal, by_row)
        return squares, diagonal, *by_row

    def looks_definite(self, tolerance: float) -> bool:
        """An empty row, as an isolated node leaves in a Laplacian, is allowed."""
        if not self._compiled():
            return super().looks_definite(tolerance)
        diagonal = self.line_sums[1].real
        if diagonal.min() <= 0:
            diagonal = np.where(self.line_sums[2] > 0, diagonal, diagonal.max())
        return bool(diagonal.min() > 0) and self.is_hermitian_times(1 / np.sqrt(diagonal), tolerance)

    def is_hermitian_times(self, scale: np.ndarray, tolerance: float) -> bool:
        """Whether S A S is, for an S that leaves no entry above 1."""
        from nfnet.kernels.entries import nearly_hermitian

        pointers, indices, _ = self.arrays
        if not is_scattered(pointers[:-1], pointers[1:], indices):
            return nearly_hermitian(self.arrays, scale, pointers.copy(), tolerance)
        x = scale * probe_array(len(scale), self.dtype)  # finding each entry's mirror would miss the cache
        product = self.product(x) * scale
        gap, size = (np.square(abs(v)).sum() for v in (product - self.adjoint_product(x) * scale, product))
        return bool(gap <= tolerance**2 * size)

    def _row_sizes(self) -> Tensor:
        if self._compiled():
            return torch.from_numpy(self.line_sums[2][None, :, None])
        sizes, rows = self.values.detach().abs(), self.pattern.rows.expand(self.members, -1)
        return (
            sizes.new_zeros(self.members, self.shape[0]).scatter_reduce_(1, rows, sizes, "amax").unsqueeze(-1)
        )

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        if self._compiled(rows):
            found = self.line_sums if rows is None else self._line_sums(as_array(rows).ravel())
            return torch.from_numpy(found[0][None, :, None])
        if rows is not None:
            return self.scaled(rows).squared_column_norms()
        sums = [self.values.real.new_zeros(self.shape[1]) for _ in self.values]
        for total, values in zip(sums, self.values, strict=True):
            for indices, part in zip(self.pattern.indices.split(_SLICE), values.split(_SLICE), strict=True):
                total.index_add_(0, indices, squared(part))
        return torch.stack(sums).unsqueeze(-1)

    def diagonal(self) -> Tensor:
        if self._compiled():
            return torch.from_numpy(self.line_sums[1].real[None, :, None])
        entries = self.values.real * (self.pattern.rows == self.pattern.columns)
        sums = entries.new_zeros(self.members, self.shape[0]).index_add(1, self.pattern.rows, entries)
        return sums.unsqueeze(-1)

    def dense(self) -> Tensor:
        m, n = self.shape
        places = self.pattern.rows * n + self.pattern.columns
        return (
            self.values.new_zeros(self.members, m * n)
            .index_add(1, places, self.values)
            .reshape(self.members, m, n)
        )

    def signature(self) -> tuple[Tensor, ...]:
        return self.values, self.pattern.pointers, self.pattern.indices

    def copied(self) -> "Sparse":
        values, pointers, indices = (part.clone() for part in self.signature())
        return Sparse(values, Pattern(pointers, indices, self.shape))

    def snapshot(self) -> "Sparse":
        return self.with_values(self.values.detach()).copied()

    def taken_apart(self) -> tuple[tuple[Tensor, ...], Callable[..., "Sparse"]]:
        shape = self.shape
        return self.signature()[1:], lambda values, ends, indices: Sparse(
            values[0], Pattern(ends, indices, shape)
        )

    def check(self, batch: Sequence[int]) -> None:
        if not math.isfinite(self.largest().max().item()):
            member, place = (~self.values.isfinite()).nonzero()[0].tolist()
            position = (
                *np.unravel_index(member, batch),
                self.pattern.rows[place],
                self.pattern.columns[place],
            )
            raise not_finite("A", self.values[member, place].item(), position)

    def member(self, index: int) -> "Sparse":
        return Sparse(self.values[index : index + 1], self.pattern)

    def lower(self) -> "Sparse":
        if self._compiled():
            from nfnet.kernels.entries import strict_lower

            ends = np.zeros_like(self.arrays[0])
            for _ in range(2):  # the first pass counts
                parts = ends, np.empty(ends[-1], ends.dtype), np.empty(ends[-1], self.arrays[2].dtype)
                strict_lower(self.arrays, parts)
            return Sparse.from_arrays(*parts, self.shape)
        rows = torch.arange(self.shape[0], dtype=self.pattern.indices.dtype, device=self.device)
        keep = (self.pattern.indices < self.pattern.along_rows(rows[None])[0]).nonzero()[:, 0]
        return Sparse(self.values.index_select(1, keep), self.pattern.select(keep))

    def gram_lower(self, reach: int = 2, weights: Tensor | None = None) -> tuple["Sparse", bool]:
        # Long rows are left out: one dense row would make the triangle dense.
        n = self.shape[1]
        short = self.pattern.short_rows(max(2**22, reach * self.pattern.size) if n > 2**10 else 2**26)
        complete = bool(short.all())
        if self._plain() and weights is None:
            rows = self.csr if complete else self.csr[short.numpy()]
            gram = rows.T.tocsr().conj(copy=False) @ rows
            gram.sort_indices()
            return Sparse.from_scipy(gram).lower(), complete
        later, earlier = self.pattern.pairs_in_rows(short)
        pattern, places = Pattern.merging(self.pattern.columns[later], self.pattern.columns[earlier], (n, n))
        weighted = self if weights is None else self.scaled(weights)
        products = weighted.values[:, later].conj() * self.values[:, earlier]
        return Sparse(
            products.new_zeros(self.members, pattern.size).index_add(1, places, products), pattern
        ), complete

    def solve_lower(self, v: Tensor, adjoint: bool = False) -> Tensor:
        return SolveLower.apply(self, adjoint, self.values, v)
