"""A whole step on a large dense matrix, in one pass over it."""

import numpy as np

from nfnet.kernels.compile import summing_kernel

Array = np.ndarray


@summing_kernel
def step_rows(B: Array, change: Array, z: Array, r: Array, true: Array, g: Array) -> None:
    """r -= B change and true -= B z; then g += Bᵀ r, while each row is still in the cache."""
    for i in range(len(B)):
        moved = whole = 0.0
        for j in range(B.shape[1]):
            moved += B[i, j] * change[j]
            whole += B[i, j] * z[j]
        residual = r[i] - moved
        r[i], true[i] = residual, true[i] - whole
        for j in range(B.shape[1]):
            g[j] += B[i, j] * residual
