"""A compiled twin of the torch recurrence, which runs many steps on N x = g.

It takes `state`, whose rows are named in `stops`, and fills `log` with two rows a step: ‖g‖² and the fall in
the objective. A vector that stops keeps its direction for a later call.
"""

import numpy as np

from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import inner, load, prefetch, where_above, zero
from nfnet.kernels.stops import BETA, DROP, FLAT, GREW, GROWTH, LEAST, REACHED, STEPS, STOP, TARGET
from nfnet.kernels.team import barrier

Array = np.ndarray
_AHEAD = 256  # entries


@inlined
def verdict(curvature: float, size: float, least: float, fallen: float, state: Array) -> float:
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


@inlined
def _product(
    pointers: Array,
    indices: Array,
    values: Array,
    start: int,
    end: int,
    hermitian: bool,
    scattered: bool,
    p: Array,
    out: Array,
) -> float:
    """These rows' share of N p, and of pᴴN p."""
    curvature, last, one, two = 0.0, np.uint64(pointers[start]), np.uint64(1), np.uint64(2)
    near = np.uint64(_AHEAD // 8)
    for i in range(start, end):
        first, last = last, np.uint64(pointers[i + one])
        # Among the scattered accesses, the processor does not read the matrix far enough ahead by itself.
        prefetch(values, first + np.uint64(_AHEAD))
        prefetch(values, first + np.uint64(_AHEAD + 8))
        prefetch(indices, first + np.uint64(_AHEAD))
        if scattered:
            for ahead in range(first + near, min(last + near, np.uint64(len(indices)))):
                prefetch(p, indices[ahead])
                prefetch(out, indices[ahead])
        k, q, other = first, zero(p), zero(p)
        while k + two <= last:  # in pairs, so that one entry need not wait for the last
            q += values[k] * p[indices[k]]
            other += values[k + one] * p[indices[k + one]]
            k += two
        if k < last:
            q += values[k] * p[indices[k]]
        q += other
        if hermitian:
            out[i] = q
            curvature += inner(p[i], q)
            continue
        curvature += inner(q, q)
        k = first
        while k + two <= last:
            left, right = indices[k], indices[k + one]
            out[left] += np.conj(values[k]) * q
            out[right] += np.conj(values[k + one]) * q
            k += two
        if k < last:
            out[indices[k]] += np.conj(values[k]) * q
    return curvature


@summing_kernel
def diagonal_steps(
    rank: int,
    counters: Array,
    pointers: Array,
    indices: Array,
    values: Array,
    bounds: Array,
    hermitian: bool,
    scattered: bool,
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
    """Steps with M⁻¹ = diag(inverse), or I if that is empty, on N = A if `hermitian`, else AᴴA + damping.

    One pass over A gives both products. Thread t takes the rows ``bounds[t, 0:2]``. It adds its share of
    N p, which lies within the columns ``bounds[t, 2:4]``, to its own row of `products`, which starts and ends
    as zeros. `scattered` says that neighbouring rows reach all over vectors too long for the cache.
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
            weighted = inverse[j] * g[j] if len(inverse) else g[j]
            direction = weighted + beta * p[j]
            p[j] = direction
            gamma += inner(weighted, g[j])
            slope += inner(direction, g[j])
            length += inner(direction, direction)
        barrier(counters, rank)

        curvature = damping * length + _product(
            pointers, indices, values, bounds[rank, 0], bounds[rank, 1], hermitian, scattered, p, own
        )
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
            change -= (inverse[j] if len(inverse) else 1.0) * inner(descent, fall)
            plain += inner(descent, descent)
            size += metric[j] * inner(descent, descent)
        partial[rank, 3], partial[rank, 4], partial[rank, 5] = change, plain, size
        barrier(counters, rank)

        beta = where_above(gamma, 0.0, _sum_over_team(partial, 3) / gamma, 0.0)
        size = _sum_over_team(partial, 5)
        fallen += alpha * slope
        stop = verdict(curvature, size, least, fallen, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps], log[2 * steps + 1] = _sum_over_team(partial, 4), alpha * slope
        steps += 1
    if rank == 0:
        state[BETA], state[STOP], state[STEPS] = beta, stop, steps
