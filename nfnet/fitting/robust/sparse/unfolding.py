"""A second search for a graph whose map the first may have folded, and the choice between the two."""

import numpy as np

from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.sparse.backbone import Backbone, has_gaps
from nfnet.fitting.robust.sparse.graph import graph_of
from nfnet.fitting.robust.sparse.search import SparseSearch
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d

_NOISIER = 1.5  # A map that is this much noisier than another has taken gross errors for noise.


def best_search(A: Sparse, b: np.ndarray, active: np.ndarray, known: Knowledge, eps: float) -> SparseSearch:
    """For one member: the search from the trusted equations, unless one from a graph's backbone is better."""
    first = SparseSearch(A, b, active, known, eps)
    graph = graph_of(A.csr, b, None if known.groups is None else as_1d(known.groups), eps)
    if graph is None:
        return first
    # If the growth has folded a graph, the second search finds another map.
    first.ambiguous &= not first.grown
    trusted = first.sure[graph.rows].all(1)
    if not has_gaps(graph, trusted):
        return first
    backbone = Backbone(graph, trusted, None if known.noise is None else float(known.noise), eps)
    if not backbone.has_gross_errors:
        return first
    tree = backbone.tree()
    second = SparseSearch(A, b, active, known, eps, graph.rows[tree])
    if second.noise > _NOISIER * first.noise:
        return first
    # A folded map looks noisy, so both are judged by the lesser noise.
    noise = min(first.noise, second.noise)
    if not first.is_gross(first.fit.r - second.fit.r, noise).any():
        return first
    noise = max(noise, second.tail_noise)
    first_blame = _blame(first, noise)
    second_blame = _blame(second, noise)
    if len(second_blame) > len(first_blame):
        return first
    if abs(second_blame.sum() - first_blame.sum()) < 0.5:
        # As many cycles are broken in either map, so nothing tells which is right.
        first.ambiguous = True
        return first
    backbone.raise_noise(second.noise)
    second.ambiguous = backbone.is_contested(tree, second.kept[graph.rows].all(1))
    return second


def _blame(search: SparseSearch, noise: float) -> np.ndarray:
    """The freedom of each gross error. A cut edge has 1, and the edges of a stretched chain share as much."""
    fit = search.fit
    return fit.freedom[search.is_gross(fit.r / np.sqrt(fit.freedom), noise)]
