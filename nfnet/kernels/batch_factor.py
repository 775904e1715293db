"""The linear algebra of `kernels.batch`: the Cholesky factor of N = BᵀB + λ², and a correction with it.

Each row of `space` and of `factor` holds one number for each of eight members of the batch. `space` starts
with the m×n matrix B, by columns, and goes on as `Layout` says. `factor` starts with the lower triangle of
L⁻¹, by rows, where N = L Lᵀ, and goes on as `Layout` says too.
"""

from typing import NamedTuple

from nfnet.kernels.arrays import Array
from nfnet.kernels.compile import inlined
from nfnet.kernels.lanes import Lanes, load, square_root, store, where_above, zero


class Layout(NamedTuple):
    """The shape of B, and the row at which each vector starts."""

    m: int
    n: int
    # In `space`, of length m:
    v: int  # the right-hand side, which fills only n rows if it is on the short side
    r: int  # the residual as the steps update it
    row_weights: int  # R², where R brings the largest entry of each row of B to 1
    # In `space`, of length n:
    z: int  # the iterate
    g: int  # the descent
    half_step: int  # L⁻¹ g
    step: int  # N⁻¹ g
    inverse_diagonal: int  # 1 / N_jj
    column_weights: int  # the squared lengths of the columns of R B
    # At the end of `space`:
    record: int  # the steps, the residual's norm, and the objective before each step and after the last
    # In `factor`:
    diagonal: int  # N_jj, of length n
    usable: int  # 1 where N suits a Cholesky factor, and else 0
    condition: int  # Σ N_jj (N⁻¹)_jj, which is within a factor n of the scaled N's condition number


@inlined
def layout(m: int, n: int) -> Layout:
    long_vectors = m * n
    short_vectors = long_vectors + 3 * m
    triangle = n * (n + 1) // 2
    return Layout(
        m=m,
        n=n,
        v=long_vectors,
        r=long_vectors + m,
        row_weights=long_vectors + 2 * m,
        z=short_vectors,
        g=short_vectors + n,
        half_step=short_vectors + 2 * n,
        step=short_vectors + 3 * n,
        inverse_diagonal=short_vectors + 4 * n,
        column_weights=short_vectors + 5 * n,
        record=short_vectors + 6 * n,
        diagonal=triangle,
        usable=triangle + n,
        condition=triangle + n + 1,
    )


@inlined
def dot(rows: Array, first: int, second: int, length: int) -> Lanes:
    """Return Σ rows[first + t] rows[second + t], in four partial sums so that none waits for another."""
    a = zero(rows)
    b = zero(rows)
    c = zero(rows)
    d = zero(rows)
    t = 0
    while t + 4 <= length:
        a += load(rows, first + t) * load(rows, second + t)
        b += load(rows, first + t + 1) * load(rows, second + t + 1)
        c += load(rows, first + t + 2) * load(rows, second + t + 2)
        d += load(rows, first + t + 3) * load(rows, second + t + 3)
        t += 4
    for rest in range(t, length):
        a += load(rows, first + rest) * load(rows, second + rest)
    return (a + b) + (c + d)


@inlined
def factorize(
    space: Array, at: Layout, damping: Lanes, factor: Array, most_condition: float, largest_square: float
) -> None:
    """Fill `factor`. N is usable if its condition is within the limit and its diagonal needs no scaling."""
    m = at.m
    usable = zero(space) + 1.0
    # This loop computes L row by row, with its diagonal inverted.
    for i in range(at.n):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            entry = dot(space, i * m, j * m, m)
            other = j * (j + 1) // 2
            if j < i:
                store(factor, row + j, (entry - dot(factor, row, other, j)) * load(factor, other + j))
            else:
                diagonal = entry + damping
                store(factor, at.diagonal + i, diagonal)
                usable = where_above(largest_square, diagonal, usable, 0.0)
                usable = where_above(diagonal, 1 / largest_square, usable, 0.0)
                store(factor, row + i, 1.0 / square_root(diagonal - dot(factor, row, row, i)))
    # This one inverts L in place. A pivot that was not positive makes the condition NaN or infinite.
    condition = zero(space)
    for i in range(at.n):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            if j < i:
                total = zero(space)
                for t in range(j, i):
                    total -= load(factor, row + t) * load(factor, t * (t + 1) // 2 + j)
                store(factor, row + j, total * load(factor, row + i))
            condition += load(factor, row + j) * load(factor, row + j) * load(factor, at.diagonal + j)
    store(factor, at.usable, where_above(most_condition, condition, usable, 0.0))
    store(factor, at.condition, condition)


@inlined
def correct(space: Array, at: Layout, factor: Array, active: Lanes) -> None:
    """Add the step N⁻¹ g to z and subtract B times it from r, in the lanes where `active` is 1."""
    for i in range(at.n):
        total = zero(space)
        for j in range(i + 1):
            total += load(factor, i * (i + 1) // 2 + j) * load(space, at.g + j)
        store(space, at.half_step + i, total)
    for j in range(at.n):
        total = zero(space)
        for i in range(j, at.n):
            total += load(factor, i * (i + 1) // 2 + j) * load(space, at.half_step + i)
        store(space, at.step + j, active * total)
        store(space, at.z + j, load(space, at.z + j) + active * total)
    for i in range(at.m):
        total = load(space, at.r + i)
        for j in range(at.n):
            total -= load(space, j * at.m + i) * load(space, at.step + j)
        store(space, at.r + i, total)
