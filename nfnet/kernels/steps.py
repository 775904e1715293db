"""A compiled twin of the torch recurrence, which runs many steps on N x = g.

It takes `state`, whose rows are named in `stops`, and fills `log` with two rows a step: ‖g‖² and the fall in
the objective. A vector that stops keeps its direction for a later call.
"""

import numpy as np

from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import inner, load, where_above
from nfnet.kernels.packed_product import panels_product, rows_product, slices_product
from nfnet.kernels.packing import PANEL, Packed, Rows
from nfnet.kernels.step_state import (
    BETA,
    DROP,
    GREW,
    GROWTH,
    LEAST,
    NO_CURVATURE,
    REACHED,
    STEPS,
    STOP,
    TARGET,
)
from nfnet.kernels.team import barrier

Array = np.ndarray


@inlined
def verdict(curvature: float, size: float, least: float, fallen: float, state: Array) -> float:
    """Why to stop after a step, or 0 to go on."""
    stop = where_above(size, load(state, GROWTH) * least, GREW, 0.0)
    stop = where_above(size, load(state, TARGET), stop, REACHED)
    stop = where_above(fallen, load(state, DROP), REACHED, stop)
    return where_above(curvature, 0.0, stop, NO_CURVATURE)


@inlined
def sums_over_team(partial: Array, slot: int) -> tuple[float, float, float]:
    first = second = third = 0.0
    for rank in range(len(partial)):
        first, second, third = (
            first + partial[rank, slot],
            second + partial[rank, slot + 1],
            third + partial[rank, slot + 2],
        )
    return first, second, third


@summing_kernel
def diagonal_steps(
    rank: int,
    counters: Array,
    matrix: Rows,
    packed: Packed,
    space: Array,
    bounds: Array,
    hermitian: bool,
    distant: bool,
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

    Each thread brings its own `packed` rows and `space`. Thread t adds its share of N p, which lies within
    the columns ``bounds[t]``, to its own row of `products`, which starts as zeros. For `paired` rows, `space`
    holds each entry of p beside that of the share, so that a scattered entry of A costs one cache miss in
    place of two.
    """
    team, n = len(counters), len(g)
    start, end = np.uint64(n * rank // team), np.uint64(n * (rank + 1) // team)
    own = products[0 if hermitian else rank]
    two, paired = np.uint64(2), np.uint64(n * packed.paired)
    source, target = (space[PANEL:], space[PANEL + 1 :]) if packed.paired else (p, own)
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

        for j in range(paired):
            source[two * j], target[two * j] = p[j], 0
        # A thread writes only to its own share, since writing to what another core holds is slow.
        for low, high in ((bounds[rank, 0], start), (end, bounds[rank, 1])):
            for j in range(low, low if hermitian or packed.paired else high):
                own[j] = 0
        curvature = (
            damping * length
            + panels_product(packed, hermitian, p, own, space)
            + slices_product(packed, hermitian, distant, source, target)
            + rows_product(matrix, packed, hermitian, source, target)
        )
        for j in range(paired):
            own[j] = target[two * j]
        partial[rank, 0], partial[rank, 1], partial[rank, 2] = curvature, slope, gamma
        barrier(counters, rank)

        curvature, slope, gamma = sums_over_team(partial, np.int64(0))
        alpha = where_above(curvature, 0.0, slope / curvature, 0.0)
        for other in range(len(products)):
            if other == rank or hermitian:
                continue
            share = products[other]
            for j in range(max(start, bounds[other, 0]), min(end, bounds[other, 1])):
                own[j] += share[j]
        change = plain = size = 0.0
        for j in range(start, end):
            fall = alpha * (own[j] + damping * p[j])
            own[j] = 0
            x[j] += alpha * p[j]
            descent = g[j] - fall
            g[j] = descent
            change -= (inverse[j] if len(inverse) else 1.0) * inner(descent, fall)
            plain += inner(descent, descent)
            size += metric[j] * inner(descent, descent)
        partial[rank, 3], partial[rank, 4], partial[rank, 5] = change, plain, size
        barrier(counters, rank)

        change, plain, size = sums_over_team(partial, np.int64(3))
        beta = where_above(gamma, 0.0, change / gamma, 0.0)
        fallen += alpha * slope
        stop = verdict(curvature, size, least, fallen, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps], log[2 * steps + 1] = plain, alpha * slope
        steps += 1
    if rank == 0:
        state[BETA], state[STOP], state[STEPS] = beta, stop, steps
