"""Minimize ‖b - A x‖ over a box, by Lawson and Hanson's active-set method on an updated QR factorization.

The method never forms AᵀA, so it suits an A that is wide, singular or ill conditioned, or has rows of any
size. The basic unknowns are those that it solves for. Their columns are independent, and there are k of them.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.box_table import (
    ColumnFit,
    Table,
    add_basic_column,
    add_to_c,
    descent_deviation,
    fill,
    find_descent,
    fit_column,
    is_independent,
    remove_basic_column,
)
from nfnet.kernels.compile import summing_inlined, summing_kernel

Array = np.ndarray
#: The outcomes: the only minimizer, perhaps one of several, and none within the step limit.
UNIQUE = 0
SEVERAL = 1
UNFINISHED = 2
# A residual or a descent within this share of its deviation is rounding, and releases no unknown.
_ROUNDING = 4 * float(np.finfo(float).eps)


class BoxProblems(NamedTuple):
    """A batch of problems. `b` and the bounds have a row for each problem."""

    #: ``(members, m, n)``. Each member serves an equal number of consecutive problems.
    A: Array
    b: Array
    lower: Array
    upper: Array
    #: The numbers of the problems to solve.
    selected: Array
    #: A column counts as dependent on others if relative errors of this size in A could make it so.
    null_level: float


class Minimizers(NamedTuple):
    """The results, with a row for each selected problem."""

    #: A point of each box, which the kernel replaces by a minimizer.
    x: Array
    #: Marks the unknowns in which minimizers may differ.
    tied: Array
    outcomes: Array


class QrWork(NamedTuple):
    """The work space of one thread, since a kernel cannot allocate."""

    table: Table
    #: The fit of c, whose coefficients are the best values of the basic unknowns, and that of another column.
    c_fit: ColumnFit
    column_fit: ColumnFit
    descent: Array


def qr_work(m: int, n: int) -> QrWork:
    table = Table(
        entries=np.empty((m, n + 1)), variances=np.empty((m, n + 1)), unknowns=np.empty(n, np.uint64)
    )
    return QrWork(
        table=table,
        c_fit=ColumnFit(coefficients=np.empty(n), variances=np.empty(m)),
        column_fit=ColumnFit(coefficients=np.empty(n), variances=np.empty(m)),
        descent=np.empty(n),
    )


@summing_inlined
def _has_significant_descent(work: QrWork, k: int, column: int, null_level: float) -> bool:
    """Whether a column's descent is more than rounding, and the column is independent of the basic ones."""
    fit = work.column_fit
    fit_column(work.table, k, column, fit)
    noise = _ROUNDING * descent_deviation(work.table, k, column, fit, work.c_fit)
    return abs(work.descent[column]) > noise and is_independent(work.table, k, column, fit, null_level)


@summing_inlined
def _choose_release(work: QrWork, k: int, x: Array, lower: Array, upper: Array, null_level: float) -> int:
    """Return the column with the largest significant descent that points into the box, or -1."""
    descent = work.descent
    find_descent(work.table, k, descent)
    best = -1
    strongest = 0.0
    for t in range(k, len(x)):
        j = work.table.unknowns[t]
        # A branch on the descent's sign would be mispredicted half of the time.
        upward = descent[t] * (x[j] < upper[j])
        downward = -descent[t] * (x[j] > lower[j])
        descent[t] = max(upward, downward)
        if descent[t] > strongest:
            best = t
            strongest = descent[t]
    # The test costs a back substitution, and the largest descent mostly passes it.
    if best < 0 or _has_significant_descent(work, k, best, null_level):
        return best
    best = -1
    strongest = 0.0
    for t in range(k, len(x)):
        if descent[t] > strongest and _has_significant_descent(work, k, t, null_level):
            best = t
            strongest = descent[t]
    return best


@summing_inlined
def _move(work: QrWork, k: int, x: Array, lower: Array, upper: Array) -> int:
    """Move the basic unknowns toward their best values. Returns the column whose bound stops them, or -1."""
    target = work.c_fit.coefficients
    unknowns = work.table.unknowns
    length = 1.0
    blocking = -1
    for t in range(k):
        j = unknowns[t]
        bound = min(max(target[t], lower[j]), upper[j])
        to_bound = (bound - x[j]) / (target[t] - x[j])
        is_nearest = (bound != target[t]) & (to_bound <= length)  # Unlike `and`, this needs no branch.
        length = to_bound if is_nearest else length
        blocking = t if is_nearest else blocking
    for t in range(k):
        j = unknowns[t]
        moved = target[t] if blocking < 0 or t == blocking else x[j] + length * (target[t] - x[j])
        x[j] = min(max(moved, lower[j]), upper[j])
    return blocking


@summing_inlined
def _minimize(work: QrWork, x: Array, lower: Array, upper: Array, null_level: float) -> int:
    """Move x to a minimizer. Returns the number of basic unknowns, or -1 at the step limit."""
    table = work.table
    n = len(x)
    k = 0
    for _ in range(100 + 10 * n):  # The limit only ends a repetition that rounding has caused.
        fit_column(table, k, n, work.c_fit)
        blocking = _move(work, k, x, lower, upper)
        if blocking >= 0:
            remove_basic_column(table, k, blocking)
            k -= 1
            add_to_c(table, k, -x[table.unknowns[k]])
            continue
        has_residual = is_independent(table, k, n, work.c_fit, _ROUNDING)
        if not has_residual:
            return k
        released = _choose_release(work, k, x, lower, upper, null_level)
        if released < 0:
            return k
        add_to_c(table, released, x[table.unknowns[released]])
        add_basic_column(table, k, released)
        k += 1
    return -1


@summing_inlined
def _find_ties(work: QrWork, k: int, tied: Array, null_level: float) -> int:
    """Take from `tied` the unknowns that their descent holds on a bound. Returns the outcome.

    Those lie there in every minimizer. So the minimizer is unique if the others' columns are independent.
    """
    table = work.table
    n = len(tied)
    has_residual = is_independent(table, k, n, work.c_fit, _ROUNDING)
    if has_residual:
        find_descent(table, k, work.descent)
        for t in range(k, n):
            if _has_significant_descent(work, k, t, null_level):
                tied[table.unknowns[t]] = False
    for t in range(k, n):
        if tied[table.unknowns[t]]:
            fit_column(table, k, t, work.column_fit)
            if not is_independent(table, k, t, work.column_fit, null_level):
                return SEVERAL
            add_basic_column(table, k, t)
            k += 1
    return UNIQUE


@summing_kernel
def fit_in_boxes(first: int, last: int, problems: BoxProblems, found: Minimizers, work: QrWork) -> None:
    """Solve the selected problems from `first` up to `last`."""
    per_member = len(problems.b) // len(problems.A)
    for i in range(first, last):
        problem = problems.selected[i]
        lower = problems.lower[problem]
        upper = problems.upper[problem]
        x = found.x[i]
        tied = found.tied[i]
        for j in range(len(x)):
            tied[j] = lower[j] < upper[j]
        fill(work.table, problems.A[problem // per_member], problems.b[problem], x)
        k = _minimize(work, x, lower, upper, problems.null_level)
        found.outcomes[i] = UNFINISHED if k < 0 else _find_ties(work, k, tied, problems.null_level)
