"""A sparse system read as a graph, in which each edge measures the difference of two nodes' positions."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

#: A group of d equations can be one edge only if it has an entry for at least one in this many places of a
#: d×d block. The blocks of a large group would otherwise take far more memory than A.
_EMPTIEST_BLOCK = 4


class Graph(NamedTuple):
    """A position has d coordinates. An anchor is an edge from the last node, which is the origin."""

    nodes: int
    #: The tail and the head of each edge, as ``(edges, 2)``.
    ends: np.ndarray
    #: The measured position of the head less that of the tail, as ``(edges, d)``.
    offsets: np.ndarray
    #: The variance of each offset, if its equations have noise of unit variance.
    variances: np.ndarray
    #: The equations of each edge, as ``(edges, d)``.
    rows: np.ndarray


class _Edges(NamedTuple):
    """The equations `tail_blocks` x[tail] + `head_blocks` x[head] = b, with blocks ``(edges, d, d)``."""

    tails: np.ndarray
    heads: np.ndarray
    tail_blocks: np.ndarray
    head_blocks: np.ndarray


def graph_of(A: scipy.sparse.csr_array, b: np.ndarray, groups: np.ndarray | None, eps: float) -> Graph | None:
    """Return the graph whose edges are the groups, or else the single equations, if either is one."""
    A = A.copy()
    A.eliminate_zeros()
    used = np.flatnonzero(np.diff(A.indptr))
    if len(used) == 0:
        return None
    columns = np.arange(A.shape[1])
    rows = None if groups is None else _rows_of_groups(A, used, groups[used])
    if rows is not None:
        d = rows.shape[1]
        node_by_node = columns.reshape(-1, d)
        coordinate_by_coordinate = columns.reshape(d, -1).T
        for numbering in (node_by_node, coordinate_by_coordinate):
            graph = _graph(A, b, rows, numbering, eps)
            if graph is not None:
                return graph
    return _graph(A, b, used[:, None], columns[:, None], eps)


def _rows_of_groups(A: scipy.sparse.csr_array, used: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    """Arrange the used rows as ``(groups, d)``. Return None if the groups cannot be edges in d dimensions."""
    sizes = np.unique(labels, return_counts=True)[1]
    d = int(sizes[0])
    fills_a_block = d**2 <= _EMPTIEST_BLOCK * A.nnz / len(sizes)
    if not (fills_a_block and (sizes == d).all() and A.shape[1] % d == 0):
        return None
    return used[labels.argsort(kind="stable")].reshape(-1, d)


def _graph(
    A: scipy.sparse.csr_array, b: np.ndarray, rows: np.ndarray, numbering: np.ndarray, eps: float
) -> Graph | None:
    """Read each edge's rows as M (head - tail) = b, with any invertible M, such as a rotation or a weight.

    `numbering` holds the column of each node's coordinates. Return None if the rows have another form.
    """
    origin, d = numbering.shape
    edges = _edges(A, rows, numbering)
    if edges is None:
        return None
    M = edges.head_blocks
    anchors = edges.heads == edges.tails
    is_no_difference = abs(edges.tail_blocks + M) > 4 * eps * abs(M)
    if is_no_difference[~anchors].any():
        return None
    try:
        inverse = 1 / M if d == 1 else np.linalg.inv(M)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = (inverse * b[rows][:, None]).sum(2)
        variances = np.square(abs(inverse)).sum(2)
    if not (np.isfinite(offsets).all() and np.isfinite(variances).all()):
        return None
    ends = np.column_stack([np.where(anchors, origin, edges.tails), edges.heads])
    return Graph(nodes=origin + 1, ends=ends, offsets=offsets, variances=variances, rows=rows)


def _edges(A: scipy.sparse.csr_array, rows: np.ndarray, numbering: np.ndarray) -> _Edges | None:
    """Sort the entries into the blocks of each edge. Return None if an edge has more than two nodes."""
    d = numbering.shape[1]
    entries = A[rows.ravel()].tocoo()
    edge, equation = np.divmod(entries.row, d)
    node, coordinate = np.divmod(numbering.ravel().argsort()[entries.col], d)
    first_entries = np.searchsorted(edge, np.arange(len(rows)))
    tails = np.minimum.reduceat(node, first_entries)
    heads = np.maximum.reduceat(node, first_entries)
    at_head = node == heads[edge]
    if not (at_head | (node == tails[edge])).all():
        return None
    blocks = np.zeros((2, len(rows), d, d), A.dtype)
    blocks[at_head.astype(int), edge, equation, coordinate] = entries.data
    return _Edges(tails=tails, heads=heads, tail_blocks=blocks[0], head_blocks=blocks[1])
