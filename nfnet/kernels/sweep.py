"""Polak-Ribière steps with the SSOR preconditioner M = (I + L)(I + L)ᴴ, at about the cost of plain steps.

The descent is kept as u = (I + L)⁻¹ g and the direction as h = (I + L)ᴴ p. A step is then one backward sweep,
which finds p and its curvature, and one forward sweep, which finds (I + L)⁻¹ N p. There are two forms:

- With L stored, N = diag(weights) + L + Lᴴ and (I + L)⁻¹ N p = p + (I + L)⁻¹ (h + (weights - 2) p)
  (Eisenstat).
- `by_columns`, N = BᴴB + diag(weights) is never formed. A running sum of B's columns stands in for L, and the
  backward sweep leaves B p in it (Björck and Elfving).

The vectors, `state` and `log` may all be eight lanes wide, with one right-hand side in each lane.
"""

from typing import NamedTuple

import numpy as np

from nfnet.kernels.arrays import Array, Rows
from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import Lanes, any_positive, inner, load, store, where_above, zero
from nfnet.kernels.step_state import BETA, LEAST, STEPS, STOP
from nfnet.kernels.steps import reason_to_stop


class SweepSystem(NamedTuple):
    """N, scaled so that M has the form above."""

    by_columns: bool
    lower: Rows  # L, or Bᴴ if `by_columns`
    upper: Rows  # Lᴴ, which is not read if `by_columns`
    weights: Array
    unscale: Array  # Σ unscale |g|² is the squared norm of the descent before scaling.


class SweepVectors(NamedTuple):
    u: Array  # It comes in as g.
    x: Array
    p: Array
    # These three are empty unless `by_columns`.
    g: Array
    column_sum: Array
    image: Array  # B p


@inlined
def _row_times(rows: Rows, i: int, v: Array) -> Lanes:
    """Return the product of row i with v."""
    pointers, indices, values = rows
    total = zero(v)
    for k in range(pointers[i], pointers[i + 1]):
        total += load(values, k) * load(v, indices[k])
    return total


@inlined
def _row_times_two(rows: Rows, i: int, v: Array, w: Array) -> tuple[Lanes, Lanes]:
    """Return the products of row i with v and with w, from one pass over it."""
    pointers, indices, values = rows
    first = zero(v)
    second = zero(v)
    for k in range(pointers[i], pointers[i + 1]):
        first += load(values, k) * load(v, indices[k])
        second += load(values, k) * load(w, indices[k])
    return first, second


@inlined
def _add_column(adjoint: Rows, i: int, factor: Lanes, v: Array) -> None:
    """Add `factor` times column i of B to v, given the rows of Bᴴ."""
    pointers, indices, values = adjoint
    for k in range(pointers[i], pointers[i + 1]):
        store(v, indices[k], load(v, indices[k]) + np.conj(load(values, k)) * factor)


@kernel
def sweep_steps(
    system: SweepSystem, metric: Array, vectors: SweepVectors, h: Array, state: Array, log: Array
) -> None:
    """Take steps on N x = g, with `state` and `log` as in `step_state`.

    The direction `h` lasts from one call to the next. A lane that has stopped keeps it as it is.
    """
    by_columns, lower, upper, weights, unscale = system
    u, x, p, g, column_sum, image = vectors
    n = len(weights)

    # A first forward sweep turns g into u.
    gamma = zero(state)  # ‖u‖² = ⟨M⁻¹ g, g⟩
    for i in range(len(column_sum)):
        store(column_sum, i, 0.0)
    for i in range(n):
        solved = load(u, i) - _row_times(lower, i, column_sum if by_columns else u)
        if by_columns:
            store(g, i, load(u, i))
            _add_column(lower, i, solved, column_sum)
        store(u, i, solved)
        gamma += inner(solved, solved)

    beta = load(state, BETA)
    stop = load(state, STOP)
    least = load(state, LEAST)
    steps = zero(state)
    total_fall = zero(state)
    for step in range(len(log) // 2):
        active = where_above(stop, 0.0, 0.0, 1.0)
        if not any_positive(active):
            break

        # The backward sweep finds h = u + β h and p = (I + L)⁻ᴴ h, and so α = ⟨p, g⟩ / ⟨p, N p⟩.
        kept = where_above(active, 0.0, beta, 1.0)
        curvature = zero(state)
        slope = zero(state)
        for i in range(len(column_sum)):
            store(column_sum, i, 0.0)
        for i in range(n - 1, -1, -1):
            new_h = active * load(u, i) + kept * load(h, i)
            if by_columns:
                direction = new_h - _row_times(lower, i, column_sum)
                _add_column(lower, i, direction, column_sum)
                curvature += weights[i] * inner(direction, direction)
            else:
                direction = new_h - _row_times(upper, i, p)
                curvature += inner(direction, new_h + new_h + (weights[i] - 2.0) * direction)
            store(h, i, new_h)
            store(p, i, direction)
            slope += inner(new_h, load(u, i))
        for i in range(len(column_sum)):
            store(image, i, load(column_sum, i))
            curvature += inner(load(column_sum, i), load(column_sum, i))
        alpha = active * where_above(curvature, 0.0, slope / curvature, 0.0)

        # The forward sweep moves x by α p, and u by -α (I + L)⁻¹ N p. It also finds the new g.
        change = zero(state)  # ⟨u, u - u_last⟩
        squares = zero(state)
        size = zero(state)
        next_gamma = zero(state)
        for i in range(n):
            direction = load(p, i)
            if by_columns:
                solved, product = _row_times_two(lower, i, column_sum, image)
                solved += weights[i] * direction
                _add_column(lower, i, zero(u) - solved, column_sum)
                fall = alpha * solved
                descent = load(g, i) - alpha * (product + weights[i] * direction)
                store(g, i, descent)
            else:
                earlier, descent = _row_times_two(lower, i, p, u)
                solved = load(h, i) + (weights[i] - 2.0) * direction - earlier
                store(p, i, solved)  # The sweep has no more use for this entry of p.
                fall = alpha * (direction + solved)
                descent += load(u, i) - fall
            new_u = load(u, i) - fall
            store(u, i, new_u)
            store(x, i, load(x, i) + alpha * direction)
            change -= inner(new_u, fall)
            next_gamma += inner(new_u, new_u)
            squares += unscale[i] * inner(descent, descent)
            size += metric[i] * inner(descent, descent)

        next_beta = where_above(gamma, 0.0, change / gamma, 0.0)
        beta = where_above(active, 0.0, next_beta, beta)
        gamma = next_gamma
        total_fall += alpha * slope
        steps += active
        stop = where_above(active, 0.0, reason_to_stop(curvature, size, least, total_fall, state), stop)
        least = where_above(least, size, size, least)
        store(log, 2 * step, squares)
        store(log, 2 * step + 1, alpha * slope)
    store(state, BETA, beta)
    store(state, STOP, stop)
    store(state, STEPS, steps)
