"""What a sparse matrix's entries alone show about its null space, which spares a probe or makes it short.

The matrix is read as a graph. Its *links* are the entries of a diagonally dominant A, or the rows of B that
are differences of two unknowns. A null vector is constant on each component that links connect. It is zero on
a component with an *anchor*, which is a strictly dominant row of A, or a row of B with one entry.
"""

from typing import NamedTuple

import numpy as np
import torch

from nfnet.kernels.switch import jit_is_on
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d
from nfnet.solver.algebra.forms import Form
from nfnet.solver.rank.null_space import FULL_RANK, Constants, Rank
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion


class StructuralRank(NamedTuple):
    #: The null vectors that are constant on a component.
    rank: Rank
    #: Whether there can be no others.
    is_complete: bool


_UNKNOWN = StructuralRank(FULL_RANK, is_complete=False)
_FULL = StructuralRank(FULL_RANK, is_complete=True)


class _Graph(NamedTuple):
    #: A mask of the unknowns that are anchors.
    anchors: np.ndarray
    #: For each row, the size from which a link is firm, so that it shows beside the rounding errors.
    least_link: np.ndarray
    #: Whether every null vector is constant along firm links.
    links_decide: bool


def rank_by_structure(form: Form, criterion: Criterion) -> StructuralRank:
    matrix = form.matrix
    if not (isinstance(matrix, Sparse) and matrix.in_numpy and jit_is_on()):
        return _UNKNOWN
    sums = matrix.line_sums
    sums_to_zero = sums.row_sums <= thresholds.balanced_row(criterion) * sums.row_sizes
    if form.hermitian:
        graph = _graph_of_dominant(form, matrix, criterion)
    else:
        graph = _graph_of_differences(form, matrix, sums_to_zero, criterion)
    if graph.anchors.all():
        return _FULL
    if not sums_to_zero.any():
        return _UNKNOWN

    anchors = graph.anchors
    if graph.links_decide:
        firm = _components(matrix, graph.least_link)
        in_single = form.hermitian and criterion.single
        if in_single:
            anchors = anchors | _anchored_as_a_whole(form, matrix, firm, criterion)
        unanchored = ~_spread(anchors, firm)
        if not unanchored.any() or (in_single and _weak_links_anchor(matrix, graph, anchors, criterion)):
            return _FULL

    components = _components(matrix, np.zeros(matrix.shape[0]))
    is_fixed = anchors | _in_rows(matrix, ~sums_to_zero)
    null = ~_spread(is_fixed, components) & as_1d(form.nonzero_columns)
    if not null.any():
        return _UNKNOWN
    is_complete = (
        graph.links_decide
        and np.array_equal(unanchored, null)
        and np.array_equal(firm[null], components[null])
    )
    # A component is named by one of its unknowns. Counting those gives labels without gaps.
    names_a_null_component = null & (components == np.arange(form.size))
    labels = np.where(null, np.cumsum(names_a_null_component)[components], 0)
    return StructuralRank(Constants(labels=torch.from_numpy(labels), diagonal=form.diagonal), is_complete)


def _excess(form: Form, matrix: Sparse) -> np.ndarray:
    """Return the share of each diagonal entry by which it outweighs the rest of its row."""
    return 2 - matrix.line_sums.row_sizes / as_1d(form.diagonal)


def _graph_of_dominant(form: Form, matrix: Sparse, criterion: Criterion) -> _Graph:
    excess = _excess(form, matrix)
    anchors = excess > thresholds.anchor_margin(criterion)
    # A link is firm if it would show beside the rounding of any row that needs one.
    largest_diagonal = as_1d(form.diagonal).max(where=~anchors, initial=0.0)
    least_link = np.full(form.size, thresholds.firm_link(criterion) * largest_diagonal)
    return _Graph(anchors, least_link, links_decide=bool(excess.min() >= -thresholds.cut(criterion)))


def _graph_of_differences(
    form: Form, matrix: Sparse, sums_to_zero: np.ndarray, criterion: Criterion
) -> _Graph:
    pointers, indices, values = matrix.arrays
    lengths = np.diff(pointers)
    scale = as_1d(form.scale)
    margin = thresholds.anchor_margin(criterion)
    alone = pointers[:-1][lengths == 1]
    is_firm = abs(values[alone]) > margin * scale[indices[alone]]
    anchors = ~as_1d(form.nonzero_columns)
    anchors[indices[alone][is_firm]] = True
    is_difference = (lengths == 2) & sums_to_zero
    return _Graph(anchors, np.where(is_difference, margin * scale.max(), np.inf), links_decide=True)


def _anchored_as_a_whole(
    form: Form, matrix: Sparse, components: np.ndarray, criterion: Criterion
) -> np.ndarray:
    """Mark the components whose excess adds up to more than rounding explains, as in L + 10⁻⁶ I."""
    diagonal = as_1d(form.diagonal)
    excess = np.bincount(components, _excess(form, matrix) * diagonal)
    return (excess > criterion.data_eps * np.bincount(components, diagonal))[components]


def _weak_links_anchor(matrix: Sparse, graph: _Graph, anchors: np.ndarray, criterion: Criterion) -> bool:
    """Whether every unknown has an anchor, once links below the data's rounding count too."""
    share = thresholds.firm_link(criterion, anchored=True) / thresholds.firm_link(criterion)
    return bool(_spread(anchors, _components(matrix, graph.least_link * share)).all())


def _components(matrix: Sparse, least_link: np.ndarray) -> np.ndarray:
    """Label each unknown with one unknown of its component, under the links of at least this size."""
    from nfnet.kernels.entries import join_parts

    labels = np.empty(matrix.shape[1], np.int32)
    join_parts(matrix.arrays, least_link, labels)
    return labels


def _spread(marked: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Mark every unknown that shares a component with a marked one."""
    flags = np.zeros(len(components), bool)
    flags[components[marked]] = True
    return flags[components]


def _in_rows(matrix: Sparse, rows: np.ndarray) -> np.ndarray:
    """Mark the unknowns that have a nonzero entry in one of the marked rows."""
    pointers, indices, values = matrix.arrays
    marked = np.zeros(matrix.shape[1], bool)
    if rows.any():
        marked[indices[np.repeat(rows, np.diff(pointers)) & (values != 0)]] = True
    return marked
