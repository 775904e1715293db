"""Products and the adjoint of a sparse matrix, without the cost of building SciPy's objects around it."""

import numpy as np

from nfnet.kernels.compile import kernel
from nfnet.kernels.lanes import load, zero

Array = np.ndarray
Rows = tuple[Array, Array, Array]


@kernel
def multiply(matrix: Rows, adjoint: bool, v: Array, product: Array) -> None:
    """Add A v or Aᴴ v to `product`."""
    pointers, indices, values = matrix
    for i in range(len(pointers) - 1):
        if adjoint:
            known = v[i]
            for k in range(pointers[i], pointers[i + 1]):
                product[indices[k]] += np.conj(values[k]) * known
        else:
            total = zero(v)
            for k in range(pointers[i], pointers[i + 1]):
                total += load(values, k) * load(v, indices[k])
            product[i] += total


@kernel
def conjugate_transpose(matrix: Rows, adjoint: Rows) -> None:
    """The adjoint's pointers come as zeros, one longer than they will be."""
    pointers, indices, values = matrix
    ends, rows, entries = adjoint
    one = np.uint64(1)
    for k in range(len(indices)):
        ends[indices[k] + one + one] += 1
    for j in range(2, len(ends)):
        ends[j] += ends[j - 1]
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            place = ends[indices[k] + one]
            rows[place], entries[place] = i, np.conj(values[k])
            ends[indices[k] + one] += 1
