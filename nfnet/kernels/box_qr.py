"""Least squares over a box, by Lawson and Hanson's active-set method on a QR factor that rotations update.

It never forms AᵀA, so it suits an A that is wide, singular or ill conditioned, or has rows of any size.

The table is Qᵀ [A, c], where c is b less the part of the unknowns that are not basic. Its columns are
permuted so that the k basic ones come first, and these form a triangle. Below row k it holds what the basic
columns leave of the other columns and of c. Beside each entry goes its variance: the mean square of the
numbers that it was summed from, to which its rounding is proportional. So a heavy row hides no light one.
"""

import numpy as np

from nfnet.kernels.compile import summing_inlined, summing_kernel

Array = np.ndarray
#: The outcomes: the only minimizer, perhaps one of several, and none within the step limit.
UNIQUE, SEVERAL, UNFINISHED = 0, 1, 2
_ROUNDING = 4 * float(np.finfo(float).eps)
_SQUARES_UNDERFLOW = 1e-140


@summing_inlined
def _eliminate(table: Array, variances: Array, pivot: int, row: int) -> None:
    """Rotate two rows so that `row` has a zero below the diagonal entry of `pivot`."""
    if table[row, pivot] == 0:
        return
    length = np.sqrt(table[pivot, pivot] ** 2 + table[row, pivot] ** 2)
    if length < _SQUARES_UNDERFLOW:
        length = np.hypot(table[pivot, pivot], table[row, pivot])
    cosine = table[pivot, pivot] / length
    sine = table[row, pivot] / length
    for j in range(table.shape[1]):
        above, below = table[pivot, j], table[row, j]
        table[pivot, j] = cosine * above + sine * below
        table[row, j] = cosine * below - sine * above
        above, below = variances[pivot, j], variances[row, j]
        variances[pivot, j] = cosine * cosine * above + sine * sine * below
        variances[row, j] = cosine * cosine * below + sine * sine * above
    table[row, pivot] = 0.0


@summing_inlined
def _swap(table: Array, variances: Array, order: Array, first: int, second: int) -> None:
    order[first], order[second] = order[second], order[first]
    for i in range(len(table)):
        table[i, first], table[i, second] = table[i, second], table[i, first]
        variances[i, first], variances[i, second] = variances[i, second], variances[i, first]


@summing_inlined
def _add_to_c(table: Array, variances: Array, column: int, factor: float) -> None:
    if factor != 0:
        for i in range(len(table)):
            table[i, -1] += factor * table[i, column]
            variances[i, -1] += factor * factor * variances[i, column]


@summing_inlined
def _extend_triangle(table: Array, variances: Array, order: Array, k: int, column: int) -> None:
    _swap(table, variances, order, k, column)
    for row in range(k + 1, len(table)):
        _eliminate(table, variances, k, row)


@summing_inlined
def _fit(table: Array, variances: Array, k: int, column: int, fitted: Array, spread: Array) -> None:
    """Fit a column by the basic ones. `spread` receives the variances of what is left of it, below row k."""
    for i in range(k - 1, -1, -1):
        total = table[i, column]
        for t in range(i + 1, k):
            total -= table[i, t] * fitted[t]
        fitted[i] = total / table[i, i]
    for i in range(k, len(table)):
        total = variances[i, column]
        for t in range(k):
            total += variances[i, t] * fitted[t] * fitted[t]
        spread[i] = total


@summing_inlined
def _stands_out(table: Array, k: int, column: int, spread: Array, level: float) -> bool:
    """Whether the basic columns leave more of a column than errors of this relative `level` could."""
    found = False
    for i in range(k, len(table)):
        found |= table[i, column] ** 2 > level * level * spread[i]
    return found


@summing_inlined
def _pull_noise(table: Array, k: int, column: int, spread: Array, c_spread: Array) -> float:
    """The size to which the rounding of a column's descent is proportional."""
    total = 0.0
    for i in range(k, len(table)):
        total += spread[i] * table[i, -1] ** 2 + c_spread[i] * table[i, column] ** 2
    return np.sqrt(total)


@summing_inlined
def _find_pulls(table: Array, k: int, pulls: Array) -> None:
    """The descent of each column, where the basic unknowns are at their minimum."""
    for j in range(len(pulls)):
        pulls[j] = 0.0
    for i in range(k, len(table)):
        residual = table[i, -1]
        if residual != 0:
            for j in range(len(pulls)):
                pulls[j] += table[i, j] * residual


@summing_inlined
def _is_real(table: Array, variances: Array, space: Array, k: int, column: int, flat: float) -> bool:
    """Whether a column is independent of the basic ones, and its pull more than rounding."""
    pulls, fitted, spread, c_spread = space[0], space[1], space[2], space[3]
    _fit(table, variances, k, column, fitted, spread)
    noise = _ROUNDING * _pull_noise(table, k, column, spread, c_spread)
    return abs(pulls[column]) > noise and _stands_out(table, k, column, spread, flat)


@summing_inlined
def _strongest_real(table: Array, variances: Array, space: Array, k: int, flat: float) -> int:
    """The column with the largest real pull, or -1. The largest of all is tried first, and mostly is real."""
    n = table.shape[1] - 1
    pulls = space[0]
    best = k
    for t in range(k, n):
        if pulls[t] > pulls[best]:
            best = t
    if k == n or pulls[best] == 0:
        return -1
    if _is_real(table, variances, space, k, best, flat):
        return best
    best = -1
    strongest = 0.0
    for t in range(k, n):
        if pulls[t] > strongest and _is_real(table, variances, space, k, t, flat):
            best = t
            strongest = pulls[t]
    return best


@summing_inlined
def _step(order: Array, k: int, aim: Array, x: Array, lower: Array, upper: Array) -> int:
    """Move the basic unknowns toward `aim`. Returns the column whose bound stopped them, or -1."""
    share = 1.0
    blocking = -1
    for t in range(k):
        j = order[t]
        if aim[t] < lower[j] or aim[t] > upper[j]:
            reach = (min(max(aim[t], lower[j]), upper[j]) - x[j]) / (aim[t] - x[j])
            if reach <= share:
                share = reach
                blocking = t
    for t in range(k):
        j = order[t]
        moved = aim[t] if blocking < 0 or t == blocking else x[j] + share * (aim[t] - x[j])
        x[j] = min(max(moved, lower[j]), upper[j])
    return blocking


@summing_inlined
def _minimize(
    table: Array,
    variances: Array,
    order: Array,
    space: Array,
    x: Array,
    lower: Array,
    upper: Array,
    flat: float,
) -> int:
    """Returns the number of basic unknowns, or -1 at the step limit."""
    n = len(x)
    pulls, fitted, c_spread = space[0, :n], space[1], space[3]
    k = 0
    for _ in range(100 + 10 * n):
        _fit(table, variances, k, n, fitted, c_spread)
        blocking = _step(order, k, fitted, x, lower, upper)
        if blocking >= 0:
            k -= 1
            for t in range(blocking, k):
                _swap(table, variances, order, t, t + 1)
                _eliminate(table, variances, t, t + 1)
            _add_to_c(table, variances, k, -x[order[k]])
            continue
        if not _stands_out(table, k, n, c_spread, _ROUNDING):
            return k
        _find_pulls(table, k, pulls)
        for t in range(k, n):
            j = order[t]
            inward = x[j] < upper[j] if pulls[t] > 0 else x[j] > lower[j]
            pulls[t] = abs(pulls[t]) if inward else 0.0
        best = _strongest_real(table, variances, space, k, flat)
        if best < 0:
            return k
        _add_to_c(table, variances, best, x[order[best]])
        _extend_triangle(table, variances, order, k, best)
        k += 1
    return -1


@summing_inlined
def _find_ties(
    table: Array, variances: Array, order: Array, space: Array, k: int, tied: Array, flat: float
) -> int:
    """Take from `tied` the unknowns that every minimizer has on their bound. Returns the outcome."""
    n = len(tied)
    pulls, fitted, spread, c_spread = space[0, :n], space[1], space[2], space[3]
    if _stands_out(table, k, n, c_spread, _ROUNDING):
        _find_pulls(table, k, pulls)
        for t in range(k, n):
            if _is_real(table, variances, space, k, t, flat):
                tied[order[t]] = False
    for t in range(k, n):
        if tied[order[t]]:
            _fit(table, variances, k, t, fitted, spread)
            if not _stands_out(table, k, t, spread, flat):
                return SEVERAL
            _extend_triangle(table, variances, order, k, t)
            k += 1
    return UNIQUE


@summing_kernel
def fit_in_boxes(
    first: int,
    last: int,
    As: Array,
    owners: Array,
    bs: Array,
    lowers: Array,
    uppers: Array,
    flat: float,
    xs: Array,
    tied: Array,
    outcomes: Array,
    tables: Array,
    space: Array,
    order: Array,
) -> None:
    """Minimize ‖b - A x‖ for these rows of `bs`, from the feasible `xs`. `owners` says which A each has.

    A column counts as dependent if errors of the relative size `flat` in A could make it so. `tied` receives
    the unknowns in which minimizers may differ. `tables` is (2, m, n + 1), and `space` (4, m + n).
    """
    m, n = As.shape[1:]
    table, variances = tables[0], tables[1]
    for problem in range(first, last):
        A, x, lower, upper = As[owners[problem]], xs[problem], lowers[problem], uppers[problem]
        for i in range(m):
            rest = bs[problem, i]
            variance = rest * rest
            for j in range(n):
                table[i, j] = A[i, j]
                variances[i, j] = A[i, j] ** 2
                rest -= A[i, j] * x[j]
                variance += (A[i, j] * x[j]) ** 2
            table[i, n] = rest
            variances[i, n] = variance
        for j in range(n):
            order[j] = j
            tied[problem, j] = lower[j] < upper[j]
        k = _minimize(table, variances, order, space, x, lower, upper, flat)
        if k < 0:
            outcomes[problem] = UNFINISHED
        else:
            outcomes[problem] = _find_ties(table, variances, order, space, k, tied[problem], flat)
