"""BiCGStab (van der Vorst) and MINRES (Paige and Saunders) on a real, scaled, square matrix.

`state` and `log` are as in `steps`. `r` is the scaled residual, and `weights` has two rows that make
Σ weights r² the true residual's squared norm and its size. `vectors` and `scalars` last from one call to the
next, and a `state` whose BETA is 0 starts them afresh.
"""

import numpy as np

from nfnet.kernels.compile import inlined, summing_kernel
from nfnet.kernels.lanes import WIDTH
from nfnet.kernels.sliced import double_product, store_doubles
from nfnet.kernels.step_state import BETA, LEAST, REACHED, STEPS, STOP
from nfnet.kernels.steps import sums_over_team, verdict
from nfnet.kernels.team import barrier

Array = np.ndarray
Addresses = tuple[int, int, int, int]


@inlined
def _multiply(rank: int, counters: Array, matrix: Addresses, v: Array, out: Array) -> None:
    barrier(counters, rank)
    slices, team = len(v) // WIDTH, len(counters)
    for s in range(slices * rank // team, slices * (rank + 1) // team):
        total = double_product(matrix[0], matrix[1], matrix[2], matrix[3], s, np.int64(v.ctypes.data))
        store_doubles(np.int64(out.ctypes.data), s * WIDTH, total)


@inlined
def _summed(
    rank: int, counters: Array, partial: Array, slot: int, a: float, b: float, c: float
) -> tuple[float, float, float]:
    partial[rank, slot], partial[rank, slot + 1], partial[rank, slot + 2] = a, b, c
    barrier(counters, rank)
    return sums_over_team(partial, np.int64(slot))


@inlined
def _share(rank: int, counters: Array, size: int) -> tuple[np.uint64, np.uint64]:
    slices, team = size // WIDTH, len(counters)
    return np.uint64(slices * rank // team * WIDTH), np.uint64(slices * (rank + 1) // team * WIDTH)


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
    partial: Array,
    state: Array,
    log: Array,
) -> None:
    shadow, p, v, t = vectors[0], vectors[1], vectors[2], vectors[3]
    (start, end), fresh, least, stop, steps = (
        _share(rank, counters, len(r)),
        state[BETA] == 0,
        state[LEAST],
        0.0,
        0,
    )
    ratio, omega, rho, going = 0.0 if fresh else scalars[0], scalars[1], 0.0, 1.0
    for j in range(start, end):
        if fresh:
            shadow[j], p[j], v[j] = r[j], 0.0, 0.0
        rho += shadow[j] * r[j]
    rho = _summed(rank, counters, partial, 9, rho, 0.0, 0.0)[0]
    while stop == 0.0 and 2 * steps < len(log):
        beta, across, square, plain, size = rho * ratio, 0.0, 0.0, 0.0, 0.0
        for j in range(start, end):
            p[j] = r[j] + beta * (p[j] - omega * v[j])
        _multiply(rank, counters, matrix, p, v)
        for j in range(start, end):
            across += shadow[j] * v[j]
        across = _summed(rank, counters, partial, 0, across, 0.0, 0.0)[0]
        alpha, across = rho / across if across else 0.0, 0.0
        for j in range(start, end):
            r[j] -= alpha * v[j]
        _multiply(rank, counters, matrix, r, t)
        for j in range(start, end):
            across += t[j] * r[j]
            square += t[j] * t[j]
        across, square, _ = _summed(rank, counters, partial, 3, across, square, 0.0)
        omega, across = across / square if square else 0.0, 0.0
        for j in range(start, end):
            x[j] += alpha * p[j] + omega * r[j]
            r[j] -= omega * t[j]
            across += shadow[j] * r[j]
            plain += weights[0, j] * r[j] * r[j]
            size += weights[1, j] * r[j] * r[j]
        across, plain, size = _summed(rank, counters, partial, 6, across, plain, size)
        stop, least = verdict(1.0, size, least, 0.0, state), min(least, size)
        if alpha * omega * across == 0:  # a breakdown, after which the next call starts afresh
            stop, going = REACHED, 0.0
        else:
            ratio, rho = alpha / omega / rho, across
        if rank == 0:
            log[2 * steps] = plain
        steps += 1
    barrier(counters, rank)
    if rank == 0:
        scalars[0], scalars[1], state[BETA], state[STOP], state[STEPS] = ratio, omega, going, stop, steps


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
    partial: Array,
    state: Array,
    log: Array,
) -> None:
    """The Lanczos vectors and the directions each take two rows in turn."""
    (start, end), least, stop, steps = _share(rank, counters, len(r)), state[LEAST], 0.0, 0
    beta, cosine, sine, delta, epsilon, phi = (
        scalars[0],
        scalars[1],
        scalars[2],
        scalars[3],
        scalars[4],
        scalars[5],
    )
    turn, w, square = int(scalars[6]), vectors[4], 0.0
    for j in range(start, end):
        square += r[j] * r[j]
    length = np.sqrt(_summed(rank, counters, partial, 9, square, 0.0, 0.0)[0])
    if state[BETA] == 0 or length > 2 * phi:  # the recurrence has drifted from the true residual
        beta, cosine, sine, delta, epsilon, phi, turn = 0.0, -1.0, 0.0, 0.0, 0.0, length, 0
        for j in range(start, end):
            vectors[0, j], vectors[1, j], vectors[2, j], vectors[3, j] = r[j] / length, 0.0, 0.0, 0.0
    while stop == 0.0 and 2 * steps < len(log):
        v, other, last, direction = vectors[turn], vectors[1 - turn], vectors[2 + turn], vectors[3 - turn]
        _multiply(rank, counters, matrix, v, w)
        alpha = square = plain = size = 0.0
        for j in range(start, end):
            w[j] -= beta * other[j]
            alpha += v[j] * w[j]
        alpha = _summed(rank, counters, partial, 0, alpha, 0.0, 0.0)[0]
        for j in range(start, end):
            w[j] -= alpha * v[j]
            square += w[j] * w[j]
        beta = np.sqrt(_summed(rank, counters, partial, 3, square, 0.0, 0.0)[0])
        near, far, bare = cosine * delta + sine * alpha, epsilon, sine * delta - cosine * alpha
        epsilon, delta, gamma = sine * beta, -cosine * beta, np.sqrt(bare * bare + beta * beta)
        inverse, unit = 1 / gamma if gamma else 0.0, 1 / beta if beta else 0.0
        cosine, sine = bare * inverse, beta * inverse
        tau, phi, turn = cosine * phi, sine * phi, 1 - turn
        for j in range(start, end):
            direction[j] = (v[j] - near * last[j] - far * direction[j]) * inverse
            x[j] += tau * direction[j]
        for j in range(start, end):
            other[j] = w[j] * unit
            r[j] = sine * sine * r[j] - phi * cosine * other[j]
            plain += weights[0, j] * r[j] * r[j]
            size += weights[1, j] * r[j] * r[j]
        plain, size, _ = _summed(rank, counters, partial, 6, plain, size, 0.0)
        stop, least = verdict(1.0, size, least, 0.0, state), min(least, size)
        if rank == 0:
            log[2 * steps] = plain
        steps += 1
    barrier(counters, rank)
    if rank == 0:
        scalars[0], scalars[1], scalars[2], scalars[3] = beta, cosine, sine, delta
        scalars[4], scalars[5], scalars[6] = epsilon, phi, turn
        state[BETA], state[STOP], state[STEPS] = 1.0, stop, steps
