"""What a sparse matrix's entries alone show of its null space, which spares a probe or makes it short.

Take the parts that firm links connect: those of a diagonally dominant A, or the rows of B that are
differences of two unknowns. A null vector is constant on each, and zero on one that has an anchor: a strictly
dominant row, or a row of B with one entry.
"""

import numpy as np
import torch

from nfnet.kernels.switch import jit_is_on
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d
from nfnet.solver.algebra.forms import Form
from nfnet.solver.rank.null_space import FULL_RANK, Constants, Rank
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion


def rank_by_structure(form: Form, criterion: Criterion) -> tuple[Rank, bool]:
    """Null vectors that are constant on a connected part, and whether there can be no others."""
    matrix, cut = form.matrix, thresholds.cut(criterion)
    if not (isinstance(matrix, Sparse) and matrix.in_numpy and jit_is_on()):
        return FULL_RANK, False
    from nfnet.kernels.entries import join_parts

    (pointers, indices, values), live = matrix.arrays, as_1d(form.nonzero_columns)
    sizes, sums = matrix.line_sums[3:]
    margin, firm_share = thresholds.anchor_margin(criterion), thresholds.firm_link(criterion)
    balanced = sums <= thresholds.balanced_row(criterion) * sizes
    if form.hermitian:
        diagonal = as_1d(form.diagonal)
        excess = 2 - sizes / diagonal
        anchors, bounded = excess > margin, excess.min() >= -cut
        # A link is firm if it would show beside the rounding of any row that needs one.
        least = np.full(form.size, firm_share * diagonal.max(where=~anchors, initial=0.0))
    else:
        lengths, scale, anchors, bounded = np.diff(pointers), as_1d(form.scale), ~live, True
        alone = pointers[:-1][lengths == 1]
        anchors[indices[alone][abs(values[alone]) > margin * scale[indices[alone]]]] = True
        least = np.where((lengths == 2) & balanced, margin * scale.max(), np.inf)
    if anchors.all() or not balanced.any():
        return FULL_RANK, bool(anchors.all())

    def parts_by(least: np.ndarray) -> np.ndarray:
        join_parts(matrix.arrays, least, parts := np.empty(form.size, np.int32))
        return parts

    def in_parts_of(marked: np.ndarray, parts: np.ndarray) -> np.ndarray:
        flags = np.zeros(form.size, bool)
        flags[parts[marked]] = True
        return flags[parts]

    if bounded:
        firm = parts_by(least)
        if form.hermitian and criterion.single:  # an excess that rounding cannot explain, as in L + 1e-6 I
            held = np.bincount(firm, excess * diagonal) > criterion.data_eps * np.bincount(firm, diagonal)
            anchors = anchors | held[firm]
        if not (loose := ~in_parts_of(anchors, firm)).any():
            return FULL_RANK, True
        if form.hermitian and criterion.single:
            finer = least * (thresholds.firm_link(criterion, anchored=True) / firm_share)
            if in_parts_of(anchors, parts_by(finer)).all():
                return FULL_RANK, True
    parts = parts_by(np.zeros(len(sizes)))
    touched = np.empty(0, np.int64)
    if not balanced.all():
        touched = np.flatnonzero(np.repeat(~balanced, np.diff(pointers)) & (values != 0))
    null = ~in_parts_of(np.r_[indices[touched], np.flatnonzero(anchors)], parts) & live
    if not null.any():
        return FULL_RANK, False
    whole = bool(bounded) and np.array_equal(loose, null) and np.array_equal(firm[null], parts[null])
    labels = np.where(null, np.cumsum(null & (parts == np.arange(form.size)))[parts], 0)
    return Constants(labels=torch.from_numpy(labels), diagonal=form.diagonal), whole
