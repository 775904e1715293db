"""BiCGStab (van der Vorst) and MINRES (Paige and Saunders) on a real, scaled, square, sliced matrix A.

`r` is the scaled residual, and `x` receives the change in the solution. Σ weights r² is the true residual's
squared norm with the first row of `weights`, and its size with the second. All vectors are padded to whole
slices. `state` and `log` are as in `step_state`, but no fall is logged. `vectors` and `scalars` carry the
recurrence from one call to the next, and a `state` whose BETA is 0 starts it afresh.
"""

import numpy as np

from nfnet.kernels.arrays import Addresses, Array, signed, unsigned
from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.sliced import double_product, store_doubles
from nfnet.kernels.step_state import BETA, LEAST, REACHED, STEPS, STOP
from nfnet.kernels.steps import reason_to_stop
from nfnet.kernels.team import SLOT_A, SLOT_B, SLOT_C, SLOT_D, barrier, sum_over_team

# The entries of `scalars`, for BiCGStab and for MINRES. Each holds the kernel's variable of that name.
_BETA_OVER_RHO, _OMEGA = range(2)
_BETA, _COSINE, _SINE, _DELTA, _EPSILON, _PHI, _NEWEST = range(7)


@inlined
def _multiply(rank: int, counters: Array, matrix: Addresses, v: Array, out: Array) -> None:
    """Wait until all threads have written v, and write this thread's range of A v."""
    barrier(counters, rank)
    slices = len(v) // WIDTH
    team = len(counters)
    for s in range(slices * rank // team, slices * (rank + 1) // team):
        store_doubles(signed(out.ctypes.data), s * WIDTH, double_product(matrix, s, signed(v.ctypes.data)))


@inlined
def _own_range(rank: int, counters: Array, size: int) -> tuple[int, int]:
    """Return the start and the end of the entries that this thread updates."""
    slices = size // WIDTH
    team = len(counters)
    return unsigned(slices * rank // team * WIDTH), unsigned(slices * (rank + 1) // team * WIDTH)


@summing_kernel
def bicgstab_steps(
    rank: int,
    counters: Array,
    matrix: Addresses,
    weights: Array,
    r: Array,
    x: Array,
    vectors: Array,
    scalars: Array,
    partial_sums: Array,
    state: Array,
    log: Array,
) -> None:
    """Take steps of BiCGStab, in the notation of van der Vorst (1992), whose s is kept in r."""
    shadow = vectors[0]  # the first residual
    p = vectors[1]
    v = vectors[2]  # A p
    t = vectors[3]  # A s
    start, end = _own_range(rank, counters, len(r))
    afresh = state[BETA] == 0
    least = state[LEAST]
    beta_over_rho = 0.0 if afresh else scalars[_BETA_OVER_RHO]
    omega = scalars[_OMEGA]
    broke_down = False
    stop = 0.0
    steps = 0
    rho = 0.0  # ⟨shadow, r⟩
    for j in range(start, end):
        if afresh:
            shadow[j] = r[j]
            p[j] = 0.0
            v[j] = 0.0
        rho += shadow[j] * r[j]
    rho, _, _ = sum_over_team(rank, counters, partial_sums, SLOT_D, rho, 0.0, 0.0)
    while stop == 0.0 and 2 * steps < len(log):
        # The step of BiCG leaves s = r - α A p orthogonal to the shadow.
        beta = rho * beta_over_rho
        for j in range(start, end):
            p[j] = r[j] + beta * (p[j] - omega * v[j])
        _multiply(rank, counters, matrix, p, v)
        shadow_v = 0.0
        for j in range(start, end):
            shadow_v += shadow[j] * v[j]
        shadow_v, _, _ = sum_over_team(rank, counters, partial_sums, SLOT_A, shadow_v, 0.0, 0.0)
        alpha = rho / shadow_v if shadow_v else 0.0
        for j in range(start, end):
            r[j] -= alpha * v[j]

        # The stabilizing step minimizes ‖s - ω A s‖.
        _multiply(rank, counters, matrix, r, t)
        t_s = 0.0
        t_t = 0.0
        for j in range(start, end):
            t_s += t[j] * r[j]
            t_t += t[j] * t[j]
        t_s, t_t, _ = sum_over_team(rank, counters, partial_sums, SLOT_B, t_s, t_t, 0.0)
        omega = t_s / t_t if t_t else 0.0
        next_rho = 0.0
        squares = 0.0
        size = 0.0
        for j in range(start, end):
            x[j] += alpha * p[j] + omega * r[j]
            r[j] -= omega * t[j]
            next_rho += shadow[j] * r[j]
            squares += weights[0, j] * r[j] * r[j]
            size += weights[1, j] * r[j] * r[j]
        next_rho, squares, size = sum_over_team(rank, counters, partial_sums, SLOT_C, next_rho, squares, size)

        stop = reason_to_stop(1.0, size, least, 0.0, state)
        least = min(least, size)
        if alpha * omega * next_rho == 0:  # The segment ends, and the next starts afresh.
            stop = REACHED
            broke_down = True
        else:
            beta_over_rho = alpha / omega / rho
            rho = next_rho
        if rank == 0:
            log[2 * steps] = squares
        steps += 1
    barrier(counters, rank)
    if rank == 0:
        scalars[_BETA_OVER_RHO] = beta_over_rho
        scalars[_OMEGA] = omega
        state[BETA] = 0.0 if broke_down else 1.0
        state[STOP] = stop
        state[STEPS] = steps


@summing_kernel
def minres_steps(
    rank: int,
    counters: Array,
    matrix: Addresses,
    weights: Array,
    r: Array,
    x: Array,
    vectors: Array,
    scalars: Array,
    partial_sums: Array,
    state: Array,
    log: Array,
) -> None:
    """Take steps of MINRES: Lanczos's tridiagonal T, with a QR factor of T that reflections keep up to date.

    Rows 0 and 1 of `vectors` hold the last two Lanczos vectors, rows 2 and 3 the last two directions, and
    row 4 is work space. In each pair the new vector overwrites the older one.
    """
    start, end = _own_range(rank, counters, len(r))
    least = state[LEAST]
    stop = 0.0
    steps = 0
    beta = scalars[_BETA]  # T's last entry off the diagonal
    cosine = scalars[_COSINE]  # of the last reflection
    sine = scalars[_SINE]
    delta = scalars[_DELTA]  # the entry above the diagonal in T's next column, as reflected so far
    epsilon = scalars[_EPSILON]  # the entry above that
    phi = scalars[_PHI]  # ‖r‖ by the recurrence
    newest = int(scalars[_NEWEST])  # which of each pair is the newer
    w = vectors[4]
    if state[BETA] == 0:
        r_r = 0.0
        for j in range(start, end):
            r_r += r[j] * r[j]
        r_r, _, _ = sum_over_team(rank, counters, partial_sums, SLOT_D, r_r, 0.0, 0.0)
        beta = 0.0
        cosine = -1.0
        sine = 0.0
        delta = 0.0
        epsilon = 0.0
        phi = np.sqrt(r_r)
        newest = 0
        for j in range(start, end):
            vectors[0, j] = r[j] / phi
            vectors[1, j] = 0.0
            vectors[2, j] = 0.0
            vectors[3, j] = 0.0
    while stop == 0.0 and 2 * steps < len(log):
        v = vectors[newest]
        other_v = vectors[1 - newest]
        last_direction = vectors[2 + newest]
        direction = vectors[3 - newest]

        # Lanczos's step is β_next v_next = A v - α v - β v_last.
        _multiply(rank, counters, matrix, v, w)
        alpha = 0.0
        for j in range(start, end):
            w[j] -= beta * other_v[j]
            alpha += v[j] * w[j]
        alpha, _, _ = sum_over_team(rank, counters, partial_sums, SLOT_A, alpha, 0.0, 0.0)
        w_w = 0.0
        for j in range(start, end):
            w[j] -= alpha * v[j]
            w_w += w[j] * w[j]
        w_w, _, _ = sum_over_team(rank, counters, partial_sums, SLOT_B, w_w, 0.0, 0.0)
        beta = np.sqrt(w_w)

        # The last reflection acts on T's new column, and a new one removes β from below its diagonal.
        one_above = cosine * delta + sine * alpha
        two_above = epsilon
        on_diagonal = sine * delta - cosine * alpha
        epsilon = sine * beta
        delta = -cosine * beta
        gamma = np.sqrt(on_diagonal * on_diagonal + beta * beta)
        inverse_gamma = 1 / gamma if gamma else 0.0
        inverse_beta = 1 / beta if beta else 0.0
        cosine = on_diagonal * inverse_gamma
        sine = beta * inverse_gamma
        tau = cosine * phi
        phi = sine * phi
        newest = 1 - newest

        # x moves by τ times the new direction, and r follows by its own recurrence.
        for j in range(start, end):
            direction[j] = (v[j] - one_above * last_direction[j] - two_above * direction[j]) * inverse_gamma
            x[j] += tau * direction[j]
        squares = 0.0
        size = 0.0
        for j in range(start, end):
            other_v[j] = w[j] * inverse_beta
            r[j] = sine * sine * r[j] - phi * cosine * other_v[j]
            squares += weights[0, j] * r[j] * r[j]
            size += weights[1, j] * r[j] * r[j]
        squares, size, _ = sum_over_team(rank, counters, partial_sums, SLOT_C, squares, size, 0.0)

        stop = reason_to_stop(1.0, size, least, 0.0, state)
        least = min(least, size)
        if rank == 0:
            log[2 * steps] = squares
        steps += 1
    barrier(counters, rank)
    if rank == 0:
        scalars[_BETA] = beta
        scalars[_COSINE] = cosine
        scalars[_SINE] = sine
        scalars[_DELTA] = delta
        scalars[_EPSILON] = epsilon
        scalars[_PHI] = phi
        scalars[_NEWEST] = newest
        state[BETA] = 1.0
        state[STOP] = stop
        state[STEPS] = steps
