"""Compiled twins of the torch recurrence, each running many steps on N x = g.

Both take `state`, whose rows are named in `stops`, and fill `log` with two rows a step: ‖g‖² and the fall in
the objective. A vector that stops keeps its direction for a later call.
"""

import numpy as np

from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import any_positive, inner, load, store, where_above, zero
from nfnet.kernels.stops import BETA, DROP, FLAT, GREW, GROWTH, LEAST, REACHED, STEPS, STOP, TARGET
from nfnet.kernels.team import barrier

Array = np.ndarray


@inlined
def _verdict(curvature: float, size: float, least: float, fallen: float, state: Array) -> float:
    """Why to stop after a step, or 0 to go on."""
    stop = where_above(size, load(state, GROWTH) * least, GREW, 0.0)
    stop = where_above(size, load(state, TARGET), stop, REACHED)
    stop = where_above(fallen, load(state, DROP), REACHED, stop)
    return where_above(curvature, 0.0, stop, FLAT)


@inlined
def _sum_over_team(partial: Array, slot: int) -> float:
    total = 0.0
    for rank in range(len(partial)):
        total += partial[rank, slot]
    return total


@kernel
def diagonal_steps(
    rank: int,
    counters: Array,
    pointers: Array,
    indices: Array,
    values: Array,
    bounds: Array,
    hermitian: bool,
    damping: float,
    inverse: Array,
    metric: Array,
    g: Array,
    p: Array,
    x: Array,
    products: Array,
    partial: Array,
    state: Array,
    log: Array,
) -> None:
    """Steps with M⁻¹ = diag(inverse), on N = A if `hermitian` and else N = AᴴA + damping.

    One pass over A gives both products. Thread t takes the rows ``bounds[t, 0:2]``. It adds its share of
    N p, which lies within the columns ``bounds[t, 2:4]``, to its own row of `products`, which starts and ends
    as zeros.
    """
    team, n = len(counters), len(g)
    start, end = np.uint64(n * rank // team), np.uint64(n * (rank + 1) // team)
    own = products[0 if hermitian else rank]
    product = products[0]
    beta, least, fallen, stop, steps = state[BETA], state[LEAST], 0.0, 0.0, 0
    gamma = 0.0
    while stop == 0.0 and 2 * steps < len(log):
        slope = length = gamma = 0.0
        for j in range(start, end):
            weighted = inverse[j] * g[j]
            direction = weighted + beta * p[j]
            p[j] = direction
            gamma += inner(weighted, g[j])
            slope += inner(direction, g[j])
            length += inner(direction, direction)
        barrier(counters, rank)

        curvature = damping * length
        for i in range(bounds[rank, 0], bounds[rank, 1]):
            first, last = pointers[i], pointers[i + np.uint64(1)]
            q = zero(g)
            for k in range(first, last):
                q += load(values, k) * load(p, indices[k])
            if hermitian:
                own[i] = q
                curvature += inner(p[i], q)
            else:
                curvature += inner(q, q)
                for k in range(first, last):
                    own[indices[k]] += np.conj(values[k]) * q
        partial[rank, 0], partial[rank, 1], partial[rank, 2] = curvature, slope, gamma
        barrier(counters, rank)

        curvature, slope, gamma = (
            _sum_over_team(partial, 0),
            _sum_over_team(partial, 1),
            _sum_over_team(partial, 2),
        )
        alpha = where_above(curvature, 0.0, slope / curvature, 0.0)
        for other in range(1, len(products)):
            share = products[other]
            for j in range(max(start, bounds[other, 2]), min(end, bounds[other, 3])):
                product[j] += share[j]
                share[j] = 0
        change = plain = size = 0.0
        for j in range(start, end):
            fall = alpha * (product[j] + damping * p[j])
            product[j] = 0
            x[j] += alpha * p[j]
            descent = g[j] - fall
            g[j] = descent
            change -= inverse[j] * inner(descent, fall)
            plain += inner(descent, descent)
            size += metric[j] * inner(descent, descent)
        partial[rank, 3], partial[rank, 4], partial[rank, 5] = change, plain, size
        barrier(counters, rank)

        beta = where_above(gamma, 0.0, _sum_over_team(partial, 3) / gamma, 0.0)
        size = _sum_over_team(partial, 5)
        fallen += alpha * slope
        stop = _verdict(curvature, size, least, fallen, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps], log[2 * steps + 1] = _sum_over_team(partial, 4), alpha * slope
        steps += 1
    if rank == 0:
        state[BETA], state[STOP], state[STEPS] = beta, stop, steps


@inlined
def _row_times(triangle: tuple[Array, Array, Array], i: int, v: Array) -> float:
    pointers, indices, values = triangle
    total = zero(v)
    for k in range(pointers[i], pointers[i + 1]):
        total += load(values, k) * load(v, indices[k])
    return total


@kernel
def sweep_steps(
    lower: tuple[Array, Array, Array],
    upper: tuple[Array, Array, Array],
    weights: Array,
    unscale: Array,
    metric: Array,
    u: Array,
    h: Array,
    x: Array,
    p: Array,
    t: Array,
    state: Array,
    log: Array,
) -> None:
    """Steps with M = (I + L)(I + L)ᴴ on N = diag(weights) + L + Lᴴ, by Eisenstat's trick.

    `u` comes in as g and is kept as (I + L)⁻¹ g; the direction is kept as h = (I + L)ᴴ p. Then
    (I + L)⁻¹ N p = p + (I + L)⁻¹ (h + (weights - 2) p), so a step is one pass up and one pass down.
    Vectors may be eight lanes wide.
    """
    pointers, indices, values = lower
    n = len(weights)
    gamma = zero(state)
    for i in range(n):
        solved = load(u, i) - _row_times(lower, i, u)
        store(u, i, solved)
        gamma += inner(solved, solved)
    beta, stop = load(state, BETA), load(state, STOP)
    steps, fallen, least = zero(state), zero(state), load(state, LEAST)
    for step in range(len(log) // 2):
        active = where_above(stop, 0.0, 0.0, 1.0)
        if not any_positive(active):
            break
        keep = where_above(active, 0.0, beta, 1.0)
        curvature, slope = zero(state), zero(state)
        for i in range(n - 1, -1, -1):
            known = active * load(u, i) + keep * load(h, i)
            direction = known - _row_times(upper, i, p)
            store(h, i, known)
            store(p, i, direction)
            curvature += inner(direction, known + known + (weights[i] - 2.0) * direction)
            slope += inner(known, load(u, i))
        alpha = active * where_above(curvature, 0.0, slope / curvature, 0.0)

        change, plain, size, next_gamma = zero(state), zero(state), zero(state), zero(state)
        for i in range(n):
            direction = load(p, i)
            solved, descent = load(h, i) + (weights[i] - 2.0) * direction, zero(u)
            for k in range(pointers[i], pointers[i + 1]):
                entry, j = load(values, k), indices[k]
                solved -= entry * load(t, j)
                descent += entry * load(u, j)
            store(t, i, solved)
            store(x, i, load(x, i) + alpha * direction)
            fall = alpha * (direction + solved)
            weighted = load(u, i) - fall
            store(u, i, weighted)
            descent += weighted
            change -= inner(weighted, fall)
            next_gamma += inner(weighted, weighted)
            plain += unscale[i] * inner(descent, descent)
            size += metric[i] * inner(descent, descent)

        beta = where_above(active, 0.0, where_above(gamma, 0.0, change / gamma, 0.0), beta)
        gamma = next_gamma
        fallen += alpha * slope
        steps += active
        stop = where_above(active, 0.0, _verdict(curvature, size, least, fallen, state), stop)
        least = where_above(least, size, size, least)
        store(log, 2 * step, plain)
        store(log, 2 * step + 1, alpha * slope)
    store(state, BETA, beta)
    store(state, STOP, stop)
    store(state, STEPS, steps)
