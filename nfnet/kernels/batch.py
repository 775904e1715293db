"""Many small dense systems, eight at a time: a Cholesky factor of N = BᵀB + λ², then iterative refinement.

This is the compiled form of `solver.direct.refinement`. B is A, or Aᵀ if A is wide. A right-hand side v on
B's long side asks for the z that minimizes ‖v - B z‖² + λ²‖z‖², and one on its short side for z = -N⁻¹ v.
Eight successive members of the batch form a group, with one member in each lane.
"""

from typing import NamedTuple

from nfnet.kernels.arrays import Array
from nfnet.kernels.batch_errors import Balance, RightHandSide, Tolerances, balance_rows, measure
from nfnet.kernels.batch_factor import Layout, correct, factorize, layout
from nfnet.kernels.compile import inlined, kernel
from nfnet.kernels.lanes import (
    WIDTH,
    Lanes,
    any_positive,
    load,
    load_across,
    prefetch,
    square_root,
    store,
    store_across,
    where_above,
    zero,
)
from nfnet.kernels.step_state import BATCH_STEPS


class _Group(NamedTuple):
    first: int  # its first member
    used: int  # how many lanes have a member


@inlined
def _read_matrix(A: Array, group: _Group, flipped: bool, space: Array, at: Layout) -> None:
    """Copy the group's matrices into `space` as B."""
    entries = A.shape[1] * A.shape[2]
    is_real = entries == at.m * at.n
    row_stride = at.m if flipped else 1
    column_stride = 1 if flipped else at.m
    for i in range(A.shape[1]):
        for j in range(A.shape[2]):
            place = i * A.shape[2] + j
            prefetch(A, (group.first + WIDTH) * entries + WIDTH * place)  # a cache line of the next group
            entry = load_across(A, group.first * entries + place, entries, group.used)
            if is_real:
                store(space, i * row_stride + j * column_stride, entry)
            else:  # An odd j is an imaginary part, and a + b i becomes the block [[a, -b], [b, a]].
                store(space, 2 * i * row_stride + j * column_stride, 0.0 - entry if j & 1 else entry)
                store(space, (2 * i + 1) * row_stride + (j ^ 1) * column_stride, entry)


class _Start(NamedTuple):
    side: RightHandSide
    squares: Lanes  # ‖v‖²
    is_zero: Lanes  # 1 where v = 0, and else 0


@inlined
def _start(
    given: Array, group: _Group, column: int, long_side: bool, uneven: bool, space: Array, at: Layout
) -> _Start:
    """Copy one column of the group's right-hand sides into `space`, and start from z = 0."""
    _, height, columns = given.shape
    squares = zero(space)
    scaled = zero(space)
    balanced = zero(space)
    sizes = zero(space)  # Unlike the squares, this sum cannot underflow.
    for i in range(height):
        entry = load_across(
            given, (group.first * height + i) * columns + column, height * columns, group.used
        )
        store(space, at.v + i, entry)
        squares += entry * entry
        scaled += entry * entry if long_side else entry * entry * load(space, at.inverse_diagonal + i)
        sizes += where_above(entry, 0.0, entry, 0.0 - entry)
        if uneven:
            weight = (
                load(space, at.row_weights + i) if long_side else 1.0 / load(space, at.column_weights + i)
            )
            balanced += entry * entry * weight
    for i in range(at.m):
        store(space, at.r + i, load(space, at.v + i) if long_side else zero(space))
    for j in range(at.n):
        store(space, at.z + j, 0.0)
    is_zero = where_above(sizes, 0.0, 0.0, where_above(1.0, sizes, 1.0, 0.0))  # NaN fails both tests.
    side = RightHandSide(
        on_long_side=long_side, norm=square_root(scaled), balanced_norm=square_root(balanced)
    )
    return _Start(side=side, squares=squares, is_zero=is_zero)


@inlined
def _write_column(out: Array, group: _Group, column: int, space: Array, start: int, sign: float) -> None:
    """Copy a vector of `space`, times `sign`, into one column of the group's members of `out`."""
    _, height, columns = out.shape
    for i in range(height):
        place = (group.first * height + i) * columns + column
        store_across(out, place, height * columns, group.used, load(space, start + i) * sign)


@kernel
def solve_batch(
    groups: tuple[int, int],
    A: Array,
    flipped: bool,
    damping: Array,
    factors: Array,
    factored: bool,
    limits: tuple[float, float, float],
    levels: tuple[float, float, float, float],
    given: Array,
    long_side: bool,
    long: Array,
    short: Array,
    record: Array,
    space: Array,
) -> None:
    """Solve for the range `groups` of groups. A complex A comes as its real view, and each row of v as two.

    `damping` has λ² and `factors` the factor for each group, which is computed here unless `factored`.
    `limits` has the largest condition of N, the largest square that needs no scaling, and the squared spread
    up to which rows are even. `levels` has the error that passes after one step, and then the `Tolerances`.

    `given` has the right-hand sides, as (members, length, columns). `long` receives r and `short` receives z,
    or for the short side B N⁻¹ v and N⁻¹ v. `record` receives what `Layout.record` lists, where -1 steps
    mark a member that is left to a safer method.
    """
    most_condition, largest_square, even_spread = limits
    aim, accept, depth, forward = levels
    tolerances = Tolerances(accept=accept, depth=depth, forward=forward)
    members, _, columns = given.shape
    at = layout(long.shape[1], short.shape[1])
    for index in range(groups[0], groups[1]):
        group = _Group(first=index * WIDTH, used=min(WIDTH, members - index * WIDTH))
        factor = factors[index]
        own_damping = load(damping, index)
        _read_matrix(A, group, flipped, space, at)
        if not factored:
            factorize(space, at, own_damping, factor, most_condition, largest_square)
        for j in range(at.n):
            store(space, at.inverse_diagonal + j, 1.0 / load(factor, at.diagonal + j))
        if flipped:  # B's rows are then not the user's equations.
            balance = Balance(lightest=zero(space) + 1.0, heaviest=zero(space) + 1.0, uneven=False)
        else:
            balance = balance_rows(space, at, even_spread)

        for column in range(columns):
            side, squares, is_zero = _start(given, group, column, long_side, balance.uneven, space, at)
            active = where_above(largest_square, squares, load(factor, at.usable), 0.0)
            active = where_above(squares, 1 / largest_square, active, 0.0)
            steps = is_zero * load(factor, at.usable) - 1.0  # A v of zeros is solved in no steps.
            residual = square_root(squares)
            objective = residual
            for taken in range(BATCH_STEPS + 1):
                if any_positive(active):
                    found = measure(space, at, factor, own_damping, side, balance, tolerances, taken > 0)
                    residual = where_above(active, 0.0, found.residual, residual)
                    objective = where_above(active, 0.0, found.objective, objective)
                    passing_error = accept if taken > 1 else aim * taken  # Nothing passes without a step.
                    passed = where_above(passing_error, found.error, active, 0.0)
                    steps = where_above(passed, 0.0, taken, steps)
                    active -= passed
                store(space, at.record + 2 + taken, objective)
                if taken < BATCH_STEPS and any_positive(active):
                    correct(space, at, factor, active)
            store(space, at.record, steps)
            store(space, at.record + 1, residual)

            _write_column(long, group, column, space, at.r, 1.0)
            _write_column(short, group, column, space, at.z, 1.0 if long_side else -1.0)
            for row in range(len(record)):
                place = (row * members + group.first) * columns + column
                store_across(record, place, columns, group.used, load(space, at.record + row))
