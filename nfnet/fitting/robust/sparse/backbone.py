"""A spanning tree of good edges, for a graph whose trusted edges do not connect it.

Least squares is no start there: a few false edges fold the map, and in the folded map they fit as well as the
good ones. But a cycle of good edges closes to within the noise wherever it lies, and one with a false edge
rarely does. So pieces are joined where cycles close, as in Borůvka's algorithm, the best attested first.

Where cycles do not tell, the nodes' numbers do: poses are numbered along the robot's path, so that an edge
between consecutive ones is probably good, and two that have no edge probably lie close. That only guides the
search. `is_contested` goes by cycles alone.
"""

import numpy as np

from nfnet.fitting.robust import start
from nfnet.fitting.robust.sparse.forest import Forest, spanning
from nfnet.fitting.robust.sparse.graph import Graph
from nfnet.fitting.robust.sparse.search import GROSS, USUAL

_LOWEST_TENTH = 0.1257  # of the sizes of normal noise
_FEWEST_CYCLES = 30  # that estimate the noise
_STUDENT_FREEDOM = 8  # A good cycle's miss is taken to follow Student's t with these degrees of freedom.
_MOST_ODDS = 150.0  # for one coordinate of one cycle, since false edges between small pieces miss by little
_ATTESTED, _CERTAIN = 2.0, 8.0  # logarithms of odds
_PARTNERS = 6  # on each side, among parallel edges in the order of their misses
_MOST_CERTAIN_ROUNDS = 8  # the later ones join at least half of the pieces, which bounds the time


def _tightest_noise(sizes: np.ndarray) -> float:
    """The standard deviation of the smallest values, even if most are gross."""
    noise = np.quantile(sizes, 0.1) / _LOWEST_TENTH
    for _ in range(4):
        noise = np.median(sizes[sizes <= USUAL * noise]) / start.QUARTILE
    return float(noise)


def has_gaps(graph: Graph, trusted: np.ndarray) -> bool:
    """Whether other edges than anchors join pieces that the trusted edges leave apart."""
    links = graph.ends[:, 0] != graph.nodes - 1
    joined = spanning(graph.ends, np.flatnonzero(trusted | links))
    return len(joined) > len(spanning(graph.ends, np.flatnonzero(trusted)))


class Backbone:
    """The search for that tree. A first tree shows the noise, and whether any cycle fails to close."""

    def __init__(self, graph: Graph, trusted: np.ndarray, noise: float | None, eps: float) -> None:
        self.graph = graph
        self._judged = ~trusted
        self._sure = spanning(graph.ends, np.flatnonzero(trusted))
        self._shuffled = np.random.default_rng(0x6262).permutation(len(trusted))
        spans = abs(graph.ends[:, 1] - graph.ends[:, 0])
        self._stride = int(np.bincount(spans).argmax())
        consecutive = np.flatnonzero(spans == self._stride)
        #: The edges between consecutive nodes, or none if the numbers follow no path.
        self._path = consecutive if 4 * len(consecutive) > graph.nodes else consecutive[:0]

        tree = Forest(graph, self._spanning(self._sure, self._path, self._shuffled))
        self._first = tree.edges
        closing = np.delete(np.arange(len(trusted)), tree.edges)
        variances = self._cycle_variances(tree, closing)
        sizes = abs(tree.misses[closing]) / np.sqrt(variances)
        shortest = variances[:, 0].argsort(kind="stable")[: max(_FEWEST_CYCLES, len(closing) // 4)]
        found = np.full(sizes.shape[1], noise or 0.0)
        if noise is None and len(closing):
            found = np.array([_tightest_noise(column) for column in sizes[shortest].T])
        rounding = 16 * eps * np.quantile(abs(graph.moves) / np.sqrt(graph.variances), 0.75) + start.TINY
        #: The noise of each coordinate, as the shortest cycles show it.
        self.noise = np.maximum(found, rounding)
        self.has_gross_errors = bool((sizes > GROSS * self.noise).any())
        #: The extent of the map, which is also the size of a bad cycle's miss.
        self._extent = np.maximum(abs(tree.positions - tree.positions.mean(0)).mean(0), self.noise)

    def tree(self) -> np.ndarray:
        """Return the tree's edges, which include as many of the trusted ones as a tree can."""
        path = Forest(self.graph, self._spanning(self._sure, self._path))
        attested = path.edges[self._support(path, self._judged) > _ATTESTED]
        edges = self._spanning(self._sure, attested)
        for turn in range(len(self._first)):
            if len(edges) == len(self._first):
                break
            edges = np.concatenate([edges, self._joints(Forest(self.graph, edges), turn)])
        return edges

    def raise_noise(self, least: float) -> None:
        """The shortest cycles of measured data are tighter than the rest, which only a fit shows."""
        self.noise = np.maximum(self.noise, least)

    def is_contested(self, tree: np.ndarray, kept: np.ndarray) -> bool:
        """Whether the kept edges hold some part of the graph no better than a few of the cut ones might, by
        chance. A lone edge is the plainest case: any one that was cut beside it would fit as well."""
        forest = Forest(self.graph, self._spanning(self._sure, tree[kept[tree]], np.flatnonzero(kept), tree))
        cut = ~kept
        cut[forest.edges] = False
        rivals = forest.load(forest.ends[cut], np.ones(cut.sum()))
        weak = self._support(forest, self._judged) < np.log1p(rivals)
        return bool((weak & (rivals > 0) & self._judged[forest.edges]).any())

    def _spanning(self, *candidates: np.ndarray) -> np.ndarray:
        return spanning(self.graph.ends, np.concatenate(candidates))

    def _cycle_variances(self, forest: Forest, closing: np.ndarray) -> np.ndarray:
        return forest.variance(forest.ends[closing]) + self.graph.variances[closing]

    def _best_log_odds(self, variances: np.ndarray) -> np.ndarray:
        """The log odds that a cycle which closes exactly is good. They fall as its variance grows."""
        return np.log(np.clip(self._extent / (self.noise * np.sqrt(variances)), 1.0, _MOST_ODDS)).sum(1)

    def _log_odds(self, misses: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The log odds that each cycle is good, less 1, so that weak evidence counts for nothing."""
        sizes = np.minimum(abs(misses) / np.sqrt(variances), 1e100 * self.noise) / self.noise
        exponent = (_STUDENT_FREEDOM + misses.shape[1]) / 2
        surprise = exponent * np.log1p(np.square(sizes).sum(1) / _STUDENT_FREEDOM)
        return self._best_log_odds(variances) - surprise - 1

    def _support(self, forest: Forest, among: np.ndarray) -> np.ndarray:
        """For each of the forest's edges, the log odds of the cycles that other edges close through it,
        beyond what chance gives to as many as fail to close."""
        within = among & (forest.trees[:, 0] == forest.trees[:, 1])
        within[forest.edges] = False
        closing = np.flatnonzero(within)
        variances = self._cycle_variances(forest, closing)
        odds = self._log_odds(forest.misses[closing], variances)
        best = self._best_log_odds(variances)
        by_chance = 2 ** variances.shape[1] * np.exp(-best) * np.maximum(best - 1, 0.0)
        failing = forest.load(forest.ends[closing], 1.0 * (odds <= 0))
        return forest.load(forest.ends[closing], np.where(odds > 0, odds, -by_chance)) - np.log1p(failing)

    def _joints(self, forest: Forest, turn: int) -> np.ndarray:
        """The next edges between the forest's trees: the certain ones, or else the better half."""
        between = self._shuffled[forest.trees[self._shuffled, 0] != forest.trees[self._shuffled, 1]]
        odds = self._votes(forest, between)
        if turn < _MOST_CERTAIN_ROUNDS and odds.max() > _CERTAIN:
            ranked = between[np.argsort(-odds, kind="stable")]
            return spanning(forest.trees, ranked[: (odds > _CERTAIN).sum()])
        if len(along := spanning(forest.trees, self._path)):
            return along
        if len(self._path):
            odds = odds + self._nearness(forest, between)
        joints = spanning(forest.trees, between[np.argsort(-odds, kind="stable")])
        return joints[: (len(joints) + 1) // 2]

    def _votes(self, forest: Forest, between: np.ndarray) -> np.ndarray:
        """For each of these edges, the log odds of the cycles that it closes with others that join the same
        two trees."""
        trees = forest.trees[between].astype(np.int64)
        backward = trees[:, :1] > trees[:, 1:]
        misses = np.where(backward, -1, 1) * forest.misses[between]
        ends = np.where(backward, forest.ends[between, ::-1], forest.ends[between])
        bundle = np.unique(trees.min(1) * self.graph.nodes + trees.max(1), return_inverse=True)[1]
        order = np.lexsort((misses[:, self._extent.argmax()].real, bundle))
        pairs = np.concatenate([np.column_stack([order[:-k], order[k:]]) for k in range(1, _PARTNERS + 1)])
        pairs = pairs[bundle[pairs[:, 0]] == bundle[pairs[:, 1]]]
        one, other = pairs.T
        variances = self.graph.variances[between[one]] + self.graph.variances[between[other]]
        variances += forest.variance(ends[pairs, 0]) + forest.variance(ends[pairs, 1])
        tries = np.minimum(np.bincount(bundle)[bundle[one]] - 1, 2 * _PARTNERS)
        odds = np.maximum(self._log_odds(misses[one] - misses[other], variances) - np.log(tries), 0.0)
        return np.bincount(pairs.ravel(), odds.repeat(2), len(between))

    def _nearness(self, forest: Forest, between: np.ndarray) -> np.ndarray:
        """The log odds of these edges, if the path goes on across each gap by a step of the usual length."""
        graph = self.graph
        tails = np.arange(graph.nodes - 1 - self._stride)
        step = np.quantile(abs(graph.moves[self._path]), 0.9, axis=0)
        variance = np.square(np.minimum(np.minimum(step, self._extent), 1e100 * self.noise) / self.noise)
        bridged = graph._replace(
            ends=np.concatenate([graph.ends, np.column_stack([tails, tails + self._stride])]),
            moves=np.pad(graph.moves, ((0, len(tails)), (0, 0))),
            variances=np.concatenate([graph.variances, np.tile(variance, (len(tails), 1))]),
        )
        whole = Forest(
            bridged, spanning(bridged.ends, np.concatenate([forest.edges, len(graph.ends) + tails]))
        )
        return self._log_odds(whole.misses[between], self._cycle_variances(whole, between))
