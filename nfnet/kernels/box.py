"""Minimize xᵀH x / 2 - cᵀx over a box, for a well-conditioned positive definite H.

This is the active-set method of Stark and Parker (Bounded-Variable Least-Squares, 1995), on a Cholesky
factor of H's free rows and columns. It only proposes which unknowns lie on a bound. The caller verifies that,
so no answer depends on a test that is made here.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.compile import summing_inlined, summing_kernel

Array = np.ndarray
# A descent below this share of its terms is rounding. Releasing its unknown would go on to the step limit.
_ROUNDING = 4 * float(np.finfo(float).eps)


class Quadratics(NamedTuple):
    """A batch of problems. `c`, the bounds and `x` have a row for each problem."""

    #: ``(members, n, n)``. Each member serves an equal number of consecutive problems.
    H: Array
    c: Array
    lower: Array
    upper: Array
    #: A point of each box, which the kernel replaces by the minimizer.
    x: Array


class CholeskyWork(NamedTuple):
    """The work space of one thread, since a kernel cannot allocate."""

    #: The free unknowns, in the order of the factor's rows.
    free: Array
    #: The Cholesky factor, with the reciprocals of its diagonal entries in their place.
    L: Array
    #: Newton's step for the free unknowns, in their order.
    step: Array
    #: c - H x, and the rounding of each entry.
    descent: Array
    noise: Array


def cholesky_work(n: int) -> CholeskyWork:
    return CholeskyWork(
        free=np.empty(n, np.int64),
        L=np.empty((n, n)),
        step=np.empty(n),
        descent=np.empty(n),
        noise=np.empty(n),
    )


@summing_inlined
def _find_descent(H: Array, c: Array, x: Array, work: CholeskyWork) -> None:
    for i in range(len(x)):
        total = c[i]
        size = abs(c[i])
        for j in range(len(x)):
            total -= H[i, j] * x[j]
            size += abs(H[i, j] * x[j])
        work.descent[i] = total
        work.noise[i] = _ROUNDING * size


@summing_inlined
def _factor_row(H: Array, free: Array, L: Array, i: int) -> None:
    for j in range(i + 1):
        total = H[free[i], free[j]]
        for t in range(j):
            total -= L[i, t] * L[j, t]
        L[i, j] = total * L[j, j] if j < i else 1.0 / np.sqrt(total)


@summing_inlined
def _find_newton_step(H: Array, work: CholeskyWork, count: int, factored: int) -> None:
    """Solve H step = descent on the `count` free unknowns. The first `factored` rows of L are still valid."""
    L = work.L
    step = work.step
    for i in range(count):
        if i >= factored:
            _factor_row(H, work.free, L, i)
        total = work.descent[work.free[i]]
        for t in range(i):
            total -= L[i, t] * step[t]
        step[i] = total * L[i, i]
    for i in range(count - 1, -1, -1):
        solved = step[i] * L[i, i]
        step[i] = solved
        for t in range(i):
            step[t] -= L[i, t] * solved


@summing_inlined
def _feasible_length(work: CholeskyWork, count: int, x: Array, lower: Array, upper: Array) -> float:
    """Return the largest fraction of the step that stays within the box."""
    length = 1.0
    for i in range(count):
        j = work.free[i]
        change = work.step[i]
        bound = upper[j] if change > 0 else lower[j]
        if change != 0 and (bound - x[j]) / change < length:
            length = (bound - x[j]) / change
    return length


@summing_inlined
def _move(
    work: CholeskyWork, count: int, length: float, x: Array, lower: Array, upper: Array
) -> tuple[int, int]:
    """Take this fraction of the step, and bind the unknowns that reach a bound.

    Returns how many unknowns stay free, and how many rows of the factor stay valid.
    """
    kept = 0
    factored = count
    for i in range(count):
        j = work.free[i]
        change = work.step[i]
        bound = upper[j] if change > 0 else lower[j]
        if change != 0 and (bound - x[j]) / change <= length:
            x[j] = bound
            factored = min(factored, i)
        else:
            x[j] = min(max(x[j] + length * change, lower[j]), upper[j])
            work.free[kept] = j
            kept += 1
    return kept, factored


@summing_inlined
def _choose_release(H: Array, work: CholeskyWork, count: int, x: Array, lower: Array, upper: Array) -> int:
    """Return the bound unknown with the largest inward descent, in the units of H's diagonal, or -1."""
    for i in range(count):
        work.noise[work.free[i]] = np.inf  # This rules the free unknowns out.
    best = -1
    strongest = 0.0
    for j in range(len(x)):
        descent = work.descent[j]
        is_inward = x[j] < upper[j] if descent > 0 else x[j] > lower[j]
        is_candidate = is_inward and abs(descent) > work.noise[j]
        if is_candidate and descent * descent > strongest * H[j, j]:
            best = j
            strongest = descent * descent / H[j, j]
    return best


@summing_inlined
def _minimize(H: Array, c: Array, x: Array, lower: Array, upper: Array, work: CholeskyWork) -> None:
    count = 0
    for j in range(len(x)):
        if lower[j] < upper[j]:
            work.free[count] = j
            count += 1
    factored = 0
    released = -1
    _find_descent(H, c, x, work)
    for _ in range(20 + 10 * len(x)):  # The limit only ends a repetition that rounding has caused.
        _find_newton_step(H, work, count, factored)
        # Until the first release, every unknown that would leave the box is clipped at once.
        length = 1.0 if released < 0 else _feasible_length(work, count, x, lower, upper)
        kept, factored = _move(work, count, length, x, lower, upper)
        _find_descent(H, c, x, work)
        if kept < count:
            count = kept
            continue
        released = _choose_release(H, work, count, x, lower, upper)
        if released < 0:
            break
        work.free[count] = released
        count += 1


@summing_kernel
def minimize_in_boxes(first: int, last: int, problems: Quadratics, work: CholeskyWork) -> None:
    """Solve the problems from `first` up to `last`."""
    per_member = len(problems.c) // len(problems.H)
    for i in range(first, last):
        H = problems.H[i // per_member]
        _minimize(H, problems.c[i], problems.x[i], problems.lower[i], problems.upper[i], work)
