"""BᵀB in single precision, which halves the cost of factoring a large, tall and well-conditioned B."""

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.on_arrays import LARGE

# The rows that are converted to single precision at a time, so that no copy of all of B is made.
_ROWS_AT_A_TIME = 4096


def _gram(rows: np.ndarray) -> np.ndarray:
    n = rows.shape[1]
    gram = np.zeros((n, n))
    for first in range(0, len(rows), _ROWS_AT_A_TIME):
        block = rows[first : first + _ROWS_AT_A_TIME].astype(np.float32)
        gram += block.T @ block
    return gram


def _looks_well_conditioned(B: np.ndarray) -> bool:
    """Whether a sample of 2n rows has no small pivot, and no entries whose squares would underflow."""
    m, n = B.shape
    sample = _gram(B[:: m // (2 * n)])
    try:
        pivots = np.linalg.cholesky(sample).diagonal() ** 2
    except np.linalg.LinAlgError:
        return False
    return bool((pivots > 1e-3 * sample.diagonal() + 1e-25).all())


def single_precision_gram(matrix: Dense) -> Tensor | None:
    """Return None unless forming BᵀB is most of the work, and single precision is likely to do for it."""
    m, n = matrix.shape
    if not (matrix.in_numpy and matrix.dtype == torch.float64 and m * n >= LARGE and 128 <= n <= m // 16):
        return None
    B = as_array(matrix.values)[0]
    with np.errstate(all="ignore"):
        if not _looks_well_conditioned(B):
            return None
        gram = _gram(B)
    return torch.from_numpy(gram)[None] if np.isfinite(gram).all() else None
