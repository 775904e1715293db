"""A sparse system read as a graph, in which each edge measures the difference of two nodes' positions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Graph(NamedTuple):
    """A position has d coordinates. The last node is the origin, from which an anchor's edge starts."""

    nodes: int
    #: The tail and the head of each edge, as ``(edges, 2)``.
    ends: np.ndarray
    #: The head's position less the tail's, as ``(edges, d)``.
    moves: np.ndarray
    #: The variance of each move, if its equations have noise of unit variance.
    variances: np.ndarray
    #: The equations of each edge, as ``(edges, d)``.
    rows: np.ndarray


def graph_of(A: scipy.sparse.csr_array, b: np.ndarray, groups: np.ndarray | None, eps: float) -> Graph | None:
    """The graph whose edges are the groups, or else the single equations. None if neither is one."""
    A = A.copy()
    A.eliminate_zeros()
    used = np.flatnonzero(np.diff(A.indptr))
    if len(used) == 0:
        return None
    columns = np.arange(A.shape[1])
    if groups is not None:
        sizes = np.unique(groups[used], return_counts=True)[1]
        d = int(sizes[0])
        # A larger block would be mostly empty, so its group is several edges and not one.
        is_block = d**2 <= 4 * A.nnz / len(sizes)
        if is_block and (sizes == d).all() and len(columns) % d == 0:
            rows = used[groups[used].argsort(kind="stable")].reshape(-1, d)
            # The unknowns may be numbered node by node, or coordinate by coordinate.
            for numbering in (columns.reshape(-1, d), columns.reshape(d, -1).T):
                if (graph := _graph(A, b, rows, numbering, eps)) is not None:
                    return graph
    return _graph(A, b, used[:, None], columns[:, None], eps)


def _graph(
    A: scipy.sparse.csr_array, b: np.ndarray, rows: np.ndarray, numbering: np.ndarray, eps: float
) -> Graph | None:
    """Each edge's rows must read M (head - tail) = b, with any invertible M, such as a rotation or a weight.

    `numbering` has the column of each node's coordinates.
    """
    origin, d = numbering.shape
    entries = A[rows.ravel()].tocoo()
    edge, equation = np.divmod(entries.row, d)
    node, coordinate = np.divmod(numbering.ravel().argsort()[entries.col], d)
    first_entries = np.searchsorted(edge, np.arange(len(rows)))
    tail = np.minimum.reduceat(node, first_entries)
    head = np.maximum.reduceat(node, first_entries)
    at_head = node == head[edge]
    if not (at_head | (node == tail[edge])).all():
        return None
    blocks = np.zeros((2, len(rows), d, d), A.dtype)
    blocks[at_head.astype(int), edge, equation, coordinate] = entries.data
    M = blocks[1]
    anchors = head == tail
    if (abs(blocks[0] + M) > 4 * eps * abs(M))[~anchors].any():
        return None
    try:
        inverse = 1 / M if d == 1 else np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        moves = (inverse * b[rows][:, None]).sum(2)
        variances = np.square(abs(inverse)).sum(2)
    if not (np.isfinite(moves).all() and np.isfinite(variances).all()):
        return None
    ends = np.column_stack([np.where(anchors, origin, tail), head])
    return Graph(origin + 1, ends, moves, variances, rows)
