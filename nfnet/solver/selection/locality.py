"""Whether a sparse matrix is one on which multilevel weights win: that of a mesh, with slow, smooth error."""

import numpy as np

from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form

_FEWEST_UNKNOWNS = 10_000  # below which a factor is quicker than the levels' set-up
_MOST_EXCESS = 0.05  # the mean of |row sum| / row size; above it there is little slow error
_LONGEST_ROW = 64  # of B, for BᴴB to be formed cheaply
# Doubling a ball's radius takes under 2 times as many nodes on a line, whose factor has no fill; 3 in a
# plane, 5 in space, and far more in a random graph.
_LEAST_GROWTH, _MOST_GROWTH, _BALLS, _LARGEST_BALL = 2.0, 7.5, 8, 20_000


def suits_multilevel(form: Form) -> bool:
    matrix = form.matrix
    if not isinstance(matrix, Sparse) or matrix.dtype.is_complex or form.size < _FEWEST_UNKNOWNS:
        return False
    sizes, sums = matrix.line_sums[3:]
    if form.hermitian:
        excess = np.divide(sums, sizes, out=np.zeros(len(sums)), where=sizes > 0).mean()
    elif np.diff(matrix.arrays[0]).max() > _LONGEST_ROW:
        return False
    else:
        damping = 0.0 if form.damping is None else float(form.damping) * form.size
        excess = (np.square(sums).sum() + damping) / (np.square(sizes).sum() + damping)
    if not excess < _MOST_EXCESS:
        return False
    return _LEAST_GROWTH < _growth([matrix] if form.hermitian else [matrix.adjoint(), matrix]) < _MOST_GROWTH


def _growth(hop: list[Sparse]) -> float:
    """The nodes within four links of a few, over those within two. A link leads through each `hop`."""
    ball, counts = (
        np.linspace(0, hop[0].shape[0] - 1, _BALLS + 2)[1:-1].astype(np.int64) * 7919 % hop[0].shape[0],
        [],
    )
    for _ in range(4):
        for matrix in hop:
            pointers, indices = matrix.pattern.arrays
            starts = pointers[ball].astype(np.int64)
            lengths = pointers[ball + 1].astype(np.int64) - starts
            places = np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
            ball = np.unique(indices[places]).astype(np.int64)
            if len(ball) > _LARGEST_BALL:
                return np.inf
        counts.append(len(ball))
    return counts[3] / max(1, counts[1])
