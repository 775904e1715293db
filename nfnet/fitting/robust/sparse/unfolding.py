"""A second search for a graph whose map the first may have folded, and the choice between the two.

A map is folded where false edges have pulled distant nodes together, and good edges have taken the blame.
"""

import numpy as np

from nfnet.fitting.robust.sparse.backbone import Backbone, has_gaps
from nfnet.fitting.robust.sparse.equations import Equations
from nfnet.fitting.robust.sparse.graph import graph_of
from nfnet.fitting.robust.sparse.search import SparseSearch
from nfnet.solver.algebra.arithmetic import as_1d

#: A map that is this many times as noisy as another has taken gross errors for noise.
_NOISIER = 1.5


def best_search(equations: Equations) -> SparseSearch:
    """Return the search from the trusted equations, unless one from a graph's backbone is better."""
    first = SparseSearch(equations)
    groups = None if equations.known.groups is None else as_1d(equations.known.groups)
    graph = graph_of(equations.A.csr, equations.b, groups, equations.eps)
    if graph is None:
        return first
    if first.grown:
        # If the growth has folded a graph, the second search shows that by finding another map.
        first.ambiguous = False
    trusted = equations.trusted[graph.rows].all(1)
    if not has_gaps(graph, trusted):
        return first
    backbone = Backbone(graph, trusted, equations.given_noise, equations.eps)
    if not backbone.has_gross_errors:
        return first

    tree = backbone.tree()
    second = SparseSearch(equations, graph.rows[tree])
    if second.noise > _NOISIER * first.noise:
        return first
    # A folded map looks noisy, so both are judged by the lesser noise.
    noise = min(first.noise, second.noise)
    maps_differ = first.is_gross(first.fit.r - second.fit.r, noise).any()
    if not maps_differ:
        return first

    noise = max(noise, second.tail_noise)
    first_blame = _blame(first, noise)
    second_blame = _blame(second, noise)
    if len(second_blame) > len(first_blame):
        return first
    if abs(second_blame.sum() - first_blame.sum()) < 0.5:
        # As many loops are broken in either map, so nothing tells which is right.
        first.ambiguous = True
        return first
    backbone.raise_noise(second.noise)
    second.ambiguous = backbone.is_contested(tree, second.kept[graph.rows].all(1))
    return second


def _blame(search: SparseSearch, noise: float) -> np.ndarray:
    """Return the redundancy of each gross error. The sum counts the broken loops.

    A cut edge has a redundancy of 1, and the edges of a stretched chain share as much.
    """
    fit = search.fit
    gross = search.is_gross(fit.r / np.sqrt(fit.redundancy), noise)
    return fit.redundancy[gross]
