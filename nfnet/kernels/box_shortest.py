"""Given a minimizer y in a box, find the x of least norm in the box with A x = A y, for a small dense A.

This is the compiled twin of `fitting.bounded.shortest`, which describes the method. Here n counts only the
tied unknowns, and A has only their columns.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.box_qr import BoxProblems
from nfnet.kernels.compile import summing_inlined, summing_kernel

Array = np.ndarray
# A row with no larger entry counts as empty, since dividing by its size would overflow.
_TINY = float(np.finfo(float).tiny)


class NewtonSettings(NamedTuple):
    most_steps: int
    #: A step's damp is this times ‖A (y - x)‖ / ‖y‖.
    damping: float


class DualWork(NamedTuple):
    """The work space of one thread, since a kernel cannot allocate."""

    #: The place of each tied unknown among all unknowns.
    columns: Array
    #: The problem in the tied unknowns. The rows of A have unit length.
    A: Array
    y: Array
    lower: Array
    upper: Array
    #: Aᵀλ, and a step's change in it.
    unclipped: Array
    change: Array
    #: The unknowns that clipping leaves alone.
    free: Array
    #: [F, damp I] = L Q for the free columns F, where Q has orthonormal rows.
    L: Array
    Q: Array
    residual: Array
    #: The lengths of a step at which an unknown meets a bound.
    breakpoints: Array


def dual_work(m: int, n: int) -> DualWork:
    return DualWork(
        columns=np.empty(n, np.int64),
        A=np.empty((m, n)),
        y=np.empty(n),
        lower=np.empty(n),
        upper=np.empty(n),
        unclipped=np.empty(n),
        change=np.empty(n),
        free=np.empty(n, np.int64),
        L=np.empty((m, m)),
        Q=np.empty((m, m + n)),
        residual=np.empty(m),
        breakpoints=np.empty(2 * n),
    )


@summing_inlined
def _dot(u: Array, v: Array, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += u[j] * v[j]
    return total


@summing_inlined
def _take_tied_unknowns(work: DualWork, tied: Array, y: Array, lower: Array, upper: Array) -> int:
    """Copy the tied unknowns to the work space, with λ = 0. Returns their number."""
    n = 0
    for j in range(len(y)):
        if tied[j]:
            work.columns[n] = j
            work.y[n] = y[j]
            work.lower[n] = lower[j]
            work.upper[n] = upper[j]
            work.unclipped[n] = 0.0
            n += 1
    return n


@summing_inlined
def _take_unit_rows(work: DualWork, A: Array, n: int) -> int:
    """Copy the tied columns of A, with rows of unit length. Returns how many rows are not empty."""
    m = 0
    for i in range(len(A)):
        size = 0.0
        for t in range(n):
            size = max(size, abs(A[i, work.columns[t]]))
        if size >= _TINY:
            row = work.A[m]
            for t in range(n):
                row[t] = A[i, work.columns[t]] / size
            shrink = 1 / np.sqrt(_dot(row, row, n))
            for t in range(n):
                row[t] *= shrink
            m += 1
    return m


@summing_inlined
def _solve_damped(work: DualWork, count: int, damp: float, v: Array) -> None:
    """Replace v by (F Fᵀ + damp²)⁻¹ v, for the `count` free columns F. Gram-Schmidt gives the factor L."""
    L = work.L
    m = len(v)
    for i in range(m):
        row = work.Q[i]
        for t in range(count):
            row[t] = work.A[i, work.free[t]]
        for t in range(i):
            row[count + t] = 0.0
        row[count + i] = damp
        for earlier in range(i):
            earlier_row = work.Q[earlier]
            width = count + earlier + 1
            overlap = _dot(row, earlier_row, width)
            L[i, earlier] = overlap
            for t in range(width):
                row[t] -= overlap * earlier_row[t]
        L[i, i] = np.sqrt(_dot(row, row, count + i + 1))
        for t in range(count + i + 1):
            row[t] *= 1 / L[i, i]
        v[i] = (v[i] - _dot(L[i], v, i)) / L[i, i]
    for i in range(m - 1, -1, -1):
        v[i] /= L[i, i]
        for t in range(i):
            v[t] -= L[i, t] * v[i]


@summing_inlined
def _slope(work: DualWork, n: int, length: float) -> float:
    """Return the derivative of the dual function along the step, at this length."""
    total = 0.0
    for t in range(n):
        x = min(max(work.unclipped[t] + length * work.change[t], work.lower[t]), work.upper[t])
        total += (work.y[t] - x) * work.change[t]
    return total


@summing_inlined
def _keep_between(values: Array, count: int, least: float, most: float) -> int:
    """Move those of the first `count` values that lie between the ends to the front. Returns their number."""
    kept = 0
    for t in range(count):
        if least < values[t] < most:
            values[kept] = values[t]
            kept += 1
    return kept


@summing_inlined
def _best_length(work: DualWork, n: int) -> float:
    """Narrow the breakpoints down to two neighbours, between which the slope is linear and has its zero."""
    slope_after = _slope(work, n, 1.0)
    if slope_after >= 0:
        return 1.0
    slope_before = _slope(work, n, 0.0)
    if not slope_before > 0:
        return 0.0
    breakpoints = work.breakpoints
    for t in range(n):
        breakpoints[t] = (work.lower[t] - work.unclipped[t]) / work.change[t]
        breakpoints[n + t] = (work.upper[t] - work.unclipped[t]) / work.change[t]
    before = 0.0
    after = 1.0
    count = _keep_between(breakpoints, 2 * n, before, after)
    while count > 0:
        middle = breakpoints[count // 2]
        slope = _slope(work, n, middle)
        if slope > 0:
            before = middle
            slope_before = slope
        else:
            after = middle
            slope_after = slope
        count = _keep_between(breakpoints, count, before, after)
    return before + (after - before) * slope_before / (slope_before - slope_after)


@summing_inlined
def _clip(work: DualWork, n: int, x: Array, residual: Array) -> int:
    """Set x = clip(Aᵀλ) and the residual A (y - x), and list the free unknowns. Returns their number."""
    difference = work.change
    count = 0
    for t in range(n):
        clipped = min(max(work.unclipped[t], work.lower[t]), work.upper[t])
        x[work.columns[t]] = clipped
        difference[t] = work.y[t] - clipped
        if work.lower[t] <= work.unclipped[t] <= work.upper[t]:
            work.free[count] = t
            count += 1
    for i in range(len(residual)):
        residual[i] = _dot(work.A[i], difference, n)
    return count


@summing_inlined
def _take_step(work: DualWork, n: int, step: Array) -> bool:
    """Move λ by the best fraction of this step. Returns whether that is more than none."""
    for t in range(n):
        work.change[t] = 0.0
    for i in range(len(step)):
        for t in range(n):
            work.change[t] += step[i] * work.A[i, t]
    length = _best_length(work, n)
    for t in range(n):
        work.unclipped[t] += length * work.change[t]
    return length != 0


@summing_kernel
def shorten(
    first: int,
    last: int,
    problems: BoxProblems,
    xs: Array,
    tied: Array,
    settings: NewtonSettings,
    work: DualWork,
) -> None:
    """Replace the minimizers `xs` of the selected problems, from `first` up to `last`, by the shortest."""
    per_member = len(problems.b) // len(problems.A)
    for i in range(first, last):
        problem = problems.selected[i]
        n = _take_tied_unknowns(work, tied[i], xs[i], problems.lower[problem], problems.upper[problem])
        m = _take_unit_rows(work, problems.A[problem // per_member], n)
        residual = work.residual[:m]
        for _ in range(settings.most_steps):
            count = _clip(work, n, xs[i], residual)
            error = np.sqrt(_dot(residual, residual, m) / _dot(work.y, work.y, n))
            if not error > problems.null_level:
                break
            damp = settings.damping * error
            _solve_damped(work, count, damp, residual)
            has_moved = _take_step(work, n, step=residual)
            if not has_moved:
                break
