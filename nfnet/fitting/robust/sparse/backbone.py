"""A spanning tree of good edges, for a graph whose trusted edges do not connect it.

Least squares is no start there: a few false edges fold the map, and in the folded map they fit as well as the
good ones. But a loop of good edges closes to within the noise wherever it lies, and one with a false edge
rarely does. So pieces are joined where loops close, as in Borůvka's algorithm, the best attested first.

Where loops do not tell, the nodes' numbers do: poses are numbered along the robot's path, so that an edge
between consecutive ones is probably good, and two that have no edge probably lie close. That only guides the
search. `is_contested` goes by loops alone. Sets of edges are arrays of their indices, or else masks.
"""

import numpy as np

from nfnet.fitting.robust.scale import TINY
from nfnet.fitting.robust.sparse.forest import Forest, spanning
from nfnet.fitting.robust.sparse.graph import Graph
from nfnet.fitting.robust.sparse.loops import LoopModel, noise_of_loops
from nfnet.fitting.robust.sparse.search import GROSS

#: An edge of the robot's path joins the tree at once if the loops through it give these log odds.
_ATTESTED = 2.0
#: An edge with these log odds is certain, and joins two pieces before any other does.
_CERTAIN = 8.0
#: Only this many rounds may add just the certain edges. Later ones join more, which bounds the time.
_MOST_CERTAIN_ROUNDS = 8
#: Among the edges between two pieces, each is compared with this many on either side, in the order of their
#: misclosures. Comparing all pairs would take quadratic time.
_PARTNERS = 6
#: The nodes' numbers follow a path if more than this share of them have an edge to the next.
_LEAST_PATH_SHARE = 0.25
#: The seed is arbitrary. It breaks ties without regard to the order of the edges.
_SEED = 0x6262


def has_gaps(graph: Graph, trusted: np.ndarray) -> bool:
    """Tell whether edges other than anchors join pieces that the trusted edges leave apart."""
    is_anchor = graph.ends[:, 0] == graph.nodes - 1
    with_others = spanning(graph.ends, np.flatnonzero(trusted | ~is_anchor))
    trusted_alone = spanning(graph.ends, np.flatnonzero(trusted))
    return len(with_others) > len(trusted_alone)


class Backbone:
    """The search for that tree. A first tree shows the noise, and whether any loop fails to close."""

    def __init__(self, graph: Graph, trusted: np.ndarray, noise: float | None, eps: float) -> None:
        self._graph = graph
        self._judged = ~trusted
        self._trusted_forest = spanning(graph.ends, np.flatnonzero(trusted))
        self._shuffled = np.random.default_rng(_SEED).permutation(len(trusted))
        spans = abs(graph.ends[:, 1] - graph.ends[:, 0])
        #: The difference in number between consecutive poses. It is d if each coordinate is a node.
        self._stride = int(np.bincount(spans).argmax())
        #: The edges between consecutive poses, or none if the numbers follow no path.
        self._path = np.flatnonzero(spans == self._stride)
        if len(self._path) <= _LEAST_PATH_SHARE * graph.nodes:
            self._path = self._path[:0]

        tree = Forest(graph, self._spanning(self._path, self._shuffled))
        self._tree_size = len(tree.edges)
        closing = np.delete(np.arange(len(trusted)), tree.edges)
        variances = self._loop_variances(tree, closing)
        sizes = abs(tree.misclosures[closing]) / np.sqrt(variances)
        if noise is None and len(closing):
            noises = noise_of_loops(sizes, variances)
        else:
            noises = np.full(sizes.shape[1], noise or 0.0)
        rounding = 16 * eps * np.quantile(abs(graph.offsets) / np.sqrt(graph.variances), 0.75) + TINY
        noises = np.maximum(noises, rounding)
        extent = abs(tree.positions - tree.positions.mean(0)).mean(0)
        self._model = LoopModel(noise=noises, extent=np.maximum(extent, noises))
        self.has_gross_errors = bool((sizes > GROSS * noises).any())

    def tree(self) -> np.ndarray:
        """Return the tree's edges, which include as many of the trusted ones as a tree can."""
        path = Forest(self._graph, self._spanning(self._path))
        edges = self._spanning(path.edges[self._support(path) > _ATTESTED])
        for round_number in range(self._tree_size):
            if len(edges) == self._tree_size:
                break
            joints = self._joints(Forest(self._graph, edges), round_number)
            edges = np.concatenate([edges, joints])
        return edges

    def raise_noise(self, least: float) -> None:
        """Allow for the noise that a fit shows. The shortest loops of measured data are tighter than that."""
        self._model = self._model._replace(noise=np.maximum(self._model.noise, least))

    def is_contested(self, tree: np.ndarray, kept: np.ndarray) -> bool:
        """Tell whether the kept edges hold some part of the graph no better than cut ones might by chance.

        A lone edge is the plainest case: any edge that was cut beside it would fit as well.
        """
        forest = Forest(self._graph, self._spanning(tree[kept[tree]], np.flatnonzero(kept), tree))
        cut = ~kept
        cut[forest.edges] = False
        rivals = forest.load(forest.ends[cut], np.ones(cut.sum()))
        weak = self._support(forest) < np.log1p(rivals)
        return bool((weak & (rivals > 0) & self._judged[forest.edges]).any())

    def _spanning(self, *candidates: np.ndarray) -> np.ndarray:
        """Return a forest of the trusted edges and then of the candidates, in this order of preference."""
        return spanning(self._graph.ends, np.concatenate([self._trusted_forest, *candidates]))

    def _loop_variances(self, forest: Forest, closing: np.ndarray) -> np.ndarray:
        """Return the variance of the loop that each of these edges closes in the forest."""
        return forest.variance(forest.ends[closing]) + self._graph.variances[closing]

    def _support(self, forest: Forest) -> np.ndarray:
        """Return for each of the forest's edges the log odds of the loops that other edges close through it.

        Each loop that fails to close takes away what it might have given by chance.
        """
        closes_loop = self._judged & (forest.trees[:, 0] == forest.trees[:, 1])
        closes_loop[forest.edges] = False
        closing = np.flatnonzero(closes_loop)
        paths = forest.ends[closing]
        variances = self._loop_variances(forest, closing)
        odds = self._model.log_odds(forest.misclosures[closing], variances)
        gains = np.where(odds > 0, odds, -self._model.log_odds_by_chance(variances))
        failures = forest.load(paths, (odds <= 0).astype(float))
        return forest.load(paths, gains) - np.log1p(failures)

    def _joints(self, forest: Forest, round_number: int) -> np.ndarray:
        """Return the next edges between the trees: the certain ones, the path's, or the best half."""
        trees = forest.trees[self._shuffled]
        between = self._shuffled[trees[:, 0] != trees[:, 1]]
        odds = self._votes(forest, between)
        if round_number < _MOST_CERTAIN_ROUNDS and odds.max() > _CERTAIN:
            certain = odds > _CERTAIN
            return spanning(forest.trees, _best_first(between[certain], odds[certain]))
        along_path = spanning(forest.trees, self._path)
        if len(along_path):
            return along_path
        if len(self._path):
            odds = odds + self._nearness(forest, between)
        joints = spanning(forest.trees, _best_first(between, odds))
        return joints[: (len(joints) + 1) // 2]

    def _votes(self, forest: Forest, between: np.ndarray) -> np.ndarray:
        """Return the log odds of each edge's loops with the others that join the same two trees."""
        graph = self._graph
        trees = forest.trees[between].astype(np.int64)
        # The edges between the same two trees form a bundle, in which all are turned to point the same way.
        bundles = np.unique(trees.min(1) * graph.nodes + trees.max(1), return_inverse=True)[1]
        backward = trees[:, :1] > trees[:, 1:]
        misclosures = np.where(backward, -1, 1) * forest.misclosures[between]
        ends = np.where(backward, forest.ends[between, ::-1], forest.ends[between])

        widest_coordinate = self._model.extent.argmax()
        pairs = _neighbours(bundles, misclosures[:, widest_coordinate].real)
        one, other = pairs.T
        variances = graph.variances[between[one]] + graph.variances[between[other]]
        variances += forest.variance(ends[pairs, 0]) + forest.variance(ends[pairs, 1])
        odds = self._model.log_odds(misclosures[one] - misclosures[other], variances)
        # The more partners an edge is compared with, the likelier it is that one agrees by chance.
        partners = np.minimum(np.bincount(bundles)[bundles[one]] - 1, 2 * _PARTNERS)
        votes = np.maximum(odds - np.log(partners), 0.0)
        return np.bincount(pairs.ravel(), votes.repeat(2), len(between))

    def _nearness(self, forest: Forest, between: np.ndarray) -> np.ndarray:
        """Return the log odds of these edges if the path crosses each gap by a step of the usual length."""
        graph = self._graph
        step = np.minimum(np.quantile(abs(graph.offsets[self._path]), 0.9, axis=0), self._model.extent)
        variance = np.square(self._model.in_noise_units(step))
        # A bridge is an invented edge between consecutive poses, with an offset of zero and that variance.
        tails = np.arange(graph.nodes - 1 - self._stride)
        bridged = graph._replace(
            ends=np.concatenate([graph.ends, np.column_stack([tails, tails + self._stride])]),
            offsets=np.pad(graph.offsets, ((0, len(tails)), (0, 0))),
            variances=np.concatenate([graph.variances, np.tile(variance, (len(tails), 1))]),
        )
        bridges = len(graph.ends) + tails
        whole = Forest(bridged, spanning(bridged.ends, np.concatenate([forest.edges, bridges])))
        return self._model.log_odds(whole.misclosures[between], self._loop_variances(whole, between))


def _best_first(edges: np.ndarray, odds: np.ndarray) -> np.ndarray:
    return edges[np.argsort(-odds, kind="stable")]


def _neighbours(bundles: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the pairs that share a bundle and lie at most `_PARTNERS` apart in the keys' order."""
    order = np.lexsort((keys, bundles))
    pairs = np.concatenate([np.column_stack([order[:-k], order[k:]]) for k in range(1, _PARTNERS + 1)])
    return pairs[bundles[pairs[:, 0]] == bundles[pairs[:, 1]]]
