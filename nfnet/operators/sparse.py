"""A batch of sparse matrices that share one pattern.

Each method of `Matrix` has a form in torch, which is differentiable and runs on any device. For one matrix on
the CPU that needs no gradient, the compiled loops of `csr_arrays` take its place.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.switch import jit_is_on
from nfnet.operators import csr_arrays
from nfnet.operators.base import Stored, as_array, squared
from nfnet.operators.csr_arrays import CsrArrays, LineSums
from nfnet.operators.finite import not_finite
from nfnet.operators.pattern import Pattern
from nfnet.operators.triangular import SolveLower
from nfnet.torch_support.modes import needs_gradient, transformed

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

#: The forms in torch take about this many entries at a time, so that their temporaries stay small.
_ENTRIES_AT_A_TIME = 2**16
#: A matrix with up to this many rows times columns is solved as a dense one, and never waits for a compile.
_TINY = 10_000
#: `gram_lower` may always spend this many products, so that a modest matrix keeps all of its rows.
_LEAST_GRAM_PRODUCTS = 2**22
#: With up to `_FEW_COLUMNS` columns even a dense AᴴA is small, so only the time limits the products.
_FEW_COLUMNS = 2**10
_GRAM_PRODUCTS_FOR_FEW_COLUMNS = 2**26


def _multiply(values: Tensor, x: Tensor, sources: Tensor, targets: Tensor, length: int) -> Tensor:
    """Return the block y of this length that sums ``values[e] * x[sources[e]]`` into ``y[targets[e]]``."""
    if len(values) == len(x) == x.shape[2] == 1:  # torch is several times as fast in one dimension.
        terms = values[0] * x.flatten().index_select(0, sources)
        return terms.new_zeros(length).index_add(0, targets, terms)[None, :, None]
    terms = values.unsqueeze(-1) * x.index_select(1, sources)
    return terms.new_zeros(terms.shape[0], length, terms.shape[2]).index_add(1, targets, terms)


def _as_block(vector: np.ndarray) -> Tensor:
    return torch.from_numpy(vector[None, :, None])


def _as_signed(indices: np.ndarray) -> Tensor:
    return torch.from_numpy(indices.view(f"i{indices.itemsize}"))


class Sparse(Stored):
    """Sparse matrices whose `values` are ``(members, entries)``, in the order of `pattern`."""

    def __init__(self, values: Tensor, pattern: Pattern) -> None:
        super().__init__(values, pattern.shape)
        self.pattern = pattern
        #: If this matrix was made as the adjoint of another, that one is kept, so that Aᴴᴴ is no third copy.
        self._adjoint: Sparse | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("line_sums", None)  # A pickle of an earlier release may have cached a plain tuple.

    @classmethod
    def from_scipy(cls, csr: "csr_array") -> "Sparse":
        """Share the memory of a CSR matrix with sorted, distinct columns."""
        pattern = Pattern(torch.from_numpy(csr.indptr), torch.from_numpy(csr.indices), csr.shape)
        return cls(torch.from_numpy(csr.data)[None], pattern)

    @classmethod
    def from_arrays(
        cls, pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> "Sparse":
        """Share the memory of arrays such as `arrays` gives."""
        return cls(torch.from_numpy(values[None]), Pattern(_as_signed(pointers), _as_signed(indices), shape))

    @cached_property
    def csr(self) -> "csr_array":
        """The first member as a SciPy array."""
        from scipy.sparse import csr_array

        values = as_array(self.values[0].contiguous())
        return csr_array((values, self.pattern.indices.numpy(), self.pattern.pointers.numpy()), self.shape)

    @cached_property
    def _transposed(self) -> "csc_array":
        return self.csr.T

    @cached_property
    def arrays(self) -> CsrArrays:
        """The first member as the kernels take it."""
        return *self.pattern.arrays, np.ascontiguousarray(as_array(self.values)[0])

    @cached_property
    def line_sums(self) -> LineSums:
        """The sums along the first member's rows and columns."""
        return csr_arrays.line_sums(self.arrays, self.shape)

    @property
    def tiny(self) -> bool:
        """Whether the matrix is so small that it is solved as a dense one."""
        return self.shape[0] * self.shape[1] <= _TINY

    @property
    def _worth_a_kernel(self) -> bool:
        return not self.tiny and jit_is_on()

    def _arrays_will_do(self, *others: Tensor | None) -> bool:
        """Tell whether this is one matrix on the CPU, and no gradient in it or the others is wanted."""
        return self.members == 1 and self.values.is_cpu and not needs_gradient(self.values, *others)

    def _kernels_will_do(self, *factors: Tensor | None) -> bool:
        """Tell whether the kernels of a set-up apply, which are compiled for double precision only."""
        factors_fit = all(f is None or (len(f) == 1 and f.dtype == torch.float64) for f in factors)
        if not factors_fit or self.dtype.to_real() != torch.float64:
            return False
        return self._arrays_will_do(*factors) and not transformed() and self._worth_a_kernel

    def product(self, v: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Return A v or Aᴴ v for the first member. The kernel takes one column, and SciPy takes the rest."""
        is_one_column = v.size == len(v)
        if is_one_column and v.dtype == self.arrays[2].dtype and self._worth_a_kernel:
            length = self.shape[1] if adjoint else self.shape[0]
            product = csr_arrays.product(self.arrays, adjoint, v.ravel(), length)
            return product if v.ndim == 1 else product[:, None]
        if adjoint:
            return (self._transposed @ v.conj()).conj()
        return self.csr @ v

    def adjoint_product(self, v: np.ndarray) -> np.ndarray:
        return self.product(v, True)

    def matvec(self, x: Tensor) -> Tensor:
        if self._arrays_will_do(x):
            return torch.from_numpy(self.product(as_array(x)[0]))[None]
        return _multiply(self.values, x, self.pattern.columns, self.pattern.rows, self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        if self._arrays_will_do(y):
            return torch.from_numpy(self.adjoint_product(as_array(y)[0]))[None]
        return _multiply(self.values.conj(), y, self.pattern.rows, self.pattern.columns, self.shape[1])

    def adjoint(self) -> "Sparse":
        m, n = self.shape
        if self._arrays_will_do() and self._adjoint is not None:
            return self._adjoint
        if self._arrays_will_do() and self._worth_a_kernel:
            adjoint = Sparse.from_arrays(*csr_arrays.adjoint(self.arrays, n), (n, m))
            adjoint._adjoint = self
            return adjoint
        columns, order = torch.sort(self.pattern.columns, stable=True)
        pattern = Pattern.from_sorted(columns, self.pattern.rows[order], (n, m))
        return Sparse(self.values[:, order].conj().resolve_conj(), pattern)

    def with_parameters(self, parameters: Sequence[Tensor]) -> "Sparse":
        return self if parameters[0] is self.values else Sparse(parameters[0], self.pattern)

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor]:
        # This takes a few columns at a time, so that memory stays in proportion to the entries.
        width = max(1, _ENTRIES_AT_A_TIME // max(1, self.values.numel()))
        total = torch.zeros_like(self.values)
        for u, v in zip(left.split(width, -1), right.conj().split(width, -1), strict=True):
            total = total + (
                u.index_select(1, self.pattern.rows) * v.index_select(1, self.pattern.indices)
            ).sum(-1)
        return (total,)

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Sparse":
        has_one_row_factor = rows is not None and rows.shape[1] == 1
        if self._kernels_will_do(rows, columns) and not has_one_row_factor:
            row_factors = None if rows is None else as_array(rows)
            column_factors = None if columns is None else as_array(columns)
            scaled = csr_arrays.scaled_values(self.arrays, row_factors, column_factors)
            return self.with_values(torch.from_numpy(scaled[None]))
        values = self.values
        if rows is not None:
            values = values * (rows[..., 0] if has_one_row_factor else self.pattern.along_rows(rows[..., 0]))
        if columns is not None:
            values = values * columns[..., 0].index_select(1, self.pattern.indices)
        return self.with_values(values)

    def looks_definite(self, tolerance: float) -> bool:
        """The compiled test also allows an empty row, such as an isolated node leaves in a Laplacian."""
        if not self._kernels_will_do():
            return super().looks_definite(tolerance)
        diagonal = self.line_sums.diagonal.real
        if diagonal.min() <= 0:
            has_entries = self.line_sums.row_largest > 0
            diagonal = np.where(has_entries, diagonal, diagonal.max())
        return bool(diagonal.min() > 0) and self.is_hermitian_when_scaled(1 / np.sqrt(diagonal), tolerance)

    def is_hermitian_when_scaled(self, scale: np.ndarray, tolerance: float) -> bool:
        """Tell whether diag(scale) A diag(scale) is Hermitian. The scale must leave no entry above 1."""
        return csr_arrays.is_nearly_hermitian(self.arrays, scale, tolerance)

    def _row_sizes(self) -> Tensor:
        if self._kernels_will_do():
            return _as_block(self.line_sums.row_largest)
        sizes = self.values.detach().abs()
        rows = self.pattern.rows.expand(self.members, -1)
        largest = sizes.new_zeros(self.members, self.shape[0]).scatter_reduce_(1, rows, sizes, "amax")
        return largest.unsqueeze(-1)

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        if self._kernels_will_do(rows):
            sums = (
                self.line_sums
                if rows is None
                else csr_arrays.line_sums(self.arrays, self.shape, as_array(rows))
            )
            return _as_block(sums.column_squares)
        if rows is not None:
            return self.scaled(rows).squared_column_norms()
        totals = []
        for values in self.values:
            total = values.real.new_zeros(self.shape[1])
            runs = zip(
                self.pattern.indices.split(_ENTRIES_AT_A_TIME), values.split(_ENTRIES_AT_A_TIME), strict=True
            )
            for columns, entries in runs:
                total.index_add_(0, columns, squared(entries))
            totals.append(total)
        return torch.stack(totals).unsqueeze(-1)

    def diagonal(self) -> Tensor:
        if self._kernels_will_do():
            return _as_block(self.line_sums.diagonal.real)
        entries = self.values.real * (self.pattern.rows == self.pattern.columns)
        sums = entries.new_zeros(self.members, self.shape[0]).index_add(1, self.pattern.rows, entries)
        return sums.unsqueeze(-1)

    def dense(self) -> Tensor:
        m, n = self.shape
        places = self.pattern.rows * n + self.pattern.columns
        flat = self.values.new_zeros(self.members, m * n).index_add(1, places, self.values)
        return flat.reshape(self.members, m, n)

    def signature(self) -> tuple[Tensor, ...]:
        return self.values, self.pattern.pointers, self.pattern.indices

    def copied(self) -> "Sparse":
        pattern = Pattern(self.pattern.pointers.clone(), self.pattern.indices.clone(), self.shape)
        return Sparse(self.values.clone(), pattern)

    def snapshot(self) -> "Sparse":
        return self.with_values(self.values.detach()).copied()

    def taken_apart(self) -> tuple[tuple[Tensor, ...], Callable[..., "Sparse"]]:
        shape = self.shape  # `rebuild` must not refer to this matrix, which would keep its tensors alive.

        def rebuild(parameters: Sequence[Tensor], pointers: Tensor, indices: Tensor) -> Sparse:
            return Sparse(parameters[0], Pattern(pointers, indices, shape))

        return (self.pattern.pointers, self.pattern.indices), rebuild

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
        if self._kernels_will_do():
            return Sparse.from_arrays(*csr_arrays.strict_lower(self.arrays), self.shape)
        row_numbers = torch.arange(self.shape[0], dtype=self.pattern.indices.dtype, device=self.device)
        is_below = self.pattern.indices < self.pattern.along_rows(row_numbers[None])[0]
        keep = is_below.nonzero()[:, 0]
        return Sparse(self.values.index_select(1, keep), self.pattern.select(keep))

    def gram_lower(self, reach: int = 2, weights: Tensor | None = None) -> tuple["Sparse", bool]:
        # Long rows are left out, since a single dense row would make the triangle dense.
        if self.shape[1] <= _FEW_COLUMNS:
            kept_rows = self.pattern.short_rows(_GRAM_PRODUCTS_FOR_FEW_COLUMNS)
        else:
            kept_rows = self.pattern.short_rows(max(_LEAST_GRAM_PRODUCTS, reach * self.pattern.size))
        complete = bool(kept_rows.all())
        if self._arrays_will_do() and weights is None:  # SciPy needs half the memory, as it lists no pairs.
            A = self.csr if complete else self.csr[kept_rows.numpy()]
            gram = A.T.tocsr().conj(copy=False) @ A
            gram.sort_indices()
            return Sparse.from_scipy(gram).lower(), complete
        return self._gram_lower_in_torch(kept_rows, weights), complete

    def _gram_lower_in_torch(self, kept_rows: Tensor, weights: Tensor | None) -> "Sparse":
        """Two entries a_ki and a_kj of a row, with i > j, add conj(a_ki) w_k a_kj to the entry (i, j)."""
        n = self.shape[1]
        later, earlier = self.pattern.pairs_in_rows(kept_rows)
        pattern, places = Pattern.merging(self.pattern.columns[later], self.pattern.columns[earlier], (n, n))
        weighted = self if weights is None else self.scaled(weights)
        products = weighted.values[:, later].conj() * self.values[:, earlier]
        return Sparse(products.new_zeros(self.members, pattern.size).index_add(1, places, products), pattern)

    def solve_lower(self, v: Tensor, adjoint: bool = False) -> Tensor:
        return SolveLower.apply(self, self.pattern, adjoint, self.values, v)
