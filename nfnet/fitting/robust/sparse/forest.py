"""Spanning forests of a graph: the positions that they give, and sums along their paths."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from nfnet.fitting.robust.sparse.graph import Graph


def _adjacency(ends: np.ndarray, weights: np.ndarray, nodes: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((weights, tuple(ends.T.astype(np.int32))), shape=(nodes, nodes))


def spanning(ends: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The candidate edges, in their order, without those that close a cycle (Kruskal's algorithm)."""
    if len(candidates) == 0:
        return candidates
    pairs = np.sort(ends[candidates], 1).astype(np.int64)
    nodes = int(pairs.max()) + 1
    first = np.unique(pairs[:, 0] * nodes + pairs[:, 1], return_index=True)[1]
    first = first[pairs[first, 0] != pairs[first, 1]]
    tree = csgraph.minimum_spanning_tree(_adjacency(pairs[first], first + 1.0, nodes))
    return candidates[np.sort(tree.data).astype(int) - 1]


class Forest:
    """Edges without a cycle. Each tree hangs from a common root, and nodes are renumbered in preorder."""

    def __init__(self, graph: Graph, edges: np.ndarray) -> None:
        self.edges = edges
        root = graph.nodes
        links = graph.ends[edges]
        trees = csgraph.connected_components(_adjacency(links, np.ones(len(links)), root), directed=False)[1]
        tops = np.unique(trees, return_index=True)[1]
        links = np.concatenate([links, np.column_stack([np.full_like(tops, root), tops])])
        order, parents = csgraph.depth_first_order(
            _adjacency(links, np.ones(len(links)), root + 1), root, directed=False
        )
        parents[root] = root
        place = np.empty(root + 1, int)
        place[order] = np.arange(root + 1)
        #: The ends of all the graph's edges, in the new numbers.
        self.ends = place[graph.ends]
        #: The trees in which those ends lie.
        self.trees = trees[graph.ends]
        self._children = self.ends[edges].max(1)

        # The ancestors 1, 2, 4, ... levels up; and the first parent among 1, 2, 4, ... consecutive nodes.
        self._ancestors = [place[parents[order]]]
        while self._ancestors[-1].any():
            self._ancestors.append(self._ancestors[-1][self._ancestors[-1]])
        self._first_parents = np.tile(self._ancestors[0], (root.bit_length(), 1))
        for level in range(1, root.bit_length()):
            below = self._first_parents[level - 1]
            half = 2 ** (level - 1)
            np.minimum(below[:-half], below[half:], out=self._first_parents[level, :-half])

        tail, head = self.ends.T
        downward = np.sign(head - tail)[edges, None]
        #: The nodes' positions, with each tree's top at zero.
        self.positions = self._summed_from_root(graph.moves[edges] * downward)
        self._variances = self._summed_from_root(graph.variances[edges])
        #: By how much each of the graph's edges misses the positions.
        self.misses = graph.moves - (self.positions[head] - self.positions[tail])

    def _summed_from_root(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self._ancestors[0]), values.shape[1]), values.dtype)
        sums[self._children] = values
        for ancestors in self._ancestors:
            sums = sums + sums.take(ancestors, 0)
        return sums

    def _common_ancestor(self, paths: np.ndarray) -> np.ndarray:
        """The lowest common ancestor of each path's ends.

        In preorder, it is the first among the parents of the nodes after one end, up to the other.
        """
        low = np.minimum(paths[:, 0], paths[:, 1])
        high = np.maximum(paths[:, 0], paths[:, 1])
        level = np.log2(np.maximum(high - low, 1)).astype(int)
        left = self._first_parents[level, np.minimum(low + 1, high)]
        right = self._first_parents[level, high + 1 - (1 << level)]
        return np.where(low == high, low, np.minimum(left, right))

    def variance(self, paths: np.ndarray) -> np.ndarray:
        """The variance of the move along each path. A path is given by its two ends."""
        shared = self._variances[self._common_ancestor(paths)]
        sums = (self._variances[paths[:, 0]] - shared) + (self._variances[paths[:, 1]] - shared)
        return np.maximum(sums, 0.0)  # against rounding

    def load(self, paths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each of the forest's edges, the sum of the weights of the paths that run through it."""
        count = len(self._ancestors[0])
        sums = np.bincount(paths.ravel(), weights.repeat(2), count)
        sums = sums - 2 * np.bincount(self._common_ancestor(paths), weights, count)
        for ancestors in self._ancestors:
            sums = sums + np.bincount(ancestors, sums, count)
        return sums[self._children]
