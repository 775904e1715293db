"""Finding the minimizer within bounds. Nothing here is differentiated."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.row_weights import apply_weights
from nfnet.fitting.bounded.guess import compiled_guess
from nfnet.fitting.bounded.problem import Bounded
from nfnet.fitting.bounded.projected import projected_steps
from nfnet.fitting.bounded.rounds import settle
from nfnet.fitting.bounded.kernel_calls import kernels_can_take
from nfnet.fitting.bounded.ties import shortened
from nfnet.operators.base import Stored, column_squares
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import NEAR_ONE, overall_scale
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import Stage, merged
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import criterion_for

# The compiled methods start at once on few unknowns. With more, they take over from slow projected steps.
MOST_UNKNOWNS = 1024
LARGEST_TABLE = 2**24  # entries of A, with the rows of damp, up to which they may take over
_FEW_ROWS = 256  # with no more, a dense factor is cheap whatever A's layout
_LARGEST_FORMED = 2**22  # entries of a matrix that is made dense for the search
_FIRST_STEPS, _LATER_STEPS = 1000, 100  # projected ones, before the first round and between the others


class Found(NamedTuple):
    x: Tensor
    #: The unknowns that are on no bound, and those that the lower one holds.
    free: Tensor
    low: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor


def search(arguments: Arguments, options: Options, route: list[Stage]) -> Found:
    """`route` receives the stages."""
    data, (m, n) = arguments.matrix.dtype, arguments.matrix.shape
    arguments.matrix.check(arguments.batch)
    arguments, alpha, unit = _scaled(_stored(arguments))
    problem = Bounded(arguments, criterion_for(data, arguments.b.dtype, max(m, n), options.tol))
    limit = options.max_iter
    options = replace(options, precision=data, max_iter=None, tol=None)

    x = problem.clip(torch.zeros_like(problem.lower) if arguments.guess is None else arguments.guess)
    curve: list[Tensor] = []
    compiled = n <= MOST_UNKNOWNS and isinstance(arguments.matrix, Dense) and kernels_can_take(problem)
    searched = _reduced(problem) if compiled else problem
    first = searched.length(searched.residual(x), x)
    if not compiled:
        x, curve, compiled = _projected_start(problem, x, limit, route)

    def between(x: Tensor, wanted: Tensor) -> Tensor:
        return projected_steps(problem, x, wanted, _LATER_STEPS)[0]

    rounds = 100 + 10 * min(n, 500) if limit is None else limit - len(curve)
    if compiled:
        x, tested = compiled_guess(searched, options)
        settled = settle(searched, options, x, rounds, tested, None)
        if arguments.damp is not None:  # Without it, the guess is already the shortest.
            settled = shortened(searched, options, settled, rounds, None)
    else:
        settled = settle(problem, options, x, rounds, torch.zeros_like(first, dtype=torch.bool), between)
        settled = shortened(problem, options, settled, rounds, between)
    x, status = settled.x, settled.status
    if limit is None:
        status = status.masked_fill(status == Status.MAX_ITER.value, Status.STAGNATED.value)
    steps = len(curve) + settled.rounds
    curve += settled.curve

    r = problem.residual(x)
    descent, residual = problem.descent(r, x), norm(r)
    status = _checked(problem, x, descent, status)
    route += merged(stage._replace(method=f"within bounds: {stage.method}") for stage in settled.route)
    route.append(
        Stage(
            "active set",
            route[-1].preconditioner if route else "factor",
            int(settled.rounds.max()),
            Status(int(status.max())),
            False,
        )
    )

    low = (x <= problem.lower) & ((x < problem.upper) | (descent <= 0))
    curves, real = history.join(first, [(torch.stack(curve), steps)] if curve else []), data.to_real()
    if searched is not problem:
        curves = curves.hypot((residual.square() - column_squares(searched.residual(x))).clamp_min(0).sqrt())
    sizes = (each.mul(alpha * unit).to(real) for each in (residual, curves))
    return Found((x * unit).to(data), settled.free, low, status, steps.to(real), *sizes)


def _stored(arguments: Arguments) -> Arguments:
    """Make A dense if the compiled methods suit it, and widen a stored A on the CPU to double precision."""
    m, n = arguments.matrix.shape
    suits_kernels = n <= MOST_UNKNOWNS or m <= _FEW_ROWS
    if suits_kernels and len(arguments.b) * m * n <= _LARGEST_FORMED:
        arguments = replace(arguments, matrix=Dense(arguments.matrix.dense()))
    if isinstance(arguments.matrix, Stored) and arguments.b.is_cpu:
        return arguments.widened()
    return arguments


def _projected_start(
    problem: Bounded, x: Tensor, limit: int | None, route: list[Stage]
) -> tuple[Tensor, list[Tensor], bool]:
    """x and the curve from `projected_steps`, and whether the compiled methods should take over.

    Those cost about as much as one step for each row, so the steps may take that long. Beside very heavy rows
    the steps also end early, since they cannot see the light ones.
    """
    m, n = problem.form.shape
    rows = m if problem.arguments.damp is None else m + n
    most = min(rows, _FIRST_STEPS)
    may_compile = isinstance(problem.form.matrix, Dense) and rows * n <= LARGEST_TABLE
    may_compile = may_compile and (limit is None or limit > most) and kernels_can_take(problem)
    if not may_compile:
        most = _FIRST_STEPS if limit is None else limit
    x, curve = projected_steps(problem, x, torch.ones_like(problem.given, dtype=torch.bool), most)
    unfinished = len(curve) == most
    reason = Status.MAX_ITER if unfinished else Status.CONVERGED
    route.append(Stage("projected Polak-Ribière", "diagonal", len(curve), reason, False))
    return x, curve, may_compile and (unfinished or problem.has_wild_rows)


def _checked(problem: Bounded, x: Tensor, descent: Tensor, status: Tensor) -> Tensor:
    """The status after a last check of optimality, on the given problem and from the recomputed descent."""
    violated = (problem.allowed(x, descent) & ~(descent.abs() <= 4 * problem.noise(x))).any(1, keepdim=True)
    status = status.masked_fill(violated & (status == Status.CONVERGED.value), Status.STAGNATED.value)
    unclear = problem.drowns_b(x) & (status == Status.CONVERGED.value)
    return status.masked_fill(unclear, Status.RANK_UNCLEAR.value)


def _scaled(arguments: Arguments) -> tuple[Arguments, Tensor | float, Tensor | float]:
    """Weighted, with A divided by the first number and x by the second. Both are powers of two."""
    assert arguments.bounds is not None
    (matrix, b), damp, guess, (lower, upper) = (
        apply_weights(arguments),
        arguments.damp,
        arguments.guess,
        arguments.bounds,
    )
    size = matrix.largest() if damp is None else torch.maximum(matrix.largest(), damp)
    if (alpha := overall_scale(size, NEAR_ONE)) is not None:
        matrix, b, damp = matrix.scaled(1 / alpha), b / alpha, None if damp is None else damp / alpha
    nearest = torch.maximum(lower, -upper).amax(1, keepdim=True)
    if overall_scale(size := norm(b), NEAR_ONE) is not None:  # the squares may be out of range
        size = b.abs().amax(1, keepdim=True)
    if (unit := overall_scale(torch.maximum(size, nearest), NEAR_ONE)) is not None:
        b, lower, upper, guess = b / unit, lower / unit, upper / unit, None if guess is None else guess / unit
    scaled = replace(
        arguments, matrix=matrix, b=b, damp=damp, weights=None, guess=guess, bounds=(lower, upper)
    )
    return scaled, 1.0 if alpha is None else alpha, 1.0 if unit is None else unit


def _reduced(problem: Bounded) -> Bounded:
    """Reduce a tall A with even rows to a square one, if it has many right-hand sides."""
    m, n = problem.form.shape
    if m < 2 * n or problem.b.shape[2] < 4 or problem.form.balance is not None:
        return problem
    return problem.reduced()
