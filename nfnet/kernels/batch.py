"""Many small dense systems, eight at a time: a Cholesky factor of N, then iterative refinement with it.

It is the twin of `solver.direct.refinement` with the tests of `solver.stopping`, whose levels it is given.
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
from nfnet.kernels.step_state import BATCH_STEPS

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
    """Fill T with L⁻¹ by rows, then N's diagonal, 1 where N is well enough conditioned, and N⁻¹'s trace."""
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
    store(T, packed + n + 1, trace)


@inlined
def _larger(a: float, b: float) -> float:
    return where_above(a, b, a, b)


@inlined
def _smaller(a: float, b: float) -> float:
    return where_above(a, b, b, a)


@inlined
def _balance(B: Array, m: int, n: int, rows: int, columns: int, even: float) -> tuple[float, float]:
    """The squares of `scaling.Balance`. Its rows and columns are stored only if a member has uneven rows."""
    lightest, heaviest = zero(B) + np.inf, zero(B)
    for i in range(m):
        size = zero(B)
        for j in range(n):
            size = _larger(size, load(B, j * m + i) * load(B, j * m + i))
        store(B, rows + i, size)
        lightest, heaviest = (
            where_above(size, 0.0, _smaller(size, lightest), lightest),
            _larger(size, heaviest),
        )
    if any_positive(heaviest - even * lightest):
        for i in range(m):
            store(B, rows + i, 1.0 / where_above(load(B, rows + i), 0.0, load(B, rows + i), heaviest))
        for j in range(n):
            total = zero(B)
            for i in range(m):
                total += load(B, j * m + i) * load(B, j * m + i) * load(B, rows + i)
            store(B, columns + j, total)
    return lightest, heaviest


@kernel
def solve_batch(
    groups: tuple[int, int],
    A: Array,
    flipped: bool,
    damping: Array,
    factors: Array,
    factored: bool,
    sizes: tuple[float, float, float],
    levels: tuple[float, float, float, float],
    given: Array,
    long_side: bool,
    long: Array,
    short: Array,
    record: Array,
    B: Array,
) -> None:
    """Solve for the members of these groups, with B = A, or Aᵀ if `flipped`.

    A complex A comes as its real view, and its vectors with each row as two.

    `record` receives the steps (-1 for a member left to a safer method), the residual and the history.
    `B` is work space: B by columns, then three long vectors, six short ones and the record.
    """
    (largest, bound, even), (aim, accept, depth, forward) = sizes, levels
    members, m, n = len(A), long.shape[1], short.shape[1]
    (height, k), entries = given.shape[1:], A.shape[1] * A.shape[2]
    v, r, rows, z = m * n, m * n + m, m * n + 2 * m, m * n + 3 * m
    g, half, step, inverse, columns, noted = z + n, z + 2 * n, z + 3 * n, z + 4 * n, z + 5 * n, z + 6 * n
    packed, across, down = n * (n + 1) // 2, m if flipped else 1, 1 if flipped else m
    for group in range(groups[0], groups[1]):
        first, T = group * WIDTH, factors[group]
        used = min(WIDTH, members - first)
        for i in range(A.shape[1]):
            for j in range(A.shape[2]):
                place = i * A.shape[2] + j
                prefetch(A, (first + WIDTH) * entries + WIDTH * place)  # the next group
                entry = load_across(A, first * entries + place, entries, used)
                if entries == m * n:
                    store(B, i * across + j * down, entry)
                else:  # a + b i becomes [[a, -b], [b, a]]
                    store(B, 2 * i * across + j * down, 0.0 - entry if j & 1 else entry)
                    store(B, (2 * i + 1) * across + (j ^ 1) * down, entry)
        square = load(damping, group)
        if not factored:
            _factor(B, m, n, square, T, largest, bound)

        for j in range(n):
            store(B, inverse + j, 1.0 / load(T, packed + j))
        lightest = heaviest = zero(B) + 1.0
        if not flipped:
            lightest, heaviest = _balance(B, m, n, rows, columns, even)
        uneven = any_positive(heaviest - even * lightest)
        # The squared stiffness is at most the rows' squared spread, and at most N's condition number.
        allowed = _smaller(accept, forward / _smaller(heaviest / lightest, load(T, packed + n + 1)))

        for column in range(k):
            whole = size = peak = even_size = zero(B)
            for i in range(height):
                entry = load_across(given, (first * height + i) * k + column, height * k, used)
                store(B, v + i, entry)
                whole += entry * entry
                size += entry * entry if long_side else entry * entry * load(B, inverse + i)
                peak += where_above(entry, 0.0, entry, 0.0 - entry)
                if uneven:
                    even_size += (
                        entry * entry * (load(B, rows + i) if long_side else 1.0 / load(B, columns + i))
                    )
            size, even_size = root(size), root(even_size)
            for i in range(m):
                store(B, r + i, load(B, v + i) if long_side else zero(B))
            for j in range(n):
                store(B, z + j, 0.0)
            moderate = where_above(whole, 1 / bound, where_above(bound, whole, 1.0, 0.0), 0.0)
            active = load(T, packed + n) * moderate
            # A right-hand side of zeros is solved in no steps. One with NaN is left to a safer method.
            is_zero = where_above(peak, 0.0, 0.0, where_above(1.0, peak, 1.0, 0.0))
            steps = is_zero * load(T, packed + n) - 1.0
            residual = objective = root(whole)

            for taken in range(BATCH_STEPS + 1):
                if any_positive(active):
                    slope = plain = missed = length = penalty = even_slope = even_length = zero(B)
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
                        if uneven:
                            weight = load(B, columns + j)
                            even_length += weight * unknown * unknown
                            jacobi = descent * load(B, inverse + j)
                            even_slope += (
                                jacobi * jacobi * weight if long_side else descent * descent / weight
                            )
                    kept = root(_products(B, r, r, m) + penalty)
                    if long_side:
                        missed = gap = even_missed = even_gap = zero(B)
                        for i in range(m):
                            entry = load(B, v + i)
                            for j in range(n if taken else 0):
                                entry -= load(B, j * m + i) * load(B, z + j)
                            missed += entry * entry
                            drift = (entry - load(B, r + i)) * (entry - load(B, r + i))
                            gap += drift
                            if uneven:
                                even_missed += entry * entry * load(B, rows + i)
                                even_gap += drift * load(B, rows + i)
                        plain, reach = missed + penalty, size + root(length)
                        error = _smaller(
                            depth * root(plain) / reach, _larger(root(gap) / reach, root(slope) / kept)
                        )
                        if uneven:
                            reach = even_size + root(even_length)
                            small = depth * root(even_missed + penalty / lightest) / reach
                            slope = root(even_slope) / (root(even_length) + kept / root(heaviest))
                            slope = _larger(root(even_gap) / reach, slope * accept / allowed)
                            error = _larger(_smaller(small, slope), error)
                    else:
                        error = depth * root(slope) / (size + kept)
                        if uneven:
                            length = zero(B)
                            for i in range(m):
                                length += load(B, r + i) * load(B, r + i) / load(B, rows + i)
                            error = _larger(depth * root(even_slope) / (even_size + root(length)), error)
                    residual = where_above(active, 0.0, root(missed), residual)
                    objective = where_above(active, 0.0, root(plain), objective)
                    passed = where_above(accept if taken > 1 else aim * taken, error, active, 0.0)
                    steps, active = where_above(passed, 0.0, taken, steps), active - passed
                store(B, noted + 2 + taken, objective)
                if taken == BATCH_STEPS or not any_positive(active):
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
                store_across(
                    short,
                    (first * n + j) * k + column,
                    n * k,
                    used,
                    load(B, z + j) * (1.0 if long_side else -1.0),
                )
            for row in range(len(record)):
                store_across(record, (row * members + first) * k + column, k, used, load(B, noted + row))
