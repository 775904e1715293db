"""Products and the adjoint of a sparse matrix, without the cost of building SciPy's objects around it."""

import numpy as np

from nfnet.kernels.arrays import Array, Rows, unsigned
from nfnet.kernels.compile import kernel
from nfnet.kernels.lanes import load, prefetch, zero
from nfnet.kernels.team import run_each

#: A thread with fewer nonzeros than this would take longer to start than it saves in one product.
_NONZEROS_PER_THREAD = 250_000
#: The matrix is fetched this many entries ahead. Among scattered reads the processor does not look that far.
_AHEAD = 256


def even_cuts(pointers: Array, parts: int) -> list[int]:
    """Return the bounds of `parts` runs of rows with equal shares of the nonzeros."""
    shares = (np.arange(1, parts) * int(pointers[-1]) // parts).astype(pointers.dtype)
    return [0, *np.searchsorted(pointers, shares).tolist(), len(pointers) - 1]


def product(matrix: Rows, adjoint: bool, v: Array, size: int, threads: int) -> Array:
    """Return A v, or Aᴴ v if `adjoint`. The result has `size` entries."""
    pointers, indices, values = matrix
    team = min(threads, len(values) // _NONZEROS_PER_THREAD)
    if adjoint:
        # Each thread sums into a vector of its own, and together those should not outweigh the matrix.
        team = min(team, max(2, len(values) // size))
    result = np.zeros(size, v.dtype)
    if team < 2:
        _multiply(matrix, adjoint, v, result)
        return result
    cuts = even_cuts(pointers, team)
    other_shares = np.zeros((team - 1 if adjoint else 0, size), v.dtype)

    def work(rank: int) -> None:
        start, end = cuts[rank : rank + 2]
        rows = pointers[start : end + 1], indices, values
        if adjoint:
            _multiply(rows, adjoint, v[start:end], other_shares[rank - 1] if rank else result)
        else:
            _multiply(rows, adjoint, v, result[start:end])

    run_each(work, team)
    for share in other_shares:
        result += share
    return result


@kernel
def _multiply(matrix: Rows, adjoint: bool, v: Array, product: Array) -> None:
    """Add A v or Aᴴ v to `product`."""
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        prefetch(values, pointers[i] + _AHEAD)
        prefetch(indices, pointers[i] + _AHEAD)
        if adjoint:
            factor = v[i]
            for k in range(pointers[i], pointers[i + 1]):
                product[indices[k]] += np.conj(values[k]) * factor
        else:
            total = zero(v)
            for k in range(pointers[i], pointers[i + 1]):
                total += load(values, k) * load(v, indices[k])
            product[i] += total


@kernel
def conjugate_transpose(matrix: Rows, adjoint: Rows) -> None:
    """Write Aᴴ by a counting sort. Its pointers come as zeros, with one more at the end than they need."""
    pointers, indices, values = matrix
    cursors, adjoint_indices, adjoint_values = adjoint
    one = unsigned(1)
    for k in range(len(indices)):
        cursors[indices[k] + one + one] += 1
    for j in range(2, len(cursors)):
        cursors[j] += cursors[j - 1]
    # Now cursors[j + 1] is where row j starts, and it moves to the row's end as the row is filled.
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            place = cursors[indices[k] + one]
            adjoint_indices[place] = i
            adjoint_values[place] = np.conj(values[k])
            cursors[indices[k] + one] += 1
