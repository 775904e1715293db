"""Well-conditioned quadratics over a box, by an active-set method (Lawson and Hanson; Stark and Parker).

It only proposes which unknowns lie on a bound, and so makes no test that an answer depends on.
"""

import numpy as np

from nfnet.kernels.compile import summing_inlined, summing_kernel

Array = np.ndarray
_EPS = float(np.finfo(float).eps)


@summing_inlined
def _newton(H: Array, free: Array, count: int, factored: int, L: Array, w: Array, d: Array) -> None:
    """d = H⁻¹ w on the free unknowns. The first rows of the Cholesky factor L are `factored` already."""
    for i in range(count):
        if i >= factored:
            for j in range(i + 1):
                total = H[free[i], free[j]]
                for t in range(j):
                    total -= L[i, t] * L[j, t]
                L[i, j] = total * L[j, j] if j < i else 1.0 / np.sqrt(total)
        total = w[free[i]]
        for t in range(i):
            total -= L[i, t] * d[t]
        d[i] = total * L[i, i]
    for i in range(count - 1, -1, -1):
        length = d[i] = d[i] * L[i, i]
        for t in range(i):
            d[t] -= L[i, t] * length


@summing_inlined
def _descent(H: Array, c: Array, x: Array, w: Array, noise: Array) -> None:
    for i in range(len(x)):
        total, size = c[i], abs(c[i])
        for j in range(len(x)):
            total -= H[i, j] * x[j]
            size += abs(H[i, j] * x[j])
        w[i], noise[i] = total, 4 * _EPS * size


@summing_kernel
def minimize_in_boxes(
    first: int,
    last: int,
    Hs: Array,
    cs: Array,
    lowers: Array,
    uppers: Array,
    xs: Array,
    space: Array,
    places: Array,
) -> None:
    """Minimize xᵀH x / 2 - cᵀx for these rows of `cs`, from the feasible `xs`. Neighbours share an H.

    `space` is (n + 3, n), and `places` (2, n).
    """
    n = cs.shape[1]
    w, noise, d, free, barred = space[n], space[n + 1], space[n + 2], places[0], places[1]
    for problem in range(first, last):
        owner = problem // (len(cs) // len(Hs))
        H, c, x, lower, upper = Hs[owner], cs[problem], xs[problem], lowers[problem], uppers[problem]
        count, factored, newest, moves = 0, 0, -1, 0
        for j in range(n):
            barred[j] = -1
            if lower[j] < upper[j]:
                free[count], count = j, count + 1
        for _ in range(20 + 10 * n):
            _descent(H, c, x, w, noise)
            _newton(H, free, count, factored, space, w, d)
            # Until the first feasible minimum, every unknown that would leave the box is clipped at once.
            share = 1.0
            for i in range(count if newest >= 0 else 0):
                j = free[i]
                room = (upper[j] if d[i] > 0 else lower[j]) - x[j]
                if d[i] != 0 and room / d[i] < share:
                    share = room / d[i]
            kept, factored = 0, count
            for i in range(count):
                j = free[i]
                end = upper[j] if d[i] > 0 else lower[j]
                if d[i] != 0 and (end - x[j]) / d[i] <= share:
                    x[j], factored = end, min(factored, i)
                    barred[j] = moves if j == newest and share == 0 else -1
                else:
                    x[j] = min(max(x[j] + share * d[i], lower[j]), upper[j])
                    free[kept], kept = j, kept + 1
            moves += share > 0
            if kept < count:
                count = kept
                continue
            _descent(H, c, x, w, noise)
            for i in range(count):
                noise[free[i]] = np.inf
            newest, strongest = -1, 0.0
            for j in range(n):
                inward = x[j] < upper[j] if w[j] > 0 else x[j] > lower[j]
                waiting = barred[j] >= 0 and moves <= barred[j] + 1
                if inward and not waiting and abs(w[j]) > noise[j] and w[j] * w[j] > strongest * H[j, j]:
                    newest, strongest = j, w[j] * w[j] / H[j, j]
            if newest < 0:
                break
            free[count], count = newest, count + 1
