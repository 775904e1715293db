"""The twin of `steps` with one V-cycle as M⁻¹. The cycle is in single precision, and the steps in double.

A cycle is a list of passes. Each computes  out = base + weight (given - M source)  for a sliced M.
A row of `passes` holds their addresses, with 0 for a part that is absent.
"""

import numpy as np

from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import WIDTH, where_above
from nfnet.kernels.sliced import (
    all_lanes,
    double_product,
    load_singles,
    single_product,
    store_doubles,
    store_singles,
)
from nfnet.kernels.step_state import BETA, LEAST, STEPS, STOP
from nfnet.kernels.steps import sums_over_team, verdict
from nfnet.kernels.team import barrier

Array = np.ndarray


@inlined
def _cycle(rank: int, counters: Array, passes: Array) -> None:
    for row in passes:
        slices, out, base, weight, given, source = row[0], row[1], row[2], row[3], row[4], row[5]
        offsets, heads, indices, values = row[6], row[7], row[8], row[9]
        for s in range(slices * rank // len(counters), slices * (rank + 1) // len(counters)):
            value = load_singles(given, s * WIDTH) if given else all_lanes(0.0)
            if source:
                value -= single_product(offsets, heads, indices, values, s, source)
            if weight:
                value *= load_singles(weight, s * WIDTH)
            if base:
                value += load_singles(base, s * WIDTH)
            store_singles(out, s * WIDTH, value)
        barrier(counters, rank)


@summing_kernel
def multilevel_steps(
    rank: int,
    counters: Array,
    passes: Array,
    matrix: tuple[int, int, int, int],
    ends: tuple[Array, Array],
    inverse_sizes: Array,
    unit: float,
    metric: Array,
    g: Array,
    p: Array,
    product: Array,
    x: Array,
    partial: Array,
    state: Array,
    log: Array,
) -> None:
    """The cycle reads `unit` g / ℓ from the first of `ends`, and leaves `unit` M⁻¹ g in the second. With
    an empty `log` that is all. `p` and `product` are padded to whole slices, and `state` keeps α / γ in place
    of β."""
    (entry, weighted), (offsets, heads, indices, values) = ends, matrix
    slices, team = len(p) // WIDTH, len(counters)
    first, last = slices * rank // team, slices * (rank + 1) // team
    start, end = np.uint64(first * WIDTH), np.uint64(min(last * WIDTH, len(g)))
    ratio, least, fallen, stop, steps = state[BETA], state[LEAST], 0.0, 0.0, 0
    for j in range(start, end):
        entry[j] = g[j] * inverse_sizes[j] * unit
    barrier(counters, rank)
    while stop == 0.0 and (2 * steps < len(log) or len(log) == 0):
        _cycle(rank, counters, passes)
        if len(log) == 0:
            return
        gamma = turn = 0.0
        for j in range(start, end):
            gamma += weighted[j] * g[j]
            turn += weighted[j] * product[j]
        partial[rank, 0], partial[rank, 1] = gamma / unit, turn / unit
        barrier(counters, rank)

        gamma, turn, _ = sums_over_team(partial, np.int64(0))
        beta, inverse, slope, curvature = -ratio * turn, 1 / unit, 0.0, 0.0  # as g - g_last = -α N p
        for j in range(start, end):
            p[j] = weighted[j] * inverse + beta * p[j]
            slope += p[j] * g[j]
        barrier(counters, rank)

        for s in range(first, last):
            total = double_product(offsets, heads, indices, values, s, np.int64(p.ctypes.data))
            store_doubles(np.int64(product.ctypes.data), s * WIDTH, total)
        for j in range(start, end):
            curvature += p[j] * product[j]
        partial[rank, 3], partial[rank, 4] = curvature, slope
        barrier(counters, rank)

        curvature, slope, _ = sums_over_team(partial, np.int64(3))
        alpha, plain, size = where_above(curvature, 0.0, slope / curvature, 0.0), 0.0, 0.0
        for j in range(start, end):
            x[j] += alpha * p[j]
            descent = g[j] - alpha * product[j]
            g[j], entry[j] = descent, descent * inverse_sizes[j] * unit
            plain += descent * descent
            size += metric[j] * descent * descent
        partial[rank, 6], partial[rank, 7] = plain, size
        barrier(counters, rank)

        plain, size, _ = sums_over_team(partial, np.int64(6))
        ratio = where_above(gamma, 0.0, alpha / gamma, 0.0)
        fallen += alpha * slope
        stop = verdict(curvature, size, least, fallen, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps], log[2 * steps + 1] = plain, alpha * slope
        steps += 1
    if rank == 0:
        state[BETA], state[STOP], state[STEPS] = ratio, stop, steps
