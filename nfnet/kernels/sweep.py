"""The twin of `steps` for the sweep M = (I + L)(I + L)ᴴ, at about the cost of an unweighted step.

The descent is kept as u = (I + L)⁻¹ g and the direction as h = (I + L)ᴴ p, so that a step is one pass up,
which finds p and its curvature, and one pass down, which finds (I + L)⁻¹ N p. Vectors may be lanes.

- With L stored, N = diag(weights) + L + Lᴴ and (I + L)⁻¹ N p = p + (I + L)⁻¹ (h + (weights - 2) p)
  (Eisenstat).
- `by_columns`, N = BᴴB + diag(weights) is never formed. A sum of B's columns stands in for L, and the pass up
  leaves B p in it (Björck and Elfving).
"""

import numpy as np

from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import any_positive, inner, load, store, where_above, zero
from nfnet.kernels.step_state import BETA, LEAST, STEPS, STOP
from nfnet.kernels.steps import verdict

Array = np.ndarray
Rows = tuple[Array, Array, Array]


@inlined
def _row_times(rows: Rows, i: int, v: Array) -> float:
    pointers, indices, values = rows
    total = zero(v)
    for k in range(pointers[i], pointers[i + 1]):
        total += load(values, k) * load(v, indices[k])
    return total


@inlined
def _row_times_two(rows: Rows, i: int, v: Array, w: Array) -> tuple[float, float]:
    pointers, indices, values = rows
    first = second = zero(v)
    for k in range(pointers[i], pointers[i + 1]):
        first += load(values, k) * load(v, indices[k])
        second += load(values, k) * load(w, indices[k])
    return first, second


@inlined
def _add_column(rows: Rows, i: int, factor: float, v: Array) -> None:
    pointers, indices, values = rows
    for k in range(pointers[i], pointers[i + 1]):
        store(v, indices[k], load(v, indices[k]) + np.conj(load(values, k)) * factor)


@kernel
def sweep_steps(
    by_columns: bool,
    lower: Rows,
    upper: Rows,
    weights: Array,
    unscale: Array,
    metric: Array,
    u: Array,
    h: Array,
    x: Array,
    p: Array,
    g: Array,
    work: Array,
    image: Array,
    state: Array,
    log: Array,
) -> None:
    """`u` comes in as g. Only `by_columns` needs `g`, `work` and `image`; `lower` then has Bᴴ's rows."""
    n, gamma = len(weights), zero(state)
    for i in range(len(work)):
        store(work, i, 0.0)
    for i in range(n):
        solved = load(u, i) - _row_times(lower, i, work if by_columns else u)
        if by_columns:
            store(g, i, load(u, i))
            _add_column(lower, i, solved, work)
        store(u, i, solved)
        gamma += inner(solved, solved)

    beta, stop, least = load(state, BETA), load(state, STOP), load(state, LEAST)
    steps, fallen = zero(state), zero(state)
    for step in range(len(log) // 2):
        active = where_above(stop, 0.0, 0.0, 1.0)
        if not any_positive(active):
            break
        keep = where_above(active, 0.0, beta, 1.0)
        curvature, slope = zero(state), zero(state)
        for i in range(len(work)):
            store(work, i, 0.0)
        for i in range(n - 1, -1, -1):
            known = active * load(u, i) + keep * load(h, i)
            if by_columns:
                direction = known - _row_times(lower, i, work)
                _add_column(lower, i, direction, work)
                curvature += weights[i] * inner(direction, direction)
            else:
                direction = known - _row_times(upper, i, p)
                curvature += inner(direction, known + known + (weights[i] - 2.0) * direction)
            store(h, i, known)
            store(p, i, direction)
            slope += inner(known, load(u, i))
        for i in range(len(work)):
            store(image, i, load(work, i))
            curvature += inner(load(work, i), load(work, i))
        alpha = active * where_above(curvature, 0.0, slope / curvature, 0.0)

        change, plain, size, next_gamma = zero(state), zero(state), zero(state), zero(state)
        for i in range(n):
            direction = load(p, i)
            if by_columns:
                solved, product = _row_times_two(lower, i, work, image)
                solved += weights[i] * direction
                _add_column(lower, i, zero(u) - solved, work)
                fall, descent = alpha * solved, load(g, i) - alpha * (product + weights[i] * direction)
                store(g, i, descent)
            else:
                earlier, descent = _row_times_two(lower, i, p, u)
                solved = load(h, i) + (weights[i] - 2.0) * direction - earlier
                store(p, i, solved)  # which the pass has no more use for
                fall = alpha * (direction + solved)
                descent += load(u, i) - fall
            weighted = load(u, i) - fall
            store(u, i, weighted)
            store(x, i, load(x, i) + alpha * direction)
            change -= inner(weighted, fall)
            next_gamma += inner(weighted, weighted)
            plain += unscale[i] * inner(descent, descent)
            size += metric[i] * inner(descent, descent)

        beta = where_above(active, 0.0, where_above(gamma, 0.0, change / gamma, 0.0), beta)
        gamma = next_gamma
        fallen += alpha * slope
        steps += active
        stop = where_above(active, 0.0, verdict(curvature, size, least, fallen, state), stop)
        least = where_above(least, size, size, least)
        store(log, 2 * step, plain)
        store(log, 2 * step + 1, alpha * slope)
    store(state, BETA, beta)
    store(state, STOP, stop)
    store(state, STEPS, steps)
