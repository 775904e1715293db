"""Many small dense systems, eight at a time: a Cholesky factor of N, then whole steps with it.

The steps and their tests are those of `solver.whole_steps.NormalSteps`.
"""

import numpy as np

from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import (
    WIDTH,
    any_positive,
    load,
    load_across,
    prefetch,
    root,
    store,
    store_across,
    where_above,
    zero,
)
from nfnet.kernels.stops import QUICK_STEPS

Array = np.ndarray


@inlined
def _products(B: Array, first: int, second: int, length: int) -> float:
    """Σ B[first + t] B[second + t], in four chains so that none waits for another."""
    a = b = c = d = zero(B)
    t = 0
    while t + 4 <= length:
        a += load(B, first + t) * load(B, second + t)
        b += load(B, first + t + 1) * load(B, second + t + 1)
        c += load(B, first + t + 2) * load(B, second + t + 2)
        d += load(B, first + t + 3) * load(B, second + t + 3)
        t += 4
    for rest in range(t, length):
        a += load(B, first + rest) * load(B, second + rest)
    return (a + b) + (c + d)


@inlined
def _factor(B: Array, m: int, n: int, damping: float, T: Array, largest: float, bound: float) -> None:
    """Fill T with L⁻¹ by rows, then N's diagonal, then 1 where N is well enough conditioned and else 0."""
    packed = n * (n + 1) // 2
    usable, trace = zero(B) + 1.0, zero(B)
    for i in range(n):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            entry, other = _products(B, i * m, j * m, m), j * (j + 1) // 2
            if j < i:
                store(T, row + j, (entry - _products(T, row, other, j)) * load(T, other + j))
            else:
                diagonal = entry + damping
                store(T, packed + i, diagonal)
                usable = where_above(diagonal, 1 / bound, where_above(bound, diagonal, usable, 0.0), 0.0)
                store(T, row + i, 1.0 / root(diagonal - _products(T, row, row, i)))
    for i in range(n):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            if j < i:
                total = zero(B)
                for t in range(j, i):
                    total -= load(T, row + t) * load(T, t * (t + 1) // 2 + j)
                store(T, row + j, total * load(T, row + i))
            trace += load(T, row + j) * load(T, row + j) * load(T, packed + j)
    store(T, packed + n, where_above(largest, trace, usable, 0.0))


@kernel
def solve_batch(
    groups: tuple[int, int],
    A: Array,
    flipped: bool,
    damping: Array,
    factors: Array,
    factored: bool,
    limits: tuple[float, float, float, float],
    given: Array,
    long_side: bool,
    long: Array,
    short: Array,
    record: Array,
    B: Array,
) -> None:
    """Solve for the members of these groups, with B = A, or Aᵀ if `flipped`.

    `record` receives the steps (-1 for a member left to a safer method), the residual and the history.
    `B` is work space: B by columns, then two long vectors, five short ones and the record.
    """
    largest, bound, aim, accept = limits
    members, m, n = len(A), long.shape[1], short.shape[1]
    height, k = given.shape[1:]
    v, r, z = m * n, m * n + m, m * n + 2 * m
    g, half, step, inverse, noted = z + n, z + 2 * n, z + 3 * n, z + 4 * n, z + 5 * n
    packed, across, down = n * (n + 1) // 2, m if flipped else 1, 1 if flipped else m
    for group in range(groups[0], groups[1]):
        first, T = group * WIDTH, factors[group]
        used = min(WIDTH, members - first)
        for i in range(A.shape[1]):
            for j in range(A.shape[2]):
                place = first * m * n + i * A.shape[2] + j
                prefetch(A, (first + WIDTH) * m * n + WIDTH * (i * A.shape[2] + j))  # the next group
                store(B, i * across + j * down, load_across(A, place, m * n, used))
        square = load(damping, group)
        if not factored:
            _factor(B, m, n, square, T, largest, bound)

        for j in range(n):
            store(B, inverse + j, 1.0 / load(T, packed + j))

        for column in range(k):
            whole = size = peak = zero(B)
            for i in range(height):
                entry = load_across(given, (first * height + i) * k + column, height * k, used)
                store(B, v + i, entry)
                whole += entry * entry
                size += entry * entry if long_side else entry * entry * load(B, inverse + i)
                peak += where_above(entry, 0.0, entry, 0.0 - entry)
            size = root(size)
            for i in range(m):
                store(B, r + i, load(B, v + i) if long_side else zero(B))
            for j in range(n):
                store(B, z + j, 0.0)
            moderate = where_above(whole, 1 / bound, where_above(bound, whole, 1.0, 0.0), 0.0)
            active = load(T, packed + n) * moderate
            steps = where_above(peak, 0.0, -1.0, whole + load(T, packed + n) - 1.0)
            residual = objective = root(whole)

            for taken in range(QUICK_STEPS + 1):
                if any_positive(active):
                    slope = plain = missed = length = penalty = zero(B)
                    for j in range(n):
                        unknown, diagonal = load(B, z + j), load(T, packed + j)
                        descent = _products(B, j * m, r, m) - (zero(B) if long_side else load(B, v + j))
                        missed += descent * descent
                        descent -= square * unknown
                        store(B, g + j, descent)
                        plain += descent * descent
                        slope += descent * descent * load(B, inverse + j)
                        length += diagonal * unknown * unknown
                        penalty += square * unknown * unknown
                    kept = root(_products(B, r, r, m) + penalty)
                    if long_side:
                        missed = gap = zero(B)
                        for i in range(m):
                            entry = load(B, v + i)
                            for j in range(n if taken else 0):
                                entry -= load(B, j * m + i) * load(B, z + j)
                            missed += entry * entry
                            gap += (entry - load(B, r + i)) * (entry - load(B, r + i))
                        plain, allowed = missed + penalty, size + root(length)
                        small, gap, slope = root(plain) / allowed, root(gap) / allowed, root(slope) / kept
                        error = where_above(gap, slope, gap, slope)
                        error = where_above(small, error, error, small)
                    else:
                        error = root(slope) / (size + kept)
                    residual = where_above(active, 0.0, root(missed), residual)
                    objective = where_above(active, 0.0, root(plain), objective)
                    passed = where_above(accept if taken > 1 else aim, error, active, 0.0)
                    steps, active = where_above(passed, 0.0, taken, steps), active - passed
                store(B, noted + 2 + taken, objective)
                if taken == QUICK_STEPS or not any_positive(active):
                    continue
                for i in range(n):
                    total = zero(B)
                    for j in range(i + 1):
                        total += load(T, i * (i + 1) // 2 + j) * load(B, g + j)
                    store(B, half + i, total)
                for j in range(n):
                    total = zero(B)
                    for i in range(j, n):
                        total += load(T, i * (i + 1) // 2 + j) * load(B, half + i)
                    store(B, step + j, active * total)
                    store(B, z + j, load(B, z + j) + active * total)
                for i in range(m):
                    total = load(B, r + i)
                    for j in range(n):
                        total -= load(B, j * m + i) * load(B, step + j)
                    store(B, r + i, total)

            store(B, noted, steps)
            store(B, noted + 1, residual)
            for i in range(m):
                store_across(long, (first * m + i) * k + column, m * k, used, load(B, r + i))
            for j in range(n):
                store_across(short, (first * n + j) * k + column, n * k, used, load(B, z + j))
            for row in range(len(record)):
                store_across(record, (row * members + first) * k + column, k, used, load(B, noted + row))
