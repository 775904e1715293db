"""Arrays from files, checked and turned into tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nfnet.io.source import Source


def to_tensor(source: Source, array: Any) -> torch.Tensor:
    """A dense or sparse CSR tensor."""
    if not sparse.issparse(array):
        return torch.from_numpy(np.array(array, order="C"))
    matrix = array.tocsr()
    matrix.sum_duplicates()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(
            torch.from_numpy(matrix.indptr.astype(np.int64)),
            torch.from_numpy(matrix.indices.astype(np.int64)),
            torch.from_numpy(matrix.data),
            matrix.shape,
            check_invariants=False,
        )
