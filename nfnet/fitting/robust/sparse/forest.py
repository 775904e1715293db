"""Spanning forests of a graph, the positions that they give, and sums along their paths."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from nfnet.fitting.robust.sparse.graph import Graph


def spanning(ends: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return the candidate edges in their order, without those that close a loop (Kruskal's algorithm)."""
    if len(candidates) == 0:
        return candidates
    pairs = np.sort(ends[candidates], 1).astype(np.int64)
    nodes = int(pairs.max()) + 1
    # A sparse matrix would add up parallel edges, so only the first between two different nodes is entered.
    places = np.unique(pairs[:, 0] * nodes + pairs[:, 1], return_index=True)[1]
    places = places[pairs[places, 0] != pairs[places, 1]]
    # An edge's weight is its place among the candidates, counted from 1 since zero stands for no edge.
    tree = csgraph.minimum_spanning_tree(_adjacency(pairs[places], places + 1.0, nodes))
    return candidates[np.sort(tree.data).astype(int) - 1]


class Forest:
    """Edges of a graph that form no loop.

    The trees hang from a common root, and the nodes are renumbered in preorder, so that the root is 0 and a
    parent comes before its children. A path is given by its two ends in those numbers.
    """

    def __init__(self, graph: Graph, edges: np.ndarray) -> None:
        self.edges = edges
        links = graph.ends[edges]
        adjacency = _adjacency(links, np.ones(len(links)), graph.nodes)
        _, tree_of_node = csgraph.connected_components(adjacency, directed=False)
        new_numbers, parents = _preorder(links, tree_of_node)
        #: The ends of all the graph's edges, in the new numbers.
        self.ends = new_numbers[graph.ends]
        #: The trees in which those ends lie.
        self.trees = tree_of_node[graph.ends]
        self._children = self.ends[edges].max(1)
        self._ancestors = _ancestor_table(parents)
        self._first_parents = _range_minimum_table(parents)

        tails, heads = self.ends.T
        downward = np.sign(heads - tails)[edges, None]
        #: The positions of the nodes, with the top of each tree at zero.
        self.positions = self._summed_from_root(graph.offsets[edges] * downward)
        self._variances = self._summed_from_root(graph.variances[edges])
        #: By how much each of the graph's edges misses the positions, and so fails to close its loop.
        self.misclosures = graph.offsets - (self.positions[heads] - self.positions[tails])

    def variance(self, paths: np.ndarray) -> np.ndarray:
        """Return the variance of the offset along each path."""
        shared = self._variances[self._common_ancestor(paths)]
        sums = (self._variances[paths[:, 0]] - shared) + (self._variances[paths[:, 1]] - shared)
        return np.maximum(sums, 0.0)  # Rounding may have left a sum below zero.

    def load(self, paths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return for each of the forest's edges the sum of the weights of the paths that run through it."""
        count = len(self._ancestors[0])
        # A path adds its weight at both ends and takes it back where they meet. Each subtree is then summed.
        sums = np.bincount(paths.ravel(), weights.repeat(2), count)
        sums = sums - 2 * np.bincount(self._common_ancestor(paths), weights, count)
        for ancestors in self._ancestors:
            sums = sums + np.bincount(ancestors, sums, count)
        return sums[self._children]

    def _summed_from_root(self, values: np.ndarray) -> np.ndarray:
        """Return for each node the sum of the values of the edges above it, by pointer jumping."""
        sums = np.zeros((len(self._ancestors[0]), values.shape[1]), values.dtype)
        sums[self._children] = values
        for ancestors in self._ancestors:
            sums = sums + sums.take(ancestors, 0)
        return sums

    def _common_ancestor(self, paths: np.ndarray) -> np.ndarray:
        """Return the lowest common ancestor of each path's ends.

        In preorder, it is the first among the parents of the nodes after one end, up to the other.
        """
        low = np.minimum(paths[:, 0], paths[:, 1])
        high = np.maximum(paths[:, 0], paths[:, 1])
        level = np.log2(np.maximum(high - low, 1)).astype(int)
        left = self._first_parents[level, np.minimum(low + 1, high)]
        right = self._first_parents[level, high + 1 - (1 << level)]
        return np.where(low == high, low, np.minimum(left, right))


def _adjacency(ends: np.ndarray, weights: np.ndarray, nodes: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((weights, tuple(ends.T.astype(np.int32))), shape=(nodes, nodes))


def _preorder(links: np.ndarray, tree_of_node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hang the trees from a new root. Return each node's number in preorder, and the parents by number."""
    root = len(tree_of_node)
    tops = np.unique(tree_of_node, return_index=True)[1]
    links = np.concatenate([links, np.column_stack([np.full_like(tops, root), tops])])
    adjacency = _adjacency(links, np.ones(len(links)), root + 1)
    order, parents = csgraph.depth_first_order(adjacency, root, directed=False)
    parents[root] = root
    new_numbers = np.empty(root + 1, int)
    new_numbers[order] = np.arange(root + 1)
    return new_numbers, new_numbers[parents[order]]


def _ancestor_table(parents: np.ndarray) -> list[np.ndarray]:
    """Return each node's ancestors 1, 2, 4, ... levels up, until all of them are the root."""
    table = [parents]
    while table[-1].any():
        table.append(table[-1][table[-1]])
    return table


def _range_minimum_table(values: np.ndarray) -> np.ndarray:
    """Return the table whose entry (level, i) is the least of the 2^level values from i on."""
    levels = (len(values) - 1).bit_length()
    table = np.tile(values, (levels, 1))
    for level in range(1, levels):
        below = table[level - 1]
        half = 2 ** (level - 1)
        np.minimum(below[:-half], below[half:], out=table[level, :-half])
    return table
