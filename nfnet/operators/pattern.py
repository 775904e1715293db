"""The sparsity pattern of a matrix, in compressed sparse rows (CSR)."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.torch_support.modes import needs_gradient

#: The values of two unknowns whose numbers differ by no more than this are likely to be in the cache
#: together.
_NEAR = 2**15
#: About this many rows are sampled to tell whether a matrix is scattered.
_SAMPLED_ROWS = 1024


def is_scattered(starts: np.ndarray, ends: np.ndarray, indices: np.ndarray) -> bool:
    """Tell whether over a quarter of a square matrix's rows reach too far from the diagonal for the cache.

    A mesh that is numbered at random is such a matrix. Row i has ``indices[starts[i] : ends[i]]``.
    """
    n = len(starts)
    if n <= _NEAR:
        return False
    rows = np.arange(0, n, n // _SAMPLED_ROWS + 1)
    rows = rows[ends[rows] > starts[rows]]
    to_first = abs(indices[starts[rows]] - rows)
    to_last = abs(indices[ends[rows] - 1] - rows)
    reaches_far = np.maximum(to_first, to_last) > _NEAR
    return bool(np.count_nonzero(reaches_far) > len(rows) / 4)


class Pattern:
    """Row i has entries in the columns ``indices[pointers[i] : pointers[i + 1]]``, which increase strictly.

    An entry's *place* is its position in `indices`. Indices have 32 bits wherever they fit.
    """

    def __init__(self, pointers: Tensor, indices: Tensor, shape: tuple[int, int]) -> None:
        index_type = torch.int32 if max(*shape, indices.numel()) < 2**31 else torch.int64
        self.pointers = pointers.to(index_type).contiguous()
        self.indices = indices.to(index_type).contiguous()
        self.shape = shape
        self.size = indices.numel()
        #: Solvers keep here what they have worked out from the pattern, for the next matrix that has it.
        self.memos: dict[Hashable, dict[str, Any]] = {}

    @classmethod
    def from_sorted(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> "Pattern":
        """Return the pattern of distinct entries that are sorted by row, and within a row by column."""
        pointers = torch.searchsorted(rows.contiguous(), torch.arange(shape[0] + 1, device=rows.device))
        return cls(pointers, columns, shape)

    @classmethod
    def merging(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> tuple["Pattern", Tensor]:
        """Return the pattern of unsorted entries, and each one's place in it. Duplicates share a place."""
        width = max(shape[1], 1)
        keys, places = torch.unique(rows.long() * width + columns, return_inverse=True)
        return cls.from_sorted(keys // width, keys % width, shape), places

    def equals(self, other: "Pattern") -> bool:
        if self.shape != other.shape or self.indices.device != other.indices.device:
            return False
        return torch.equal(self.pointers, other.pointers) and torch.equal(self.indices, other.indices)

    @property
    def lengths(self) -> Tensor:
        """The number of entries in each row."""
        return self.pointers.diff().long()

    @cached_property
    @torch.inference_mode(False)  # Autograd may have to save the cached tensor later.
    def rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.lengths, output_size=self.size)

    @cached_property
    @torch.inference_mode(False)
    def columns(self) -> Tensor:
        """The column of each entry, in 64 bits."""
        return self.indices.long()

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The pointers and indices as unsigned arrays, which spare a kernel the test for a negative index."""
        unsigned = np.uint32 if self.indices.dtype == torch.int32 else np.uint64
        return self.pointers.numpy().view(unsigned), self.indices.numpy().view(unsigned)

    def along_rows(self, values: Tensor) -> Tensor:
        """Repeat ``(members, m)`` values for each entry of their row."""
        if values.is_cpu and not needs_gradient(values):  # `rows` would add a sixth to the peak memory.
            return torch.from_numpy(np.repeat(as_array(values), np.diff(self.pointers.numpy()), axis=1))
        return values.index_select(1, self.rows)

    def select(self, keep: Tensor) -> "Pattern":
        """Return the pattern of the entries at the sorted places `keep`."""
        return Pattern(torch.searchsorted(keep, self.pointers.long()), self.indices[keep], self.shape)

    def pairs_in_rows(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Return the places (later, earlier) of every two entries that share a row of the mask `chosen`."""
        row_starts = self.pointers.long()[self.rows]
        places = torch.arange(self.size, device=row_starts.device)
        partners = (places - row_starts) * chosen[self.rows]  # An entry pairs with all before it in its row.
        later = torch.repeat_interleave(partners)
        first_pair = partners.cumsum(0) - partners
        offsets = torch.arange(later.numel(), device=row_starts.device) - first_pair[later]
        return later, row_starts[later] + offsets

    def short_rows(self, products: int) -> Tensor:
        """Return a mask of the shortest rows, as many as bring at most this many products to AᴴA.

        A row of length l brings l² products. Rows of equal length are all in the mask or all outside it.
        """
        lengths = self.lengths
        # These sums are taken on the CPU, since a device may lack float64.
        rows_by_length = torch.bincount(lengths.cpu(), minlength=1).double()
        products_by_length = rows_by_length * torch.arange(len(rows_by_length), device="cpu").square()
        is_affordable = products_by_length.cumsum(0) <= products
        return lengths < int(is_affordable.sum())
