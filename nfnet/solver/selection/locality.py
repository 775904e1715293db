"""Whether a sparse matrix is one on which multilevel steps win: that of a mesh, with slow, smooth error."""

import numpy as np

from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form

# With fewer unknowns than this, a factor is quicker than the set-up of the levels.
_FEWEST_UNKNOWNS = 10_000
# If the rows' sums are on average above this share of their sizes, there is little smooth error to remove.
_MOST_EXCESS = 0.05
# The levels need BᴴB, which longer rows than this would make too costly to form.
_LONGEST_ROW = 64
# Doubling a ball's radius multiplies its nodes by about 3 in a plane and 5 in space. On a line the growth is
# under 2, and a factor has no fill.
_LEAST_GROWTH = 2.0
# In a random graph the growth is far above this, and the coarse levels would fill in.
_MOST_GROWTH = 7.5
# The growth is measured on this many balls, so that one at a boundary does not decide.
_BALLS = 8
# The search gives up on balls of more nodes than this, which no mesh has.
_MOST_NODES = 20_000


def suits_multilevel(form: Form) -> bool:
    matrix = form.matrix
    if not isinstance(matrix, Sparse) or matrix.dtype.is_complex or form.size < _FEWEST_UNKNOWNS:
        return False
    pointers, _ = matrix.pattern.arrays
    if not form.hermitian and np.diff(pointers).max() > _LONGEST_ROW:
        return False
    if not _excess(form, matrix) < _MOST_EXCESS:
        return False
    link = [matrix] if form.hermitian else [matrix.adjoint(), matrix]
    return _LEAST_GROWTH < _growth(link) < _MOST_GROWTH


def _excess(form: Form, matrix: Sparse) -> float:
    """Return how far a constant vector is from N's null space, relative to the size of N."""
    sizes = matrix.line_sums.row_sizes
    sums = matrix.line_sums.row_sums
    if form.hermitian:
        return np.divide(sums, sizes, out=np.zeros(len(sums)), where=sizes > 0).mean()
    damping = 0.0 if form.damping is None else float(form.damping) * form.size
    return (np.square(sums).sum() + damping) / (np.square(sizes).sum() + damping)


def _neighbours(matrix: Sparse, rows: np.ndarray) -> np.ndarray:
    """Return the columns in which these rows have entries."""
    pointers, indices = matrix.pattern.arrays
    starts = pointers[rows].astype(np.int64)
    lengths = pointers[rows + 1].astype(np.int64) - starts
    places = np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
    return np.unique(indices[places]).astype(np.int64)


def _growth(link: list[Sparse]) -> float:
    """Return the number of nodes within four links of a few, over the number within two.

    One link leads through each of the given matrices in turn.
    """
    n = link[0].shape[0]
    # A prime scatters the centres, which on a grid would otherwise all lie on one boundary.
    nodes = np.linspace(0, n - 1, _BALLS + 2)[1:-1].astype(np.int64) * 7919 % n
    counts = []
    for _ in range(4):
        for matrix in link:
            nodes = _neighbours(matrix, nodes)
            if len(nodes) > _MOST_NODES:
                return np.inf
        counts.append(len(nodes))
    return counts[3] / max(1, counts[1])
