"""Building and multiplying sparse matrices of one member, in torch operations that pass gradients."""

import torch
from torch import Tensor

from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse


def summed(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Sparse:
    """Return the matrix with these entries. Those in the same place add up."""
    pattern, places = Pattern.merging(rows, columns, shape)
    return Sparse(values.new_zeros(pattern.size).index_add(0, places, values)[None], pattern)


def count_terms(left: Sparse, right: Sparse) -> int:
    """Return the number of terms left_ik right_kj, all of which `product` holds in memory at once."""
    return int(right.pattern.lengths[left.pattern.columns].sum())


def product(left: Sparse, right: Sparse) -> Sparse:
    """Return left · right, by listing every term left_ik right_kj and summing those with the same i and j."""
    counts = right.pattern.lengths[left.pattern.columns]  # of the terms of each entry of `left`
    first_terms = counts.cumsum(0) - counts
    left_entries = torch.repeat_interleave(counts)
    offsets = right.pattern.pointers.long()[left.pattern.columns] - first_terms
    right_entries = offsets[left_entries] + torch.arange(len(left_entries), device=left_entries.device)
    terms = left.values[0].index_select(0, left_entries) * right.values[0].index_select(0, right_entries)
    rows = left.pattern.rows[left_entries]
    columns = right.pattern.columns[right_entries]
    return summed(rows, columns, terms, (left.shape[0], right.shape[1]))
