"""Polak-Ribière steps with one V-cycle as M⁻¹. The cycle is in single precision, and the steps in double.

A cycle is a list of passes, each of which computes  out = base + weight (given - M source)  for a sliced
matrix M and vectors of singles. The threads of a team share each pass by slices.
"""

from typing import NamedTuple

from nfnet.kernels.arrays import Addresses, Array, signed, unsigned
from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import WIDTH, all_lanes, where_above
from nfnet.kernels.sliced import double_product, load_singles, single_product, store_doubles, store_singles
from nfnet.kernels.step_state import BETA, LEAST, STEPS, STOP
from nfnet.kernels.steps import reason_to_stop
from nfnet.kernels.team import SLOT_A, SLOT_B, SLOT_C, barrier, sum_over_team


class Pass(NamedTuple):
    """A row of the table `passes`. All but `slices` are addresses, and 0 leaves a term or a factor out."""

    slices: int
    out: int
    base: int
    weight: int
    given: int
    source: int
    # These four are M.
    offsets: int
    heads: int
    indices: int
    values: int


_SLICES, _OUT, _BASE, _WEIGHT, _GIVEN, _SOURCE, _OFFSETS, _HEADS, _INDICES, _VALUES = range(len(Pass._fields))


class Cycle(NamedTuple):
    """A V-cycle, which reads g / ℓ from `entry` and leaves M⁻¹ g in `result`."""

    passes: Array
    entry: Array
    result: Array
    inverse_sizes: Array  # 1 / ℓ, where ℓ_i = Σ_j |N_ij|


@inlined
def _run_passes(rank: int, counters: Array, passes: Array) -> None:
    team = len(counters)
    for row in passes:
        slices = row[_SLICES]
        out = row[_OUT]
        base = row[_BASE]
        weight = row[_WEIGHT]
        given = row[_GIVEN]
        source = row[_SOURCE]
        matrix = row[_OFFSETS], row[_HEADS], row[_INDICES], row[_VALUES]
        for s in range(slices * rank // team, slices * (rank + 1) // team):
            value = load_singles(given, s * WIDTH) if given else all_lanes(0.0)
            if source:
                value -= single_product(matrix, s, source)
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
    cycle: Cycle,
    matrix: Addresses,
    unit: float,
    metric: Array,
    g: Array,
    p: Array,
    product: Array,
    x: Array,
    partial_sums: Array,
    state: Array,
    log: Array,
) -> None:
    """Take steps on N x = g, for the sliced `matrix` N. With an empty `log`, only run the cycle once on g.

    The cycle works on `unit` times g, which must lie within the range of single precision. The direction `p`
    and its `product` N p are padded to whole slices, and last from one call to the next. `state` and `log`
    are as in `step_state`, but BETA holds α / γ, since β needs the next M⁻¹ g.
    """
    passes, entry, weighted, inverse_sizes = cycle
    slices = len(p) // WIDTH
    team = len(counters)
    first_slice = slices * rank // team
    last_slice = slices * (rank + 1) // team
    start = unsigned(first_slice * WIDTH)
    end = unsigned(min(last_slice * WIDTH, len(g)))
    alpha_over_gamma = state[BETA]
    least = state[LEAST]
    total_fall = 0.0
    stop = 0.0
    steps = 0
    for j in range(start, end):
        entry[j] = g[j] * inverse_sizes[j] * unit
    barrier(counters, rank)
    while stop == 0.0 and (2 * steps < len(log) or len(log) == 0):
        _run_passes(rank, counters, passes)
        if len(log) == 0:
            return

        # With w = M⁻¹ g and γ = ⟨w, g⟩, β = ⟨w, g - g_last⟩ / γ_last, where g - g_last = -α N p.
        gamma = 0.0
        overlap = 0.0  # ⟨w, N p⟩
        for j in range(start, end):
            gamma += weighted[j] * g[j]
            overlap += weighted[j] * product[j]
        gamma, overlap, _ = sum_over_team(
            rank, counters, partial_sums, SLOT_A, gamma / unit, overlap / unit, 0.0
        )
        beta = -alpha_over_gamma * overlap

        # The next direction is p = w + β p.
        inverse_unit = 1 / unit
        slope = 0.0  # ⟨p, g⟩
        for j in range(start, end):
            p[j] = weighted[j] * inverse_unit + beta * p[j]
            slope += p[j] * g[j]
        barrier(counters, rank)

        # The exact line search gives α = ⟨p, g⟩ / ⟨p, N p⟩.
        for s in range(first_slice, last_slice):
            total = double_product(matrix, s, signed(p.ctypes.data))
            store_doubles(signed(product.ctypes.data), s * WIDTH, total)
        curvature = 0.0
        for j in range(start, end):
            curvature += p[j] * product[j]
        curvature, slope, _ = sum_over_team(rank, counters, partial_sums, SLOT_B, curvature, slope, 0.0)
        alpha = where_above(curvature, 0.0, slope / curvature, 0.0)

        # x moves by α p, and g by -α N p.
        squares = 0.0
        size = 0.0
        for j in range(start, end):
            x[j] += alpha * p[j]
            descent = g[j] - alpha * product[j]
            g[j] = descent
            entry[j] = descent * inverse_sizes[j] * unit
            squares += descent * descent
            size += metric[j] * descent * descent
        squares, size, _ = sum_over_team(rank, counters, partial_sums, SLOT_C, squares, size, 0.0)

        alpha_over_gamma = where_above(gamma, 0.0, alpha / gamma, 0.0)
        total_fall += alpha * slope
        stop = reason_to_stop(curvature, size, least, total_fall, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps] = squares
            log[2 * steps + 1] = alpha * slope
        steps += 1
    if rank == 0:
        state[BETA] = alpha_over_gamma
        state[STOP] = stop
        state[STEPS] = steps
