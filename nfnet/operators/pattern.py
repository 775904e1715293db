"""Where a sparse matrix has its entries."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.torch_support.modes import needs_gradient

_NEAR = 2**15  # unknowns


def is_scattered(starts: np.ndarray, ends: np.ndarray, indices: np.ndarray) -> bool:
    """Whether many links of a square matrix are too long for the cache, as in a mesh numbered at random."""
    if len(starts) <= _NEAR:
        return False
    rows = np.arange(0, len(starts), len(starts) // 1024 + 1)
    rows = rows[ends[rows] > starts[rows]]
    far = np.maximum(*(abs(indices[places] - rows) for places in (starts[rows], ends[rows] - 1))) > _NEAR
    return bool(np.count_nonzero(far) > len(rows) / 4)


class Pattern:
    """Compressed rows with sorted, distinct columns. Indices are 32-bit wherever they fit."""

    def __init__(self, pointers: Tensor, indices: Tensor, shape: tuple[int, int]) -> None:
        index_type = torch.int32 if max(*shape, indices.numel()) < 2**31 else torch.int64
        self.pointers = pointers.to(index_type).contiguous()
        self.indices = indices.to(index_type).contiguous()
        self.shape = shape
        self.size = indices.numel()
        #: What solvers have worked out from the pattern, for the next matrix that has it.
        self.memos: dict[Any, dict[str, Any]] = {}

    @classmethod
    def from_sorted(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> "Pattern":
        pointers = torch.searchsorted(rows.contiguous(), torch.arange(shape[0] + 1, device=rows.device))
        return cls(pointers, columns, shape)

    @classmethod
    def merging(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> tuple["Pattern", Tensor]:
        """The pattern of entries in any order, and each one's place in it. Duplicates share a place."""
        width = max(shape[1], 1)
        keys, places = torch.unique(rows.long() * width + columns, return_inverse=True)
        return cls.from_sorted(keys // width, keys % width, shape), places

    def equals(self, other: "Pattern") -> bool:
        if self.shape != other.shape or self.indices.device != other.indices.device:
            return False
        return torch.equal(self.pointers, other.pointers) and torch.equal(self.indices, other.indices)

    @property
    def lengths(self) -> Tensor:
        return self.pointers.diff().long()

    @cached_property
    @torch.inference_mode(False)  # autograd may have to save it later
    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.lengths, output_size=self.size)

    @cached_property
    @torch.inference_mode(False)
    def columns(self) -> Tensor:
        return self.indices.long()

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Pointers and indices as unsigned arrays, which spare a kernel the test for a negative index."""
        unsigned = np.uint32 if self.indices.dtype == torch.int32 else np.uint64
        return self.pointers.numpy().view(unsigned), self.indices.numpy().view(unsigned)

    def along_rows(self, values: Tensor) -> Tensor:
        """Repeat ``(members, m)`` values for each entry of their row, without keeping `rows` in memory."""
        if values.is_cpu and not needs_gradient(values):
            return torch.from_numpy(np.repeat(as_array(values), np.diff(self.pointers.numpy()), axis=1))
        return values.index_select(1, self.rows)

    def select(self, keep: Tensor) -> "Pattern":
        """The entries at the sorted places `keep`."""
        return Pattern(torch.searchsorted(keep, self.pointers.long()), self.indices[keep], self.shape)

    def pairs_in_rows(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The places (later, earlier) of every two entries that share one of the chosen rows."""
        starts = self.pointers.long()[self.rows]
        before = (torch.arange(self.size, device=starts.device) - starts) * chosen[self.rows]
        later = torch.repeat_interleave(before)
        offsets = torch.arange(later.numel(), device=starts.device) - (before.cumsum(0) - before)[later]
        return later, starts[later] + offsets

    def short_rows(self, products: int) -> Tensor:
        """A mask of the shortest rows, as many as bring at most this many products to AᴴA."""
        lengths = self.lengths
        counts = torch.bincount(lengths.cpu(), minlength=1)  # A device may lack the float64 for these sums.
        work = (counts.double() * torch.arange(len(counts), device="cpu").square()).cumsum(0)
        return lengths < int((work <= products).sum())
