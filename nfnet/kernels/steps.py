"""Polak-Ribière steps on N x = g with a diagonal M: the compiled form of `solver.krylov.recurrence`."""

from typing import NamedTuple

from nfnet.kernels.arrays import Array, Rows, unsigned
from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import Lanes, inner, load, where_above
from nfnet.kernels.packed_product import panels_product, rows_product, slices_product
from nfnet.kernels.packing import PANEL, Packed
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
from nfnet.kernels.team import SLOT_A, SLOT_B, barrier, sum_over_team


class DiagonalSystem(NamedTuple):
    """What all threads of `diagonal_steps` read. N is A if `hermitian`, and else AᴴA + damping."""

    matrix: Rows
    hermitian: bool
    damping: float
    bounds: Array  # for each thread, the range of columns that its rows touch
    distant: bool  # whether rows reach all over vectors that are too long for the cache
    inverse: Array  # the diagonal of M⁻¹, or empty for ones
    metric: Array  # the weights in the size Σ metric |g|²


@inlined
def reason_to_stop(curvature: Lanes, size: Lanes, least: Lanes, total_fall: Lanes, state: Array) -> Lanes:
    """Return the value of STOP after a step, which is 0 to go on. A later test overrules an earlier one."""
    stop = where_above(size, load(state, GROWTH) * least, GREW, 0.0)
    stop = where_above(size, load(state, TARGET), stop, REACHED)
    stop = where_above(total_fall, load(state, DROP), REACHED, stop)
    return where_above(curvature, 0.0, stop, NO_CURVATURE)


@summing_kernel
def diagonal_steps(
    rank: int,
    counters: Array,
    system: DiagonalSystem,
    packed: Packed,
    space: Array,
    g: Array,
    p: Array,
    x: Array,
    products: Array,
    partial_sums: Array,
    state: Array,
    log: Array,
) -> None:
    """Take steps, with `state` and `log` as in `step_state`. The direction `p` lasts from call to call.

    Each thread brings its own `packed` rows and `space`, and updates its own range of the unknowns. It adds
    its share of AᴴA p to its own row of `products`, which starts as zeros, since writing to what another core
    holds is slow. For a Hermitian A the shares do not overlap, and one row serves all.

    `space` starts with room for a panel's rows. For `paired` rows it goes on with each entry of p beside that
    of the share, so that a scattered entry of A costs one cache miss in place of two.
    """
    matrix, hermitian, damping, bounds, distant, inverse, metric = system
    team = len(counters)
    n = len(g)
    start = unsigned(n * rank // team)
    end = unsigned(n * (rank + 1) // team)
    own = products[0 if hermitian else rank]
    two = unsigned(2)
    pairs = unsigned(n if packed.paired else 0)
    source = space[PANEL:] if packed.paired else p
    target = space[PANEL + 1 :] if packed.paired else own
    beta = state[BETA]
    least = state[LEAST]
    total_fall = 0.0
    stop = 0.0
    steps = 0
    while stop == 0.0 and 2 * steps < len(log):
        # The next direction is p = M⁻¹ g + β p.
        gamma = 0.0  # ⟨M⁻¹ g, g⟩
        slope = 0.0  # ⟨p, g⟩
        length = 0.0  # ‖p‖²
        for j in range(start, end):
            weighted = inverse[j] * g[j] if len(inverse) else g[j]
            direction = weighted + beta * p[j]
            p[j] = direction
            gamma += inner(weighted, g[j])
            slope += inner(direction, g[j])
            length += inner(direction, direction)
        barrier(counters, rank)

        # The thread clears its share, but for its own range, which the last step left as zeros.
        for j in range(pairs):
            source[two * j] = p[j]
            target[two * j] = 0
        for low, high in ((bounds[rank, 0], start), (end, bounds[rank, 1])):
            for j in range(low, low if hermitian or packed.paired else high):
                own[j] = 0
        # Its share of N p gives the exact line search α = ⟨p, g⟩ / ⟨p, N p⟩.
        curvature = (
            damping * length
            + panels_product(packed, hermitian, p, own, space)
            + slices_product(packed, hermitian, distant, source, target)
            + rows_product(matrix, packed, hermitian, source, target)
        )
        for j in range(pairs):
            own[j] = target[two * j]
        curvature, slope, gamma = sum_over_team(rank, counters, partial_sums, SLOT_A, curvature, slope, gamma)
        alpha = where_above(curvature, 0.0, slope / curvature, 0.0)

        # It collects the others' shares of its own range. Then x moves by α p, and g by -α N p.
        for other in range(len(products)):
            if other == rank or hermitian:
                continue
            share = products[other]
            for j in range(max(start, bounds[other, 0]), min(end, bounds[other, 1])):
                own[j] += share[j]
        change = 0.0  # ⟨M⁻¹ g, g - g_last⟩
        squares = 0.0
        size = 0.0
        for j in range(start, end):
            fall = alpha * (own[j] + damping * p[j])
            own[j] = 0
            x[j] += alpha * p[j]
            descent = g[j] - fall
            g[j] = descent
            change -= (inverse[j] if len(inverse) else 1.0) * inner(descent, fall)
            squares += inner(descent, descent)
            size += metric[j] * inner(descent, descent)
        change, squares, size = sum_over_team(rank, counters, partial_sums, SLOT_B, change, squares, size)

        beta = where_above(gamma, 0.0, change / gamma, 0.0)
        total_fall += alpha * slope
        stop = reason_to_stop(curvature, size, least, total_fall, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps] = squares
            log[2 * steps + 1] = alpha * slope
        steps += 1
    if rank == 0:
        state[BETA] = beta
        state[STOP] = stop
        state[STEPS] = steps
